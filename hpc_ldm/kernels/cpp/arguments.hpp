// The arrays that Python passes, and the checks that every binding makes of them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <sys/mman.h>

#include <stdexcept>
#include <string>

#include "coder.hpp"
#include "rollout.hpp"

namespace nb = nanobind;

namespace {

using Input = nb::ndarray<const float, nb::c_contig, nb::device::cpu>;
using Output = nb::ndarray<float, nb::c_contig, nb::device::cpu>;
using DoubleInput = nb::ndarray<const double, nb::c_contig, nb::device::cpu>;
using DoubleOutput = nb::ndarray<double, nb::c_contig, nb::device::cpu>;
using Indices = nb::ndarray<const std::int64_t, nb::c_contig, nb::device::cpu>;

// kernels/shapes.py explains bad shapes to the caller. These checks are the last guard of memory.
void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("the CPU kernel was given a bad ") + what);
}

template <class Array>
auto* sized(const Array& array, Index size, const char* what) {
  require(static_cast<Index>(array.size()) == size, what);
  return array.data();
}

// A tape's array is `batch` tapes, or empty for none.
template <class Array>
Vec* tapes(const Array& array, Index vectors) {
  if (array.size() == 0) return nullptr;
  const auto address = reinterpret_cast<std::uintptr_t>(sized(array, vectors * kLanes, "tape"));
  require(address % alignof(Vec) == 0, "tape alignment");
  return reinterpret_cast<Vec*>(address);
}

// malloc often maps a large array afresh for each call, and threads then queue for its page faults.
void ask_for_huge_pages([[maybe_unused]] const Output& array) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kPage = 2 << 20;
  const auto first = reinterpret_cast<std::uintptr_t>(array.data());
  const auto aligned = (first + kPage - 1) / kPage * kPage;
  if (array.nbytes() >= 2 * kPage)
    madvise(reinterpret_cast<void*>(aligned), (first + array.nbytes() - aligned) / kPage * kPage, MADV_HUGEPAGE);
#endif
}

// Finds the grid of an array float[batch][*grid][channel].
template <class Array>
Grid grid_of(const Array& array, const std::vector<int>& periodic) {
  require(array.ndim() >= 3 && array.ndim() <= 5, "number of axes");
  for (std::size_t axis = 1; axis < array.ndim(); ++axis)
    require(array.shape(axis) > 0 && array.shape(axis) < (1 << 24), "axis length");
  const int dimension = static_cast<int>(array.ndim()) - 2;
  const auto side = [&](int axis) { return axis > 0 ? static_cast<int>(array.shape(axis)) : 1; };
  Grid grid{dimension, side(dimension - 1), side(dimension), 0, side(dimension - 2)};
  for (const int axis : periodic) {
    require(axis >= 0 && axis < dimension, "periodic axis");
    grid.periodic |= 1 << axis;
  }
  return grid;
}

template <class Array>
int channels_of(const Array& array) {
  return static_cast<int>(array.shape(array.ndim() - 1));
}

int stages_of(std::size_t tableau_size) {
  std::size_t stages = 1;
  while (stages * (stages + 1) < tableau_size) ++stages;
  require(stages * (stages + 1) == tableau_size, "tableau");
  return static_cast<int>(stages);
}

inline Ghosts ghosts_of(const std::vector<int>& slope_indices, Grid grid, int channels) {
  require(slope_indices.empty() || static_cast<Index>(slope_indices.size()) == grid.size(), "list of slope indices");
  for (const int at : slope_indices) require(at >= 0 && at < grid.size() && slope_indices[at] == at, "slope index");
  return {slope_indices, channels};
}

CoderActivation activation_of(const std::string& name) {
  require(name == "elu" || name == "squareplus", "activation");
  return {name == "squareplus"};
}

CoderPlan coder_plan(const Input& in, int outputs, const std::vector<int>& widths, bool is_decoder,
                     const std::vector<int>& periodic, const std::string& activation) {
  const Grid grid = grid_of(in, periodic);
  require(outputs > 0 && outputs < (1 << 24) && !widths.empty() && widths.size() < 24, "layout");
  require(*std::min_element(widths.begin(), widths.end()) > 0, "width");
  const Index factor = Index{1} << widths.size();
  if (is_decoder)
    require(std::max({grid.depth, grid.height, grid.width}) * factor < (1 << 24), "grid");
  else
    require(grid.scaled(1, factor).scaled(factor, 1).size() == grid.size(), "grid");
  const int patch = 1 << grid.dimension;
  if (is_decoder) return {grid, channels_of(in), patch * outputs, widths, is_decoder, activation_of(activation)};
  return {grid.halved(), patch * channels_of(in), outputs, widths, is_decoder, activation_of(activation)};
}

}  // namespace

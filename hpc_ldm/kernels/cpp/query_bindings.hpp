// The bindings for queries of a frozen model, whose weights are packed once and kept in a capsule.
#pragma once

#include <memory>
#include <new>

#include "arguments.hpp"
#include "integrator.hpp"
#include "interpolation.hpp"

namespace {

// A capsule is known by the address of its name, which differs between types and between builds.
template <class Content>
char kCapsuleName[] = "hpc_ldm";

template <class Content>
nb::capsule enclosed(std::unique_ptr<Content> content) {
  return {content.release(), kCapsuleName<Content>, [](void* data) noexcept { delete static_cast<Content*>(data); }};
}

template <class Content>
const Content& opened(const nb::capsule& capsule) {
  require(capsule.name() == kCapsuleName<Content>, "capsule");
  return *static_cast<const Content*>(capsule.data());
}

// An encoder or decoder for one size of grid.
struct PackedCoder {
  CoderPlan plan;
  PackedLayers layers;
};

nb::capsule pack_coder(Input in, Input weights, int outputs, std::vector<int> widths, bool is_decoder,
                       std::vector<int> periodic, std::string activation) {
  const CoderPlan plan = coder_plan(in, outputs, widths, is_decoder, periodic, activation);
  const float* const data = sized(weights, plan.weights.used, "weight vector");
  return enclosed(std::make_unique<PackedCoder>(PackedCoder{plan, pack(plan.layers, data, Packed::forward)}));
}

void packed_coder(nb::capsule capsule, Input in, Output out, int threads) {
  require(threads > 0 && in.ndim() > 0, "thread count or number of axes");
  const PackedCoder& coder = opened<PackedCoder>(capsule);
  const CoderPlan& plan = coder.plan;
  const Index batch = in.shape(0);
  sized(in, batch * plan.input_size(), "input");
  sized(out, batch * plan.output_size(), "output");
  const nb::gil_scoped_release unlocked;
  const auto task = [&](Coder& worker, Index i) {
    worker.run(in.data() + i * plan.input_size(), out.data() + i * plan.output_size(), nullptr);
  };
  for_each_sample<Coder>(batch, threads, task, plan, coder.layers);
}

Scheme scheme_of(const std::vector<double>& rows) { return {stages_of(rows.size()), rows}; }

// `sizes` has the network's inputs, and then each layer's outputs.
Film film_of(Clock clock, Index signals, const std::vector<int>& sizes, const Input& weights) {
  require(sizes.size() >= 2 && *std::min_element(sizes.begin(), sizes.end()) > 0, "size of a FiLM layer");
  Film film{clock, sizes[0] - clock.inputs() - signals, signals, {}};
  require(film.constants >= 0 && signals >= 0, "number of FiLM inputs");
  Cursor cursor;
  for (std::size_t i = 1; i < sizes.size(); ++i) {
    const Index first = cursor.take(Index{sizes[i]} * (sizes[i - 1] + 1));
    require(cursor.used <= static_cast<Index>(weights.size()), "FiLM weight vector");
    require(i + 1 == sizes.size() || sizes[i] == sizes[1], "size of a FiLM layer");
    film.layers.emplace_back(sizes[i], sizes[i - 1], weights.data() + first);
  }
  return film;
}

nb::capsule pack_dynamics(Input origin, Input counted, Input weights, std::vector<int> slope_indices,
                          std::vector<int> periodic, Input film_weights, std::vector<int> film_sizes, int signals,
                          std::vector<double> frequencies, double last_shown, double fast_start,
                          std::vector<double> own, bool own_is_coarse, std::vector<double> pair,
                          std::vector<double> error, std::vector<double> dense) {
  const Grid grid = grid_of(origin, periodic);
  const Film film = film_of({frequencies, last_shown, fast_start}, signals, film_sizes, film_weights);
  require(film_sizes.back() % 4 == 0, "modulation");
  const VectorFieldPlan plan{grid, channels_of(origin), film_sizes.back() / 4};
  const Pair embedded{scheme_of(pair), error, dense};
  require(static_cast<int>(error.size()) == embedded.stages && dense.size() % error.size() == 0, "embedded pair");
  const auto copy = [&](const Input& array) {
    return std::vector<float>(sized(array, plan.state_size(), "origin"), array.data() + array.size());
  };
  return enclosed(std::make_unique<Dynamics>(
      Dynamics{plan, pack(plan.layers, sized(weights, plan.weights.used, "weight vector"), Packed::forward),
               ghosts_of(slope_indices, grid, plan.latent), film, scheme_of(own), own_is_coarse, embedded, copy(origin),
               copy(counted)}));
}

// `ends`, `whole` and `rest` have a row for each sample, or one for all. The samples of a `group` take the steps of
// its first, whose times they must have. Returns the evaluations of the vector field.
Index integrate(nb::capsule capsule, Input start, DoubleInput paces, Input constants, DoubleInput signals,
                DoubleInput ends, Indices whole, DoubleInput rest, double pair, double own, double span, double longest,
                Index group, Output path, int threads) {
  const Dynamics& dynamics = opened<Dynamics>(capsule);
  const Film& film = dynamics.film;
  const Index size = dynamics.vector_field.state_size();
  const Index batch = paces.size();
  require(threads > 0 && group > 0 && batch % group == 0, "thread count or group");
  require(ends.ndim() == 2 && whole.ndim() == 2 && whole.shape(1) > 0, "number of axes");
  const Index rows = whole.shape(0);
  const Index times = whole.shape(1);
  const Index steps = ends.shape(1);
  require((rows == 1 || rows == batch) && ends.shape(0) == whole.shape(0), "number of rows");
  for (Index i = 0; i < rows * times; ++i)
    require(whole.data()[i] >= (i % times ? whole.data()[i - 1] : 0) && whole.data()[i] < steps, "number of steps");
  sized(rest, rows * times, "array of side steps");
  sized(start, batch * size, "start");
  sized(constants, batch * film.constants, "array of constants");
  sized(signals, batch * times * film.signals, "array of signals");
  sized(path, batch * times * size, "path");
  const nb::gil_scoped_release unlocked;

  std::vector<double> signal_times(film.signals ? rows * times : 0);
  for (std::size_t i = 0; i < signal_times.size(); ++i)
    signal_times[i] = ends.data()[i / times * steps + whole.data()[i]];
  const auto sample = [&](Index i, Index row) {
    const Signals its_signals{film.signals ? &signal_times[row * times] : nullptr,
                              signals.data() + i * times * film.signals, times, film.signals};
    return Sample{start.data() + i * size,
                  paces.data()[i],
                  constants.data() + i * film.constants,
                  its_signals,
                  steps - 1,
                  ends.data() + row * steps,
                  times,
                  whole.data() + row * times,
                  rest.data() + row * times,
                  path.data() + i * times * size};
  };
  std::atomic<bool> ran_out{false};
  const auto task = [&](Integrator& worker, Index number) {
    const Index first = number * group;
    const Index row = rows == 1 ? 0 : first;
    std::vector<Stretch> taken;
    try {
      worker.lead(sample(first, row), {pair, own, span, longest}, group > 1 ? &taken : nullptr);
    } catch (const std::bad_alloc&) {  // An exception must not leave a thread.
      return void(ran_out = true);
    }
    for (Index i = first + 1; i < first + group; ++i) worker.follow(sample(i, row), taken);
  };
  Index evaluations = 0;
  for (const Integrator& worker : for_each_sample<Integrator>(batch / group, threads, task, dynamics))
    evaluations += worker.evaluations;
  if (ran_out) throw std::bad_alloc();
  return evaluations;
}

template <class Real>
using Rows = nb::ndarray<Real, nb::c_contig, nb::device::cpu>;

template <class Real>
Course<Real> course_of(const DoubleInput& times, const Rows<Real>& rows) {
  require(rows.ndim() > 0 && rows.shape(0) == times.size() && times.size() > kStencil + 2, "number of times");
  return {times.data(), rows.data(), static_cast<Index>(rows.size() / times.size())};
}

void check_knots(const Knots& knots, Index times) {
  require(knots.size() > kStencil && knots.front() == 0 && knots.back() == times - 1, "list of knots");
  require(std::adjacent_find(knots.begin(), knots.end(), std::greater_equal<>()) == knots.end(), "order of knots");
}

template <class Real>
Knots missing_knots(DoubleInput times, Rows<const Real> rows, Knots knots, Knots fresh, std::vector<double> zero_levels,
                    std::vector<double> scales, double tolerance) {
  const Course<const Real> course = course_of(times, rows);
  check_knots(knots, times.size());
  require(!scales.empty() && scales.size() == zero_levels.size(), "list of fields");
  const nb::gil_scoped_release unlocked;
  return ErrorEstimate<Real>(course, knots, zero_levels, scales).missing(fresh, tolerance);
}

template <class Real>
void fill_between(DoubleInput times, Rows<Real> rows, Knots knots, int threads) {
  require(threads > 0, "thread count");
  const Course<Real> course = course_of(times, rows);
  check_knots(knots, times.size());
  const nb::gil_scoped_release unlocked;
  parallel_for(static_cast<int>(knots.size()) - 1, threads, [&](int gap) { course.fill(knots, gap); });
}

void define_queries(nb::module_& m) {
  m.def("pack_coder", pack_coder);
  m.def("packed_coder", packed_coder);
  m.def("pack_dynamics", pack_dynamics);
  m.def("integrate", integrate);
  m.def("first_knots", [](DoubleInput times, Input path, Input origin, double tolerance) {
    const Course<const float> course = course_of(times, path);
    sized(origin, course.size, "origin");
    const nb::gil_scoped_release unlocked;
    return PathKnots(course, origin.data(), tolerance).find(times.size());
  });
  m.def("missing_knots", missing_knots<float>);
  m.def("missing_knots", missing_knots<double>);
  m.def("fill_between", fill_between<float>);
  m.def("fill_between", fill_between<double>);
}

}  // namespace

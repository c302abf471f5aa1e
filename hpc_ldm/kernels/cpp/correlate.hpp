// The gradient of a convolution's weights: its inputs correlated with its outputs' gradients.
#pragma once

#include "filter.hpp"

namespace {

// An image and the gradient of its convolution, from which the weights' gradient comes.
struct Correlation {
  Grid grid;
  const Vec* in;
  const Vec* out_gradient;
};

// One row of taps for Inputs input channels and one output block. Width is 0 when it is not known here.
template <int Inputs, int Columns, int Width>
NEVER_INLINE void correlate_tile(const Correlation& job, Filter& gradient, int block, int input, int row) {
  const Grid grid = job.grid;
  const int width = Width ? Width : grid.width;
  const int shift = row - gradient.rows / 2;
  const int first_y = std::max(0, shift);
  const int rows = grid.height - std::abs(shift);
  Vec sums[Inputs][Columns] = {};
  const float* from = floats(job.in + input / kLanes * grid.size() + Index{first_y} * width) + input % kLanes;
  const Vec* g = job.out_gradient + block * grid.size() + Index{first_y - shift} * width;
  const auto visit = [&](bool has_left, bool has_right) INLINE_LAMBDA {
    UNROLLED_FOR (int i = 0; i < Inputs; ++i) {
      const Vec value = splat(from[i]);
      sums[i][Columns / 2] += value * g[0];
      if constexpr (Columns == 3) {
        if (has_right) sums[i][0] += value * g[1];
        if (has_left) sums[i][2] += value * g[-1];
      }
    }
    from += kLanes;
    ++g;
  };
  for (int y = 0; y < rows; ++y) {
    if (width == 1) {
      visit(false, false);
      continue;
    }
    visit(false, true);
    for (int x = 2; x < width; ++x) visit(true, true);
    visit(true, false);
  }
  Vec* target = gradient.at(block, input / kLanes, row) + input % kLanes * Columns;
  UNROLLED_FOR (int i = 0; i < Inputs; ++i)
    UNROLLED_FOR (int c = 0; c < Columns; ++c) target[i * Columns + c] += sums[i][c];
}

template <int Inputs, int Columns>
void correlate_inputs(const Correlation& job, Filter& gradient, int block, int input) {
  const auto tile = job.grid.width == 4 ? correlate_tile<Inputs, Columns, 4> : correlate_tile<Inputs, Columns, 0>;
  for (; input + Inputs <= gradient.inputs; input += Inputs)
    for (int row = 0; row < gradient.rows; ++row) tile(job, gradient, block, input, row);
  if constexpr (Inputs > 1) correlate_inputs<Inputs / 2, Columns>(job, gradient, block, input);
}

// Adds to `gradient`. A tile's inputs lie in one vector.
inline void correlate(const Correlation& job, Filter& gradient) {
  for (int block = 0; block < blocks_of(gradient.outputs); ++block) {
    if (gradient.columns == 3)
      correlate_inputs<std::min(kLanes, kRegisters / 4), 3>(job, gradient, block, 0);
    else
      correlate_inputs<std::min(kLanes, 8), 1>(job, gradient, block, 0);
  }
}

}  // namespace

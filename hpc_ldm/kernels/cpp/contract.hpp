// Convolution down to a few channels. Vectors along the outputs would be nearly empty, so they run
// along the inputs and their lanes are summed at the end.
#pragma once

#include "convolve.hpp"

namespace {

// Sums into partial[position][channel], from column `first` on.
template <int Positions>
void contract_tiles(const Filter& adjoint, Grid grid, const Vec* in, int y, int first, int end, Vec* partial) {
  const int channels = adjoint.inputs;
  const int blocks = blocks_of(adjoint.outputs);
  const Index block_stride = adjoint.block_stride();
  int x = first;
  for (; x + Positions <= end; x += Positions, partial += Positions * channels)
    for (int channel = 0; channel < channels; ++channel) {
      Vec sums[Positions] = {};
      for (int row = 0; row < adjoint.rows; ++row) {
        const int input_y = y + adjoint.rows / 2 - row;
        if (input_y < 0 || input_y >= grid.height) continue;
        const Vec* centre = in + Index{input_y} * grid.width + x;
        const Vec* w = adjoint.at(0, channel / kLanes, row) + channel % kLanes * 3;
        for (int block = 0; block < blocks; ++block, w += block_stride, centre += grid.size()) {
          const Vec left = x > 0 ? centre[-1] : Vec{};
          const Vec right = x + Positions < grid.width ? centre[Positions] : Vec{};
          UNROLLED_FOR (int p = 0; p < Positions; ++p) {
            sums[p] += w[2] * (p > 0 ? centre[p - 1] : left);
            sums[p] += w[1] * centre[p];
            sums[p] += w[0] * (p + 1 < Positions ? centre[p + 1] : right);
          }
        }
      }
      UNROLLED_FOR (int p = 0; p < Positions; ++p) partial[p * channels + channel] = sums[p];
    }
  if constexpr (Positions > 1)
    if (x < end) contract_tiles<Positions / 2>(adjoint, grid, in, y, x, end, partial);
}

constexpr int kContractStrip = 16;  // positions whose partial sums wait in L1

inline Index contract_scratch(FilterShape shape) {
  return 2 * kContractStrip * std::max(shape.inputs, shape.outputs) + kLanes;
}

// Applies the adjoint of a few-to-many filter, into float[position][channel].
// `bias` is null, or repeats the channels' for a vector's length beyond them.
inline void contract(const Filter& adjoint, Grid grid, const Vec* in, float* out, const float* bias, Vec* scratch) {
  const int channels = adjoint.inputs;
  Index waiting = 0;
  for (int y = 0; y < grid.height; ++y)
    for (int x = 0; x < grid.width; x += kContractStrip) {
      const int end = std::min(grid.width, x + kContractStrip);
      contract_tiles<kAccumulators>(adjoint, grid, in, y, x, end, scratch + waiting);
      waiting += (end - x) * channels;
      if (waiting < kContractStrip * channels && (y + 1 < grid.height || end < grid.width)) continue;
      for (Index i = 0, channel = 0; i < waiting; i += kLanes) {
        store(out + i, lane_sums(scratch + i) + (bias ? load(bias + channel) : Vec{}), waiting - i);
        for (channel += kLanes % channels; channel >= channels;) channel -= channels;
      }
      out += std::exchange(waiting, 0);
    }
}

}  // namespace

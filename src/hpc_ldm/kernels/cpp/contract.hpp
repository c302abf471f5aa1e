// Convolution down to a few channels. Vectors along the outputs would be nearly empty, so they run
// along the inputs and their lanes are summed at the end.
#pragma once

#include "convolve.hpp"

namespace {

template <int Positions>
void contract_tiles(const Filter& adjoint, int channel, Grid grid, const Vec* in, Vec* partial, int first) {
  const int last = first + (grid.width - first) / Positions * Positions;
  for (int y = 0; y < grid.height && last > first; ++y)
    for (int x = first; x < last; x += Positions) {
      Vec sums[Positions] = {};
      for (int row = 0; row < adjoint.rows; ++row) {
        const int source_y = y + adjoint.rows / 2 - row;
        if (source_y < 0 || source_y >= grid.height) continue;
        const Vec* source = in + Index{source_y} * grid.width + x;
        const Vec* weights = adjoint.at(0, channel / kLanes, row) + channel % kLanes * 3;
        for (int block = 0; block < blocks_of(adjoint.outputs); ++block) {
          const Vec* w = weights + block * adjoint.block_stride();
          const Vec* centre = source + block * grid.size();
          const Vec left = x > 0 ? centre[-1] : Vec{};
          const Vec right = x + Positions < grid.width ? centre[Positions] : Vec{};
          UNROLL for (int p = 0; p < Positions; ++p) {
            sums[p] += w[2] * (p > 0 ? centre[p - 1] : left);
            sums[p] += w[1] * centre[p];
            sums[p] += w[0] * (p + 1 < Positions ? centre[p + 1] : right);
          }
        }
      }
      UNROLL for (int p = 0; p < Positions; ++p) partial[Index{y} * grid.width + x + p] = sums[p];
    }
  if constexpr (Positions > 1)
    if (last < grid.width) contract_tiles<Positions / 2>(adjoint, channel, grid, in, partial, last);
}

inline Index contract_scratch(Grid grid) { return grid.size() + kLanes; }

// Applies the adjoint of a few-to-many filter, into float[position][channel]. `bias` may be null.
inline void contract(const Filter& adjoint, Grid grid, const Vec* in, float* out, const float* bias, Vec* scratch) {
  const int channels = adjoint.inputs;
  for (int channel = 0; channel < channels; ++channel) {
    contract_tiles<kAccumulators>(adjoint, channel, grid, in, scratch, 0);
    for (Index p = 0; p < grid.size(); p += kLanes) {
      const Vec sums = lane_sums(scratch + p) + (bias ? bias[channel] : 0.f);
      const Index count = std::min<Index>(kLanes, grid.size() - p);
      if (channels == 1) store(out + p, sums, count);
      else for (int lane = 0; lane < count; ++lane) out[(p + lane) * channels + channel] = sums[lane];
    }
  }
}

}  // namespace

// Zero-padded convolution of an image. Taps that fall on the padding are skipped, not stored.
#pragma once

#include "filter.hpp"

namespace {

constexpr int kAccumulators = kRegisters / 2;
constexpr Vec kZero{};

// out = filter * in + bias + addend, where either of the last two may be null and `addend` may be `out`.
struct Convolution {
  const Filter& filter;
  Grid grid;
  const Vec* in;
  Vec* out;
  const Vec* bias;
  const Vec* addend;

  template <int Count>
  ALWAYS_INLINE void begin(Vec (&sums)[Count], int block) const {
    const Vec start = bias ? bias[block] : Vec{};
    UNROLLED_FOR (int p = 0; p < Count; ++p) sums[p] = start;
  }

  template <int Count>
  ALWAYS_INLINE void finish(Vec (&sums)[Count], Index first) const {
    Vec* target = out + first;
    if (const Vec* extra = addend)
      UNROLLED_FOR (int p = 0; p < Count; ++p) sums[p] += extra[first + p];
    UNROLLED_FOR (int p = 0; p < Count; ++p) target[p] = sums[p];
  }
};

// Positions x Blocks outputs in registers, along each row from column `first` to `last`. Each input
// is broadcast once and serves all its taps. WholeRow says that both neighbours are padding.
template <int Positions, int Blocks, int Columns, bool WholeRow>
NEVER_INLINE void row_tiles(const Convolution& job, int block, int first, int last) {
  constexpr int kReach = Columns / 2;
  constexpr int kHalo = WholeRow ? 0 : kReach;
  const Filter& filter = job.filter;
  const Grid grid = job.grid;
  const Index block_stride = filter.block_stride();
  for (int y = 0; y < grid.height; ++y)
    for (int x = first; x < last; x += Positions) {
      Vec sums[Blocks][Positions];
      UNROLLED_FOR (int b = 0; b < Blocks; ++b) job.begin(sums[b], block + b);
      for (int input = 0; input < blocks_of(filter.inputs); ++input)
        for (int row = 0; row < filter.rows; ++row) {
          const int input_y = y + row - filter.rows / 2;
          if (input_y < 0 || input_y >= grid.height) continue;
          const Vec* from = job.in + input * grid.size() + Index{input_y} * grid.width + x;
          const float* centre = floats(from);
          const float* left = floats(x > 0 ? from - 1 : &kZero);
          const float* right = floats(x + Positions < grid.width ? from + Positions : &kZero);
          const Vec* weights = filter.at(block, input, row);
          const float* const end = centre + filter.inputs_in(input);
          do {
            Vec w[Blocks][Columns];
            UNROLLED_FOR (int b = 0; b < Blocks; ++b)
              UNROLLED_FOR (int c = 0; c < Columns; ++c) w[b][c] = weights[b * block_stride + c];
            UNROLLED_FOR (int p = -kHalo; p < Positions + kHalo; ++p) {
              const Vec value = splat(p < 0 ? *left : p < Positions ? centre[p * kLanes] : *right);
              UNROLLED_FOR (int c = 0; c < Columns; ++c) {
                const int target = p + kReach - c;
                if (target >= 0 && target < Positions)
                  UNROLLED_FOR (int b = 0; b < Blocks; ++b) sums[b][target] += w[b][c] * value;
              }
            }
            weights += Columns;
            ++left;
            ++right;
          } while (++centre != end);
        }
      UNROLLED_FOR (int b = 0; b < Blocks; ++b)
        job.finish(sums[b], (block + b) * grid.size() + Index{y} * grid.width + x);
    }
}

// Covers the columns from `first` on with the widest tiles that fit, then what is left with narrower ones.
template <int Positions, int Columns>
void cover(const Convolution& job, int first) {
  constexpr int kBlocks = 2 * Positions <= kAccumulators ? 2 : 1;
  const int last = first + (job.grid.width - first) / Positions * Positions;
  const int blocks = blocks_of(job.filter.outputs);
  const bool whole = job.grid.width == Positions;
  if (last > first) {
    int block = 0;
    for (; block + kBlocks <= blocks; block += kBlocks)
      (whole ? row_tiles<Positions, kBlocks, Columns, true>
             : row_tiles<Positions, kBlocks, Columns, false>)(job, block, first, last);
    if (block < blocks)
      (whole ? row_tiles<Positions, 1, Columns, true> : row_tiles<Positions, 1, Columns, false>)(job, block, first,
                                                                                                 last);
  }
  if constexpr (Positions > 1)
    if (last < job.grid.width) cover<Positions / 2, Columns>(job, last);
}

inline void convolve(const Convolution& job) {
  // With one tap, only a second block of outputs can share an input's broadcast.
  job.filter.columns == 1 ? cover<kAccumulators / 2, 1>(job, 0) : cover<kAccumulators, 3>(job, 0);
}

}  // namespace

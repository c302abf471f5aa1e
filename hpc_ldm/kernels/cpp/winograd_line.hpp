// Winograd's convolution along the rows of an image, and its weights' gradient.
#pragma once

#include "convolve.hpp"
#include "correlate.hpp"
#include "winograd.hpp"

namespace {

// Transforms `count` tiles from position `first` on, into Vec[block][tile][plane].
ALWAYS_INLINE void transform_line(const Vec* in, int blocks, Grid grid, int first, int count, Vec* out) {
  const int column = first % grid.width;
  for (int block = 0; block < blocks; ++block, in += grid.size())
    for (int tile = 0, x = column; tile < count; ++tile, x = x + 4 == grid.width ? 0 : x + 4, out += kPlanes)
      scatter(transform_inputs(in + first + 4 * tile, 1, x == 0, x + 4 == grid.width), out, 1);
}

constexpr int kLineTiles = 4;
// Only AVX-512 folds a broadcast into its product. Elsewhere two blocks of outputs share it, and the planes take turns.
constexpr int kLineBlocks = kLanes >= 16 ? 1 : 2;

// Counts the planes that fit in three quarters of the registers.
constexpr int planes_at_once(int sums_a_plane) {
  int planes = kPlanes;
  while (planes > 1 && (kPlanes % planes || 4 * planes * sums_a_plane > 3 * kRegisters)) --planes;
  return planes;
}

inline Index line_scratch(FilterShape shape) { return Index{kLineTiles} * kPlanes * blocks_of(shape.inputs); }

template <int Tiles, int Blocks>
ALWAYS_INLINE void line_tile(const Convolution& job, const Vec* planes, int block, int x) {
  constexpr int kPlanesAtOnce = planes_at_once(Tiles * Blocks);
  const Index apart = job.filter.block_stride();
  const Index inputs = job.filter.inputs;
  const Index size = job.grid.size();
  const Vec* const bias = job.bias;
  const Vec* const addend = job.addend;
  const Vec* const packed = job.filter.at(block, 0, 0);
  Vec* const out = job.out;
  Six products[Blocks][Tiles];
  UNROLLED_FOR (int first = 0; first < kPlanes; first += kPlanesAtOnce) {
    Vec sums[Blocks][Tiles][kPlanesAtOnce];
    const auto each = [](auto visit) INLINE_LAMBDA {
      UNROLLED_FOR (int p = 0; p < kPlanesAtOnce; ++p)
        UNROLLED_FOR (int t = 0; t < Tiles; ++t)
          UNROLLED_FOR (int b = 0; b < Blocks; ++b) visit(b, t, p);
    };
    each([&](int b, int t, int p) INLINE_LAMBDA {
      sums[b][t][p] = first + p == kBiasPlane && bias ? bias[block + b] : Vec{};
    });
    const Vec* weights = packed + first;
    const float* from = floats(planes + first);
    const auto add_lane = [&](Index lane) INLINE_LAMBDA {
      each([&](int b, int t, int p) INLINE_LAMBDA {
        sums[b][t][p] += weights[b * apart + lane * kPlanes + p] * from[(t * kPlanes + p) * kLanes + lane];
      });
    };
    for (Index left = inputs / kLanes; left; --left, weights += kLanes * kPlanes, from += Tiles * kPlanes * kLanes)
      ROLLED_FOR (Index lane = 0; lane < kLanes; ++lane) add_lane(lane);
    for (Index lane = 0; lane < inputs % kLanes; ++lane) add_lane(lane);
    each([&](int b, int t, int p) INLINE_LAMBDA { products[b][t][first + p] = sums[b][t][p]; });
  }
  UNROLLED_FOR (int b = 0; b < Blocks; ++b)
    UNROLLED_FOR (int t = 0; t < Tiles; ++t)
      transform_products(products[b][t], addend, out, (block + b) * size + x + 4 * t, 1);
}

template <int Tiles>
NEVER_INLINE void convolve_line(const Convolution& job, Vec* scratch, int x = 0) {
  const int size = static_cast<int>(job.grid.size());
  const int blocks = blocks_of(job.filter.outputs);
  for (; x + 4 * Tiles <= size; x += 4 * Tiles) {
    transform_line(job.in, blocks_of(job.filter.inputs), job.grid, x, Tiles, scratch);
    int block = 0;
    for (; block + kLineBlocks <= blocks; block += kLineBlocks) line_tile<Tiles, kLineBlocks>(job, scratch, block, x);
    if (kLineBlocks > 1 && block < blocks) line_tile<Tiles, 1>(job, scratch, block, x);
  }
  if constexpr (Tiles > 1)
    if (x < size) convolve_line<Tiles / 2>(job, scratch, x);
}

constexpr int kQueuedTiles = kRegisters / 2;
constexpr Index kQueuedBlock = kQueuedTiles * kPlanes;

// Adds to the gradient of one block of inputs, from `lane` on, and of Blocks of outputs, which lie `apart`.
template <int Inputs, int Blocks>
ALWAYS_INLINE void correlate_line_tiles(const Vec* in, const Vec* products, Index tiles, int lane, int lanes, Vec* target,
                                 Index apart) {
  constexpr int kPlanesAtOnce = planes_at_once(Inputs * Blocks);
  for (; lane + Inputs <= lanes; lane += Inputs)
    ROLLED_FOR (int first = 0; first < kPlanes; first += kPlanesAtOnce) {
      Vec sums[Blocks][Inputs][kPlanesAtOnce] = {};
      // Planes vary fastest: broadcasts from one cache line run at half the rate.
      const auto each = [](auto visit) INLINE_LAMBDA {
        UNROLLED_FOR (int i = 0; i < Inputs; ++i)
          UNROLLED_FOR (int p = 0; p < kPlanesAtOnce; ++p)
            UNROLLED_FOR (int b = 0; b < Blocks; ++b) visit(b, i, p);
      };
      const float* from = floats(in + first) + lane;
      for (const Vec* g = products + first; g < products + tiles * kPlanes; g += kPlanes, from += kPlanes * kLanes)
        each([&](int b, int i, int p)
                 INLINE_LAMBDA { sums[b][i][p] += g[b * kQueuedBlock + p] * from[p * kLanes + i]; });
      each([&](int b, int i, int p)
               INLINE_LAMBDA { target[b * apart + (lane + i) * kPlanes + first + p] += sums[b][i][p]; });
    }
  if constexpr (Inputs > 1) correlate_line_tiles<1, Blocks>(in, products, tiles, lane, lanes, target, apart);
}

// Transformed tiles wait here until there are enough to be worth the gradient's trip through the cache.
class LineQueue {
 public:
  explicit LineQueue(FilterShape shape)
      : inputs_(blocks_of(shape.inputs) * kQueuedBlock), products_(blocks_of(shape.outputs) * kQueuedBlock) {}

  NEVER_INLINE void add(const Correlation& job, Filter& gradient) {
    const auto [grid, in, out_gradient] = job;
    const int size = static_cast<int>(grid.size());
    const int inputs = blocks_of(gradient.inputs);
    const int outputs = blocks_of(gradient.outputs);
    for (int x = 0; x < size;) {
      const int count = std::min(kQueuedTiles - count_, (size - x) / 4);
      for (Index b = 0; b < inputs; ++b)
        transform_line(in + b * size, 1, grid, x, count, &inputs_[b * kQueuedBlock + count_ * kPlanes]);
      for (Index b = 0; b < outputs; ++b) {
        Vec* const products = &products_[b * kQueuedBlock + count_ * kPlanes];
        for (int t = 0; t < count; ++t)
          scatter(transform_products_adjoint(out_gradient + b * size + x + 4 * t, 1), products + t * kPlanes, 1);
      }
      x += 4 * count;
      if ((count_ += count) == kQueuedTiles) flush(gradient);
    }
  }

  NEVER_INLINE void flush(Filter& gradient) {
    const int blocks = count_ ? blocks_of(gradient.outputs) : 0;
    int block = 0;
    for (; block + kLineBlocks <= blocks; block += kLineBlocks) correlate_blocks<kLineBlocks>(gradient, block);
    if (kLineBlocks > 1 && block < blocks) correlate_blocks<1>(gradient, block);
    count_ = 0;
  }

 private:
  int count_ = 0;
  // Both are Vec[block][tile][plane].
  Buffer inputs_;
  Buffer products_;

  template <int Blocks>
  ALWAYS_INLINE void correlate_blocks(Filter& gradient, int block) const {
    for (int input = 0; input < blocks_of(gradient.inputs); ++input)
      correlate_line_tiles<4, Blocks>(&inputs_[input * kQueuedBlock], &products_[block * kQueuedBlock], count_, 0,
                                      gradient.inputs_in(input), gradient.at(block, input, 0), gradient.block_stride());
  }
};

}  // namespace

// Winograd's convolution of a 1D image, and its weights' gradient. A tile's six products never leave the registers.
#pragma once

#include "convolve.hpp"
#include "correlate.hpp"
#include "winograd.hpp"

namespace {

constexpr int kLineTiles = kRegisters / 8;  // 6 sums each, with registers to spare for weights

// Into Vec[block][tile][plane].
ALWAYS_INLINE void transform_line(const Vec* in, int blocks, int width, int first, int count, Vec* out) {
  for (int block = 0; block < blocks; ++block, in += width)
    for (int x = first; x < first + 4 * count; x += 4, out += kPlanes)
      scatter(transform_inputs(in + x, 1, x == 0, x + 4 == width), out, 1);
}

inline Index line_scratch(FilterShape shape) { return Index{kLineTiles} * kPlanes * blocks_of(shape.inputs); }

template <int Tiles>
NEVER_INLINE void convolve_line(const Convolution& job, Vec* scratch, int x = 0) {
  const Filter& filter = job.filter;
  const int width = job.grid.width, inputs = filter.inputs, blocks = blocks_of(filter.outputs);
  const Vec *const in = job.in, *const bias = job.bias, *const addend = job.addend, *const packed = filter.at(0, 0, 0);
  Vec* const out = job.out;
  for (; x + 4 * Tiles <= width; x += 4 * Tiles) {
    transform_line(in, blocks_of(inputs), width, x, Tiles, scratch);
    const Vec* weights = packed;
    for (int block = 0; block < blocks; ++block) {
      Six sums[Tiles];
      UNROLL for (int t = 0; t < Tiles; ++t)
        UNROLL for (int plane = 0; plane < kPlanes; ++plane)
          sums[t][plane] = plane == kBiasPlane && bias ? bias[block] : Vec{};
      for (int input = 0; input < inputs; input += kLanes) {
        const float* source = floats(scratch) + input * Tiles * kPlanes;
        const float* const end = source + std::min(kLanes, inputs - input);
        do {
          UNROLL for (int plane = 0; plane < kPlanes; ++plane) {
            const Vec weight = weights[plane];
            UNROLL for (int t = 0; t < Tiles; ++t) sums[t][plane] += weight * source[(t * kPlanes + plane) * kLanes];
          }
          weights += kPlanes;
        } while (++source != end);
      }
      UNROLL for (int t = 0; t < Tiles; ++t) transform_products(sums[t], addend, out, Index{block} * width + x + 4 * t, 1);
    }
  }
  if constexpr (Tiles > 1)
    if (x < width) convolve_line<Tiles / 2>(job, scratch, x);
}

template <int Inputs>
ALWAYS_INLINE void correlate_line_tiles(const Vec* in, const Vec* products, Index tiles, int lane, int lanes, Vec* target) {
  for (; lane + Inputs <= lanes; lane += Inputs) {
    Vec sums[Inputs][kPlanes];
    UNROLL for (int i = 0; i < Inputs; ++i)
      UNROLL for (int plane = 0; plane < kPlanes; ++plane) sums[i][plane] = target[(lane + i) * kPlanes + plane];
    const float* source = floats(in) + lane;
    // Planes vary fastest: broadcasts from one cache line run at half the rate.
    for (const Vec* g = products; g != products + tiles * kPlanes; g += kPlanes, source += kPlanes * kLanes)
      UNROLL for (int i = 0; i < Inputs; ++i)
        UNROLL for (int plane = 0; plane < kPlanes; ++plane) sums[i][plane] += g[plane] * source[plane * kLanes + i];
    UNROLL for (int i = 0; i < Inputs; ++i)
      UNROLL for (int plane = 0; plane < kPlanes; ++plane) target[(lane + i) * kPlanes + plane] = sums[i][plane];
  }
  if constexpr (Inputs > 1) correlate_line_tiles<1>(in, products, tiles, lane, lanes, target);
}

// Transformed tiles wait here until there are enough to be worth the gradient's trip through the cache.
class LineQueue {
 public:
  LineQueue(FilterShape shape, Grid grid)
      : width_(grid.width), inputs_(blocks_of(shape.inputs) * kBlock), products_(blocks_of(shape.outputs) * kBlock) {}

  NEVER_INLINE void add(const Vec* in, const Vec* out_gradient, Filter& gradient) {
    const int width = width_, inputs = blocks_of(gradient.inputs), outputs = blocks_of(gradient.outputs);
    for (int x = 0; x < width;) {
      const int count = std::min(kTiles - count_, (width - x) / 4);
      for (Index b = 0; b < inputs; ++b) transform_line(in + b * width, 1, width, x, count, &inputs_[b * kBlock + count_ * kPlanes]);
      for (Index b = 0; b < outputs; ++b) {
        Vec* const products = &products_[b * kBlock + count_ * kPlanes];
        for (int t = 0; t < count; ++t)
          scatter(transform_products_adjoint(out_gradient + b * width + x + 4 * t, 1), products + t * kPlanes, 1);
      }
      x += 4 * count;
      if ((count_ += count) == kTiles) flush(gradient);
    }
  }

  NEVER_INLINE void flush(Filter& gradient) {
    for (int output = 0; output < blocks_of(gradient.outputs); ++output)
      for (int input = 0; input < blocks_of(gradient.inputs); ++input)
        correlate_line_tiles<kLineTiles>(&inputs_[input * kBlock], &products_[output * kBlock], count_, 0,
                                         gradient.inputs_in(input), gradient.at(output, input, 0));
    count_ = 0;
  }

 private:
  static constexpr int kTiles = 16;
  static constexpr Index kBlock = kTiles * kPlanes;

  int width_, count_ = 0;
  Buffer inputs_, products_;  // Vec[block][tile][plane]
};

}  // namespace

// Winograd's convolution down the columns of a 2D image, and its weights' gradient. Four rows become six, and each
// of those meets one row of the transformed filter in the plain tiles.
#pragma once

#include "convolve.hpp"
#include "correlate.hpp"
#include "winograd.hpp"

namespace {

constexpr int kBandPositions = 16;

// `count` groups of four rows from `first` on, transformed: Vec[plane][block][group][x].
struct Band {
  Grid grid;
  int first, count;

  Grid plane() const { return {2, count, grid.width}; }

  // Calls visit(the top row of a group, its place in the image, its place in a plane) for each column.
  template <class Visit>
  ALWAYS_INLINE void each(int blocks, Visit visit) const {
    const Index width = grid.width, size = grid.size();
    for (Index block = 0, place = 0; block < blocks; ++block)
      for (int y = 4 * first; y < 4 * (first + count); y += 4)
        for (Index x = 0; x < width; ++x) visit(y, block * size + y * width + x, place++);
  }

  NEVER_INLINE void transform(const Vec* in, int blocks, Vec* planes, Index apart) const {
    each(blocks, [=, grid = grid](int y, Index from, Index to) INLINE_LAMBDA {
      scatter(transform_inputs(in + from, grid.width, y == 0, y + 4 == grid.height), planes + to, apart);
    });
  }
};

// Of inputs and products together. The spare vectors keep planes from lying a multiple of 4 KiB apart.
inline Index planes_apart(FilterShape shape, Grid plane, int images) {
  return images * (plane.vectors(shape.inputs) + plane.vectors(shape.outputs)) + 3;
}

inline Index rows_scratch(FilterShape shape, Grid grid) {
  return kPlanes * planes_apart(shape, {2, 1, std::max(kBandPositions, grid.width)}, 1);
}

// A band at a time, so that its planes stay in L1.
inline void convolve_rows(const Convolution& job, Vec* scratch) {
  const Filter& filter = job.filter;
  const int groups = job.grid.height / 4, most = std::max(1, kBandPositions / job.grid.width);
  for (int first = 0; first < groups; first += most) {
    const Band band{job.grid, first, std::min(most, groups - first)};
    const Index apart = planes_apart(filter, band.plane(), 1), width = job.grid.width;
    Vec* const products = scratch + band.plane().vectors(filter.inputs);
    band.transform(job.in, blocks_of(filter.inputs), scratch, apart);
    for (int i = 0; i < kPlanes; ++i) {
      const Vec* bias = i == kBiasPlane ? job.bias : nullptr;
      cover<kAccumulators, 3>({filter, band.plane(), scratch + i * apart, products + i * apart, bias, nullptr, {i, 1}}, 0);
    }
    band.each(blocks_of(filter.outputs), [=, addend = job.addend, out = job.out](int, Index to, Index from) INLINE_LAMBDA {
      transform_products(gather(products + from, apart), addend, out, to, width);
    });
  }
}

inline bool is_one_tile(Grid grid) { return kRegisters >= 32 && grid.height == 4 && grid.width == 4; }

// The 4 x 4 latent grid, with all its products in registers.
inline NEVER_INLINE void convolve_square(const Convolution& job, Vec* scratch) {
  const Filter& filter = job.filter;
  for (int i = 0; i < 4 * blocks_of(filter.inputs); ++i)
    scatter(transform_inputs(job.in + i / 4 * 16 + i % 4, 4, true, true), scratch + i * kPlanes, 1);
  for (int block = 0; block < blocks_of(filter.outputs); ++block) {
    Six sums[4];
    UNROLL for (int x = 0; x < 4; ++x)
      UNROLL for (int plane = 0; plane < kPlanes; ++plane)
        sums[x][plane] = plane == kBiasPlane && job.bias ? job.bias[block] : Vec{};
    for (int input = 0; input < blocks_of(filter.inputs); ++input) {
      const int lanes = filter.inputs_in(input);
      const float* source = floats(scratch + input * 4 * kPlanes);
      const float* const end = source + lanes;
      const Vec* weights = filter.at(block, input, 0);
      do {
        UNROLL for (int plane = 0; plane < kPlanes; ++plane) {
          const Vec* taps = weights + plane * lanes * 3;
          const Vec w[3] = {taps[0], taps[1], taps[2]};
          UNROLL for (int x = 0; x < 4; ++x) {
            const Vec value = splat(source[(x * kPlanes + plane) * kLanes]);
            UNROLL for (int c = 0; c < 3; ++c)
              if (x + 1 - c >= 0 && x + 1 - c < 4) sums[x + 1 - c][plane] += w[c] * value;
          }
        }
        weights += 3;
      } while (++source != end);
    }
    UNROLL for (int x = 0; x < 4; ++x) transform_products(sums[x], job.addend, job.out, block * 16 + x, 4);
  }
}

// Transformed pairs of images wait here until there are enough to be worth the gradient's trip through the cache.
class RowsQueue {
 public:
  RowsQueue(FilterShape shape, Grid grid)
      : band_{grid, 0, grid.height / 4},
        capacity_(static_cast<int>(std::max<Index>(1, kPositions / grid.size()))),
        apart_(planes_apart(shape, band_.plane(), capacity_)),
        products_(capacity_ * band_.plane().vectors(shape.inputs)),
        planes_(kPlanes * apart_) {}

  void add(const Vec* in, const Vec* out_gradient, Filter& gradient) {
    const Index apart = apart_, width = band_.grid.width;
    Vec* const products = &planes_[products_ + count_ * band_.plane().vectors(gradient.outputs)];
    band_.transform(in, blocks_of(gradient.inputs), &planes_[count_ * band_.plane().vectors(gradient.inputs)], apart);
    band_.each(blocks_of(gradient.outputs), [=](int, Index from, Index to) INLINE_LAMBDA {
      scatter(transform_products_adjoint(out_gradient + from, width), products + to, apart);
    });
    if (++count_ == capacity_) flush(gradient);
  }

  void flush(Filter& gradient) {
    for (int i = 0; i < kPlanes && count_; ++i)
      correlate({band_.plane(), &planes_[i * apart_], &planes_[i * apart_ + products_], count_, {i, 1}}, gradient);
    count_ = 0;
  }

 private:
  static constexpr Index kPositions = 256;

  Band band_;
  int capacity_, count_ = 0;
  Index apart_, products_;
  Buffer planes_;
};

}  // namespace

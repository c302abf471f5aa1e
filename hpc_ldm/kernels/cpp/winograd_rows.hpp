// Winograd's convolution down the columns of a 2D image, and its weights' gradient. Four rows become six planes, and
// each of those is a 1D convolution. Where that is Winograd's too, 36 products give 16 outputs in place of 144.
#pragma once

#include <numeric>

#include "winograd_line.hpp"

namespace {

constexpr int kBandPositions = 4 * kLineTiles;

// `count` groups of four rows from `first` on, transformed: Vec[plane][block][group][x], inputs before products.
struct Band {
  FilterShape shape;
  Grid grid;
  int first;
  int count;

  // A band is small enough to stay in L1, but has whole sets of tiles.
  static int most_groups(int width) {
    return width % 4 ? std::max(1, kBandPositions / width) : kBandPositions / std::gcd(kBandPositions, width);
  }

  Grid plane() const { return {2, count, grid.width}; }
  Index products_at() const { return plane().vectors(shape.inputs); }
  // The spare vectors keep planes from lying a multiple of 4 KiB apart.
  Index apart() const { return products_at() + plane().vectors(shape.outputs) + 3; }

  NEVER_INLINE void transform(const Vec* in, Vec* planes) const {
    each(shape.inputs, [=, grid = grid, apart = apart()](int y, Index from, Index to) INLINE_LAMBDA {
      scatter(transform_inputs(in + from, grid.width, y == 0, y + 4 == grid.height), planes + to, apart);
    });
  }

  void finish(const Vec* products, const Vec* addend, Vec* out) const {
    each(shape.outputs, [=, width = grid.width, apart = apart()](int, Index to, Index from) INLINE_LAMBDA {
      transform_products(gather(products + from, apart), addend, out, to, width);
    });
  }

  void finish_adjoint(const Vec* out_gradient, Vec* products) const {
    each(shape.outputs, [=, width = grid.width, apart = apart()](int, Index from, Index to) INLINE_LAMBDA {
      scatter(transform_products_adjoint(out_gradient + from, width), products + to, apart);
    });
  }

  // Calls visit(the top row of a group, its place in the image, its place in a plane) for each column.
  template <class Visit>
  ALWAYS_INLINE void each(int channels, Visit visit) const {
    const Index width = grid.width;
    const Index size = grid.size();
    for (Index block = 0, place = 0; block < blocks_of(channels); ++block)
      for (int y = 4 * first; y < 4 * (first + count); y += 4)
        for (Index x = 0; x < width; ++x) visit(y, block * size + y * width + x, place++);
  }
};

template <class Visit>
ALWAYS_INLINE void each_band(FilterShape shape, Grid grid, Visit visit) {
  const int groups = grid.height / 4;
  const int most = Band::most_groups(grid.width);
  for (int first = 0; first < groups; first += most) visit(Band{shape, grid, first, std::min(most, groups - first)});
}

inline Index band_scratch(FilterShape shape, Grid grid) {
  return kPlanes * Band{shape, grid, 0, Band::most_groups(grid.width)}.apart();
}

// Each plane gets its own filter. With few tiles or channels, transforming it again would cost more than it saves.
inline std::vector<Filter> plane_filters(const Filter& planes, Grid grid) {
  const int channels = std::min(planes.inputs, planes.outputs);
  const bool nests = grid.width % 4 == 0 && grid.size() >= 16 * kLineTiles && channels >= 16;
  std::vector<Filter> filters;
  for (int i = 0; i < kPlanes; ++i) filters.push_back(nests ? transform_filter(planes.row(i)) : planes.row(i));
  return filters;
}

inline void convolve_rows(const Convolution& job, const std::vector<Filter>& filters, Vec* scratch) {
  Vec* const planes = scratch + line_scratch(job.filter);
  each_band(job.filter, job.grid, [&](Band band) {
    band.transform(job.in, planes);
    for (int i = 0; i < kPlanes; ++i) {
      Vec* const in = planes + i * band.apart();
      const Convolution plane{
          filters[i], band.plane(), in, in + band.products_at(), i == kBiasPlane ? job.bias : nullptr, nullptr};
      filters[i].columns == kPlanes ? convolve_line<kLineTiles>(plane, scratch) : convolve(plane);
    }
    band.finish(planes + band.products_at(), job.addend, job.out);
  });
}

inline bool is_one_tile(Grid grid) { return grid.height == 4 && grid.width == 4; }

// The 4 x 4 latent grid, with as many of its planes in registers as fit.
inline NEVER_INLINE void convolve_square(const Convolution& job, Vec* scratch) {
  constexpr int kPlanesAtOnce = kRegisters >= 32 ? kPlanes : 2;
  const Filter& filter = job.filter;
  for (int i = 0; i < 4 * blocks_of(filter.inputs); ++i)
    scatter(transform_inputs(job.in + i / 4 * 16 + i % 4, 4, true, true), scratch + i * kPlanes, 1);
  for (int block = 0; block < blocks_of(filter.outputs); ++block) {
    Six products[4];
    UNROLLED_FOR (int first = 0; first < kPlanes; first += kPlanesAtOnce) {
      Vec sums[4][kPlanesAtOnce];
      UNROLLED_FOR (int x = 0; x < 4; ++x)
        UNROLLED_FOR (int p = 0; p < kPlanesAtOnce; ++p)
          sums[x][p] = first + p == kBiasPlane && job.bias ? job.bias[block] : Vec{};
      for (int input = 0; input < blocks_of(filter.inputs); ++input) {
        const int lanes = filter.inputs_in(input);
        const float* from = floats(scratch + input * 4 * kPlanes + first);
        const float* const end = from + lanes;
        const Vec* weights = filter.at(block, input, first);
        do {
          UNROLLED_FOR (int p = 0; p < kPlanesAtOnce; ++p) {
            const Vec* taps = weights + p * lanes * 3;
            const Vec w[3] = {taps[0], taps[1], taps[2]};
            UNROLLED_FOR (int x = 0; x < 4; ++x) {
              const Vec value = splat(from[(x * kPlanes + p) * kLanes]);
              UNROLLED_FOR (int c = 0; c < 3; ++c)
                if (x + 1 - c >= 0 && x + 1 - c < 4) sums[x + 1 - c][p] += w[c] * value;
            }
          }
          weights += 3;
        } while (++from != end);
      }
      UNROLLED_FOR (int x = 0; x < 4; ++x)
        UNROLLED_FOR (int p = 0; p < kPlanesAtOnce; ++p) products[x][first + p] = sums[x][p];
    }
    UNROLLED_FOR (int x = 0; x < 4; ++x) transform_products(products[x], job.addend, job.out, block * 16 + x, 4);
  }
}

// The gradient of each plane's filter. Tiles from many images share it, so nesting pays on any grid that allows it.
class PlaneGradients {
 public:
  PlaneGradients(FilterShape shape, Grid grid)
      : shape_(shape),
        grid_(grid),
        queues_(grid.width % 4 ? 0 : kPlanes, LineQueue(shape)),
        filters_(kPlanes, Filter(queues_.empty() ? shape.line() : transformed(shape.line()))),
        planes_(band_scratch(shape, grid)) {}

  void add(const Vec* in, const Vec* out_gradient) {
    each_band(shape_, grid_, [&](Band band) {
      band.transform(in, planes_.data());
      band.finish_adjoint(out_gradient, &planes_[band.products_at()]);
      for (int i = 0; i < kPlanes; ++i) {
        const Vec* const plane = &planes_[i * band.apart()];
        const Correlation job{band.plane(), plane, plane + band.products_at()};
        queues_.empty() ? correlate(job, filters_[i]) : queues_[i].add(job, filters_[i]);
      }
    });
  }

  // Writes into the gradient of the filter that is transformed down its columns.
  void flush(Filter& gradient) {
    for (int i = 0; i < kPlanes; ++i) {
      if (!queues_.empty()) queues_[i].flush(filters_[i]);
      gradient.set_row(i, queues_.empty() ? filters_[i] : transform_filter_adjoint(shape_.line(), filters_[i]));
    }
  }

 private:
  FilterShape shape_;
  Grid grid_;
  std::vector<LineQueue> queues_;  // none unless the planes are transformed too
  std::vector<Filter> filters_;
  Buffer planes_;
};

}  // namespace

// An image is Vec[block][z][y][x]: each vector holds kLanes channels of one position, unused lanes zero.
#pragma once

#include <algorithm>
#include <vector>

#include "simd.hpp"

namespace {

using Buffer = std::vector<Vec>;

// An image's sides. A 1D grid is one row, and its filters have one row of taps.
struct Grid {
  int dimension;
  int height;
  int width;
  int periodic = 0;  // a bit for each axis of the caller's
  int depth = 1;

  bool wraps_z() const { return dimension == 3 && periodic & 1; }
  bool wraps_y() const { return dimension >= 2 && periodic >> (dimension - 2) & 1; }
  bool wraps_x() const { return periodic >> (dimension - 1) & 1; }
  Index size() const { return Index{depth} * height * width; }
  Index vectors(int channels) const { return size() * blocks_of(channels); }
  Grid halved() const { return scaled(1, 2); }
  Grid doubled() const { return scaled(2, 1); }
  // These two are a 3D grid's layer of one z, and all its layers below each other. Any other grid stays as it is.
  Grid slice() const { return dimension == 3 ? Grid{2, height, width, periodic >> 1} : *this; }
  Grid flattened() const { return dimension == 3 ? Grid{2, depth * height, width} : *this; }

  Grid scaled(int up, int down) const {
    return {dimension, dimension >= 2 ? height * up / down : 1, width * up / down, periodic,
            dimension == 3 ? depth * up / down : 1};
  }
};

// Fills an image from float[position][channel], the layout of the tensors that callers pass.
inline void spread(const float* from, int channels, Grid grid, Vec* image) {
  const Index size = grid.size();
  for (int channel = 0; channel < channels; ++channel) {
    float* lane = floats(image + channel / kLanes * size) + channel % kLanes;
    for (Index p = 0; p < size; ++p) lane[p * kLanes] = from[p * channels + channel];
  }
}

inline void add_block_sums(const Vec* image, int channels, Grid grid, Vec* sums) {
  for (int block = 0; block < blocks_of(channels); ++block, image += grid.size()) {
    Vec partial[4] = {};
    Index p = 0;
    for (; p + 4 <= grid.size(); p += 4)
      UNROLLED_FOR (int i = 0; i < 4; ++i) partial[i] += image[p + i];
    for (; p < grid.size(); ++p) partial[0] += image[p];
    sums[block] += (partial[0] + partial[1]) + (partial[2] + partial[3]);
  }
}

template <class Element>
void prefetch(const Element* first, Index count) {
  for (Index i = 0; i < count; i += 64 / sizeof(Element)) __builtin_prefetch(first + i, 0, 2);
}

}  // namespace

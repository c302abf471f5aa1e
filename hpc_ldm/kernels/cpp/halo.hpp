// Periodic padding. An image is copied into a larger one whose rim wraps around, meets the zero-padded tiles
// there, and is cropped again.
#pragma once

#include "image.hpp"

namespace {

// A grid and the larger one that holds its wrapped rim. They are the same where no side is periodic.
struct Halo {
  Grid inner;
  Grid outer;

  Halo(Grid grid, bool has_neighbours) : inner(grid), outer{grid.dimension, grid.height, grid.width} {
    if (has_neighbours && grid.wraps_y()) outer.height = (grid.height + 5) / 4 * 4;  // whole Winograd tiles
    if (has_neighbours && grid.wraps_x()) outer.width = grid.dimension == 1 ? (grid.width + 5) / 4 * 4 : grid.width + 2;
  }

  explicit operator bool() const { return outer.size() > inner.size(); }

  void wrap(const Vec* in, int channels, Vec* out) const {
    for (int block = 0; block < blocks_of(channels); ++block, in += inner.size())
      for (int y = 0; y < outer.height; ++y) {
        const Vec* row = in + Index{(y - top() + inner.height) % inner.height} * inner.width;
        for (int x = 0, from = (inner.width - left()) % inner.width; x < outer.width; ++x) {
          *out++ = row[from];
          if (++from == inner.width) from = 0;
        }
      }
  }

  // Leaves the rim as it is.
  void embed(const Vec* in, int channels, Vec* out) const {
    each_row(blocks_of(channels), [&](Index small, Index large) { std::copy_n(in + small, inner.width, out + large); });
  }

  // `addend` may be null, or `out`.
  void crop(const Vec* in, int channels, const Vec* addend, Vec* out) const {
    each_row(blocks_of(channels), [&](Index small, Index large) {
      for (int x = 0; x < inner.width; ++x) out[small + x] = addend ? in[large + x] + addend[small + x] : in[large + x];
    });
  }

  // Crops an array float[position][channel].
  void crop(const float* in, int channels, float* out) const {
    each_row(1, [&](Index small, Index large) {
      std::copy_n(in + large * channels, Index{inner.width} * channels, out + small * channels);
    });
  }

 private:
  int top() const { return outer.height > inner.height ? 1 : 0; }
  int left() const { return outer.width > inner.width ? 1 : 0; }

  template <class Visit>
  void each_row(int blocks, Visit visit) const {
    for (Index block = 0; block < blocks; ++block)
      for (Index y = 0; y < inner.height; ++y)
        visit(block * inner.size() + y * inner.width, block * outer.size() + (y + top()) * outer.width + left());
  }
};

}  // namespace

// Downsampling by averaging and upsampling by linear interpolation, with their adjoints.
// Both are cell-centred, and hold or wrap the edges.
#pragma once

#include "image.hpp"

namespace {

// In each of these, `coarse` is the smaller of the two grids.
// This one calls visit(a fine place, its coarse one) all over a 3D image.
template <class Visit>
ALWAYS_INLINE void each_cube_corner(Grid coarse, int channels, Visit visit) {
  const Grid fine = coarse.doubled();
  for (Index z = 0, place = 0; z < Index{blocks_of(channels)} * fine.depth; ++z)
    for (int y = 0; y < fine.height; ++y)
      for (int x = 0; x < fine.width; ++x) visit(place++, (z / 2 * coarse.height + y / 2) * coarse.width + x / 2);
}

inline void downsample(Grid coarse, int channels, const Vec* in, Vec* out) {
  if (coarse.dimension == 3) {
    std::fill_n(out, coarse.vectors(channels), Vec{});
    return each_cube_corner(coarse, channels, [=](Index from, Index to) INLINE_LAMBDA { out[to] += 0.125f * in[from]; });
  }
  const Index rows = Index{blocks_of(channels)} * coarse.height;
  const Index width = coarse.width;
  const Index below = coarse.dimension == 2 ? 2 * width : 0;
  for (Index row = 0; row < rows; ++row, in += 2 * width + below, out += width)
    for (Index x = 0; x < width; ++x) {
      const Vec pair = in[2 * x] + in[2 * x + 1];
      out[x] = below ? 0.25f * (pair + (in[below + 2 * x] + in[below + 2 * x + 1])) : 0.5f * pair;
    }
}

inline void downsample_adjoint(Grid coarse, int channels, const Vec* in, Vec* out) {
  if (coarse.dimension == 3)
    return each_cube_corner(coarse, channels, [=](Index to, Index from) INLINE_LAMBDA { out[to] = 0.125f * in[from]; });
  const Index rows = Index{blocks_of(channels)} * coarse.height;
  const Index width = coarse.width;
  const Index below = coarse.dimension == 2 ? 2 * width : 0;
  for (Index row = 0; row < rows; ++row, in += width, out += 2 * width + below)
    for (Index x = 0; x < width; ++x) {
      const Vec share = (below ? 0.25f : 0.5f) * in[x];
      out[below + 2 * x + 1] = share;
      out[below + 2 * x] = share;
      out[2 * x + 1] = share;
      out[2 * x] = share;
    }
}

// Calls copy(place on the fine grid, place among the patches, count) for each row of each patch.
template <class Copy>
ALWAYS_INLINE void each_patch_row(Grid coarse, int channels, Copy copy) {
  const auto rows = [&](auto pair) INLINE_LAMBDA {
    for (Index z = 0, fine = 0; z < coarse.doubled().depth; ++z)
      for (Index y = 0; y < 2 * coarse.height; ++y) {
        const Index first = (z / 2 * coarse.height + y / 2) * coarse.width * channels + (2 * (z % 2) + y % 2) * pair;
        for (Index x = 0; x < coarse.width; ++x, fine += pair) copy(fine, first + x * channels, pair);
      }
  };
  const Index pair = channels >> (coarse.dimension - 1);
  if (pair == 2)
    rows(std::integral_constant<Index, 2>{});  // one field: a move, in place of a call
  else
    rows(pair);
}

inline void to_patches(Grid coarse, int channels, const float* in, float* out) {
  each_patch_row(coarse, channels, [=](Index fine, Index patch, Index count) INLINE_LAMBDA {
    std::memcpy(out + patch, in + fine, count * sizeof(float));
  });
}

inline void from_patches(Grid coarse, int channels, const float* in, float* out) {
  each_patch_row(coarse, channels, [=](Index fine, Index patch, Index count) INLINE_LAMBDA {
    std::memcpy(out + fine, in + patch, count * sizeof(float));
  });
}

template <class Read>
ALWAYS_INLINE void upsample_row(Index width, Read read, Vec* out) {
  Vec previous = read(0);
  out[0] = previous;
  for (Index x = 1; x < width; ++x) {
    const Vec next = read(x);
    const Vec change = next - previous;
    out[2 * x - 1] = previous + 0.25f * change;
    out[2 * x] = next - 0.25f * change;
    previous = next;
  }
  out[2 * width - 1] = previous;
}

template <class Read>
ALWAYS_INLINE void upsample_row_adjoint(Index width, Read read, Vec* out) {
  Vec carried = read(0);
  for (Index x = 1; x < width; ++x) {
    const Vec odd = read(2 * x - 1);
    const Vec even = read(2 * x);
    const Vec change = even - odd;
    out[x - 1] = carried + odd + 0.25f * change;
    carried = even - 0.25f * change;
  }
  out[width - 1] = carried + read(2 * width - 1);
}

// Calls visit(a fine place, a coarse one, the weight between them) all over a grid that is 3D or has a periodic side.
template <class Visit>
ALWAYS_INLINE void each_weight(Grid coarse, int channels, Visit visit) {
  const auto further = [](int fine, int size, bool wraps) {
    const int place = fine / 2 + (fine % 2 ? 1 : -1);
    return !wraps ? std::clamp(place, 0, size - 1) : place < 0 ? size - 1 : place == size ? 0 : place;
  };
  const Grid fine = coarse.doubled();
  for (Index block = 0, place = 0; block < blocks_of(channels); ++block)
    for (int z = 0; z < fine.depth; ++z)
      for (int y = 0; y < fine.height; ++y, place += fine.width) {
        const auto blend = [&](int slice, float share) INLINE_LAMBDA {
          const Index top = (block * coarse.depth + slice) * coarse.height;
          const Index near = (top + y / 2) * coarse.width;
          const Index far = (top + further(y, coarse.height, coarse.wraps_y())) * coarse.width;
          for (int x = 0; x < fine.width; ++x) {
            const int beside = further(x, coarse.width, coarse.wraps_x());
            visit(place + x, near + x / 2, share * 9 / 16);
            visit(place + x, near + beside, share * 3 / 16);
            visit(place + x, far + x / 2, share * 3 / 16);
            visit(place + x, far + beside, share / 16);
          }
        };
        blend(z / 2, coarse.dimension == 3 ? 0.75f : 1.f);
        if (coarse.dimension == 3) blend(further(z, coarse.depth, coarse.wraps_z()), 0.25f);
      }
}

inline void upsample(Grid coarse, int channels, const Vec* in, Vec* out) {
  if (coarse.periodic || coarse.dimension == 3) {
    std::fill_n(out, coarse.doubled().vectors(channels), Vec{});
    return each_weight(coarse, channels, [=](Index to, Index from, float w) INLINE_LAMBDA { out[to] += w * in[from]; });
  }
  const Grid fine = coarse.doubled();
  for (int block = 0; block < blocks_of(channels); ++block, in += coarse.size())
    for (int y = 0; y < fine.height; ++y, out += fine.width) {
      const Vec* near = in + Index{y / 2} * coarse.width;
      const Vec* far = in + Index{std::clamp(y / 2 + (y % 2 ? 1 : -1), 0, coarse.height - 1)} * coarse.width;
      if (near == far)
        upsample_row(coarse.width, [&](Index x) { return near[x]; }, out);
      else
        upsample_row(coarse.width, [&](Index x) { return 0.75f * near[x] + 0.25f * far[x]; }, out);
    }
}

inline void upsample_adjoint(Grid coarse, int channels, const Vec* in, Vec* out) {
  if (coarse.periodic || coarse.dimension == 3) {
    std::fill_n(out, coarse.vectors(channels), Vec{});
    return each_weight(coarse, channels, [=](Index from, Index to, float w) INLINE_LAMBDA { out[to] += w * in[from]; });
  }
  const Grid fine = coarse.doubled();
  for (int block = 0; block < blocks_of(channels); ++block, in += fine.size())
    for (int y = 0; y < coarse.height; ++y, out += coarse.width) {
      const auto row = [&](int offset) {
        return in + Index{std::clamp(2 * y + offset, 0, fine.height - 1)} * fine.width;
      };
      const Vec* above = row(-1);
      const Vec* upper = row(0);
      const Vec* lower = row(1);
      const Vec* below = row(2);
      const auto blend = [&](Index x) { return 0.75f * (upper[x] + lower[x]) + 0.25f * (above[x] + below[x]); };
      if (coarse.dimension == 1)
        upsample_row_adjoint(coarse.width, [&](Index x) { return in[x]; }, out);
      else
        upsample_row_adjoint(coarse.width, blend, out);
    }
}

}  // namespace

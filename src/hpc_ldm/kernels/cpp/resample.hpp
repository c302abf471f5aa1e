// Halving by averaging and doubling by linear interpolation (cell-centred, edges held), with their adjoints.
#pragma once

#include "image.hpp"

namespace {

// In each of these, `coarse` is the smaller of the two grids.
inline void halve(Grid coarse, int channels, const Vec* in, Vec* out) {
  const Index rows = Index{blocks_of(channels)} * coarse.height;
  const Index width = coarse.width, below = coarse.dimension == 2 ? 2 * width : 0;
  for (Index row = 0; row < rows; ++row, in += 2 * width + below, out += width)
    for (Index x = 0; x < width; ++x) {
      const Vec pair = in[2 * x] + in[2 * x + 1];
      out[x] = below ? 0.25f * (pair + (in[below + 2 * x] + in[below + 2 * x + 1])) : 0.5f * pair;
    }
}

inline void halve_adjoint(Grid coarse, int channels, const Vec* in, Vec* out) {
  const Index rows = Index{blocks_of(channels)} * coarse.height;
  const Index width = coarse.width, below = coarse.dimension == 2 ? 2 * width : 0;
  for (Index row = 0; row < rows; ++row, in += width, out += 2 * width + below)
    for (Index x = 0; x < width; ++x) {
      const Vec share = (below ? 0.25f : 0.5f) * in[x];
      out[2 * x] = out[2 * x + 1] = out[below + 2 * x] = out[below + 2 * x + 1] = share;
    }
}

template <class Source>
ALWAYS_INLINE void double_row(Index width, Source source, Vec* out) {
  Vec previous = source(0);
  out[0] = previous;
  for (Index x = 1; x < width; ++x) {
    const Vec next = source(x), change = next - previous;
    out[2 * x - 1] = previous + 0.25f * change;
    out[2 * x] = next - 0.25f * change;
    previous = next;
  }
  out[2 * width - 1] = previous;
}

template <class Source>
ALWAYS_INLINE void double_row_adjoint(Index width, Source source, Vec* out) {
  Vec carried = source(0);
  for (Index x = 1; x < width; ++x) {
    const Vec odd = source(2 * x - 1), even = source(2 * x), change = even - odd;
    out[x - 1] = carried + odd + 0.25f * change;
    carried = even - 0.25f * change;
  }
  out[width - 1] = carried + source(2 * width - 1);
}

inline void enlarge(Grid coarse, int channels, const Vec* in, Vec* out) {
  const Grid fine = coarse.doubled();
  for (int block = 0; block < blocks_of(channels); ++block, in += coarse.size())
    for (int y = 0; y < fine.height; ++y, out += fine.width) {
      const Vec* near = in + Index{y / 2} * coarse.width;
      const Vec* far = in + Index{std::clamp(y / 2 + (y % 2 ? 1 : -1), 0, coarse.height - 1)} * coarse.width;
      if (near == far) double_row(coarse.width, [&](Index x) { return near[x]; }, out);
      else double_row(coarse.width, [&](Index x) { return 0.75f * near[x] + 0.25f * far[x]; }, out);
    }
}

inline void enlarge_adjoint(Grid coarse, int channels, const Vec* in, Vec* out) {
  const Grid fine = coarse.doubled();
  for (int block = 0; block < blocks_of(channels); ++block, in += fine.size())
    for (int y = 0; y < coarse.height; ++y, out += coarse.width) {
      const auto row = [&](int offset) { return in + Index{std::clamp(2 * y + offset, 0, fine.height - 1)} * fine.width; };
      const Vec *above = row(-1), *upper = row(0), *lower = row(1), *below = row(2);
      const auto blend = [&](Index x) { return 0.75f * (upper[x] + lower[x]) + 0.25f * (above[x] + below[x]); };
      if (coarse.dimension == 1) double_row_adjoint(coarse.width, [&](Index x) { return in[x]; }, out);
      else double_row_adjoint(coarse.width, blend, out);
    }
}

}  // namespace

// A 3D convolution as a 2D one of each slice, whose input has the channels of three neighbouring slices.
#pragma once

#include "filter.hpp"

namespace {

// Copies between a 3D image and 2D ones.
struct Slices {
  Grid grid;

  explicit operator bool() const { return grid.dimension == 3; }
  Index size() const { return grid.slice().size(); }

  // The slices before z, at z and after it become one image of three times the channels.
  void stack(const Vec* in, int channels, int z, Vec* out) const {
    const Index size = this->size();
    const bool has_whole_blocks = channels % kLanes == 0;
    if (!has_whole_blocks) std::fill_n(out, size * blocks_of(3 * channels), Vec{});
    for (int tap = 0; tap < 3; ++tap) {
      const int from = grid.wraps_z() ? (z + tap - 1 + grid.depth) % grid.depth : z + tap - 1;
      const bool is_inside = from >= 0 && from < grid.depth;
      if (has_whole_blocks) {
        Vec* const target = out + tap * size * blocks_of(channels);
        is_inside ? take(in, channels, from, target) : void(std::fill_n(target, size * blocks_of(channels), Vec{}));
        continue;
      }
      for (int channel = 0; channel < channels && is_inside; ++channel) {
        const int stacked = tap * channels + channel;
        const float* source = floats(in + channel / kLanes * grid.size() + from * size) + channel % kLanes;
        float* target = floats(out + stacked / kLanes * size) + stacked % kLanes;
        for (Index p = 0; p < size; ++p) target[p * kLanes] = source[p * kLanes];
      }
    }
  }

  void take(const Vec* in, int channels, int z, Vec* out) const {
    for (int block = 0; block < blocks_of(channels); ++block)
      std::copy_n(in + block * grid.size() + z * size(), size(), out + block * size());
  }

  // `addend` may be null, or `out`.
  void put(const Vec* in, int channels, int z, const Vec* addend, Vec* out) const {
    const Index size = this->size();
    for (Index block = 0; block < blocks_of(channels); ++block, in += size)
      for (Index p = 0, at = block * grid.size() + z * size; p < size; ++p, ++at)
        out[at] = addend ? in[p] + addend[at] : in[p];
  }
};

// Calls visit(a place among PyTorch's float[output][input][tap][row][column], its place in a stacked filter).
// With `transposes`, that is the filter which carries gradients back.
template <class Visit>
void each_stacked_weight(FilterShape stacked, bool transposes, Visit visit) {
  const Index outputs = stacked.outputs;
  const Index inputs = stacked.inputs / 3;
  for (Index output = 0, own = 0; output < outputs; ++output)
    for (Index input = 0; input < inputs; ++input)
      for (Index tap = 0; tap < 3; ++tap)
        for (Index i = 0; i < 9; ++i, ++own)
          visit(own, transposes ? ((3 * input + 2 - tap) * outputs + output) * 9 + 8 - i
                                : ((3 * output + tap) * inputs + input) * 9 + i);
}

inline std::vector<float> stacked_weights(FilterShape stacked, bool transposes, const float* weights) {
  std::vector<float> result(stacked.weights());
  each_stacked_weight(stacked, transposes, [&](Index own, Index place) { result[place] = weights[own]; });
  return result;
}

}  // namespace

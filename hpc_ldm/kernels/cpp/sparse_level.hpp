// One level of a decoder at a few points: the upsampling and the residual block, through tables of neighbours.
// kernels/reference.py is the definition.
#pragma once

#include <algorithm>
#include <vector>

#include "activation.hpp"

namespace {

// For each point, the places of some others in a list.
struct PointTable {
  const std::int64_t* places;
  Index points;
  Index entries;

  Index at(Index point, Index entry) const { return places[point * entries + entry]; }
  Index centre(Index point) const { return at(point, entries / 2); }
};

// The tables of a level, and its weights in whole vectors.
struct SparsePlan {
  // Each convolution has the weights [tap][input][output], and then its bias.
  SparsePlan(int channels, PointTable corners, const float* shares, PointTable inner, PointTable outer,
             const float* weights, CoderActivation activation)
      : channels(channels),
        blocks(blocks_of(channels)),
        corners(corners),
        shares(shares),
        inner(inner),
        outer(outer),
        activation(activation) {
    for (Index row = 0; row < 2 * (inner.entries * channels + 1); ++row)
      for (int first = 0; first < channels; first += kLanes)
        packed.push_back(load(weights + row * channels + first, channels - first));
  }

  int channels;
  int blocks;
  PointTable corners;
  const float* shares;
  PointTable inner;
  PointTable outer;
  CoderActivation activation;
  std::vector<Vec> packed;
};

// One thread's images, each [point][block]. Those that a convolution reads end with a point of zeros.
class SparseLevel {
 public:
  explicit SparseLevel(const SparsePlan& plan)
      : plan_(plan),
        upsampled_((plan.corners.points + 1) * plan.blocks),
        activated_(upsampled_.size()),
        inner_((plan.inner.points + 1) * plan.blocks),
        outer_(plan.outer.points * plan.blocks) {}

  void run(const float* coarse, float* out) {
    const int channels = plan_.channels;
    const int blocks = plan_.blocks;
    upsample(coarse);
    plan_.activation.apply(upsampled_.data(), activated_.data(), plan_.corners.points * blocks);
    convolve(activated_.data(), plan_.inner, plan_.packed.data(), inner_.data());
    plan_.activation.apply(inner_.data(), inner_.data(), plan_.inner.points * blocks);
    convolve(inner_.data(), plan_.outer, plan_.packed.data() + plan_.packed.size() / 2, outer_.data());
    for (Index point = 0; point < plan_.outer.points; ++point) {
      const Vec* const skipped = &upsampled_[plan_.inner.centre(plan_.outer.centre(point)) * blocks];
      for (int block = 0; block < blocks; ++block)
        store(out + point * channels + block * kLanes, outer_[point * blocks + block] + skipped[block],
              channels - block * kLanes);
    }
  }

 private:
  void upsample(const float* coarse) {
    const PointTable& corners = plan_.corners;
    for (Index point = 0; point < corners.points; ++point)
      for (int block = 0; block < plan_.blocks; ++block) {
        Vec sum{};
        for (Index corner = 0; corner < corners.entries; ++corner)
          sum += plan_.shares[point * corners.entries + corner] *
                 load(coarse + corners.at(point, corner) * plan_.channels + block * kLanes,
                      plan_.channels - block * kLanes);
        upsampled_[point * plan_.blocks + block] = sum;
      }
  }

  void convolve(const Vec* in, const PointTable& table, const Vec* weights, Vec* out) const {
    int block = 0;
    for (; block + 2 <= plan_.blocks; block += 2) convolve_blocks<2, 6>(in, table, weights + block, out + block);
    if (block < plan_.blocks) convolve_blocks<1, 8>(in, table, weights + block, out + block);
  }

  // The sums of a tile of points stay in registers. A tile that passes the last point repeats it.
  template <int Blocks, int Points>
  NEVER_INLINE void convolve_blocks(const Vec* in, const PointTable& table, const Vec* weights, Vec* out) const {
    const int channels = plan_.channels;
    const int blocks = plan_.blocks;
    const Vec* const bias = weights + table.entries * channels * blocks;
    for (Index first = 0; first < table.points; first += Points) {
      Vec sums[Points][Blocks];
      UNROLLED_FOR (int p = 0; p < Points; ++p)
        UNROLLED_FOR (int b = 0; b < Blocks; ++b) sums[p][b] = bias[b];
      const Vec* row = weights;
      for (Index tap = 0; tap < table.entries; ++tap) {
        const float* values[Points];
        UNROLLED_FOR (int p = 0; p < Points; ++p)
          values[p] = floats(in + table.at(std::min(first + p, table.points - 1), tap) * blocks);
        ROLLED_FOR (Index channel = 0; channel < channels; ++channel, row += blocks)
          UNROLLED_FOR (int p = 0; p < Points; ++p)
            UNROLLED_FOR (int b = 0; b < Blocks; ++b) sums[p][b] += values[p][channel] * row[b];
      }
      UNROLLED_FOR (int p = 0; p < Points; ++p)
        UNROLLED_FOR (int b = 0; b < Blocks; ++b) out[std::min(first + p, table.points - 1) * blocks + b] = sums[p][b];
    }
  }

  const SparsePlan& plan_;
  std::vector<Vec> upsampled_;
  std::vector<Vec> activated_;
  std::vector<Vec> inner_;
  std::vector<Vec> outer_;
};

}  // namespace

// A convolution's place in the flat vector of weights, and what each pass keeps of it.
#pragma once

#include "contract.hpp"
#include "winograd_line.hpp"
#include "winograd_rows.hpp"

namespace {

// Hands out consecutive places in a flat array.
struct Cursor {
  Index used = 0;
  Index take(Index count) { return std::exchange(used, used + count); }
};

// A network's first layer expands a few channels and its last contracts to a few. Both have a bias.
struct Layer {
  enum Kind { kExpanding, kPlain, kBiased, kContracting };

  FilterShape shape;
  Grid grid;
  Kind kind;
  Index weights, bias;

  Layer(FilterShape shape, Grid grid, Kind kind, Cursor& cursor)
      : shape(shape), grid(grid), kind(kind), weights(cursor.take(shape.weights())), bias(cursor.take(bias_channels())) {}

  int bias_channels() const { return kind == kPlain ? 0 : shape.outputs; }

  // With few channels the transforms cost more than they save.
  bool suits_winograd() const {
    const bool is_inner = kind == kPlain || kind == kBiased;
    return is_inner && shape.columns == 3 && std::min(shape.inputs, shape.outputs) >= 8 &&
           (grid.dimension == 1 ? grid.width : grid.height) % 4 == 0;
  }
};

using Layers = std::vector<Layer>;

// What `Packed::apply` needs.
inline Index scratch_size(const Layers& layers) {
  Index size = 0;
  for (const Layer& layer : layers) {
    size = std::max(size, contract_scratch(layer.shape));
    if (!layer.suits_winograd()) continue;
    size = std::max(size, layer.grid.dimension == 1 ? line_scratch(layer.shape) : rows_scratch(layer.shape, layer.grid));
  }
  return size;
}

// A layer's weights, ready for one direction.
class Packed {
 public:
  static Packed forward(const Layer& layer, const float* weights) {
    Packed packed(layer, weights, layer.kind == Layer::kContracting);
    const int channels = layer.bias_channels(), length = channels + (layer.kind == Layer::kContracting ? kLanes : 0);
    packed.bias_.resize(blocks_of(length));
    for (int i = 0; i < length; ++i) floats(packed.bias_.data())[i] = weights[layer.bias + i % channels];
    return packed;
  }

  static Packed backward(const Layer& layer, const float* weights) {
    return {layer, weights, layer.kind != Layer::kExpanding};
  }

  void apply(const Vec* in, Vec* out, Vec* scratch, const Vec* addend = nullptr) const {
    const Convolution job{filter_, grid_, in, out, bias_.empty() ? nullptr : bias_.data(), addend};
    if (!winograd_) convolve(job);
    else if (grid_.dimension == 1) convolve_line<kLineTiles>(job, scratch);
    else if (is_one_tile(grid_)) convolve_square(job, scratch);
    else convolve_rows(job, scratch);
  }

  // Out of the network, at either end. The filter is then the adjoint of the one that is applied.
  void apply(const Vec* in, float* out, Vec* scratch) const {
    contract(filter_, grid_, in, out, bias_.empty() ? nullptr : floats(bias_.data()), scratch);
  }

 private:
  Grid grid_;
  bool winograd_;
  Filter filter_;
  Buffer bias_;

  Packed(const Layer& layer, const float* weights, bool adjoint)
      : grid_(layer.grid),
        winograd_(layer.suits_winograd()),
        filter_((adjoint ? Filter::adjoint_of : Filter::of)(layer.shape, weights + layer.weights)) {
    if (winograd_) filter_ = transform_filter(std::move(filter_));
  }
};

using PackedLayers = std::vector<Packed>;

inline PackedLayers pack(const Layers& layers, const float* weights, Packed (*direction)(const Layer&, const float*)) {
  PackedLayers packed;
  for (const Layer& layer : layers) packed.push_back(direction(layer, weights));
  return packed;
}

}  // namespace

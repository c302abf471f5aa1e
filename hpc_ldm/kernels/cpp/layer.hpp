// A convolution's place in the flat vector of weights, and what each pass keeps of it.
#pragma once

#include "contract.hpp"
#include "halo.hpp"
#include "winograd_line.hpp"
#include "winograd_rows.hpp"

namespace {

// Hands out consecutive places in a flat array.
struct Cursor {
  Index used = 0;
  Index take(Index count) { return std::exchange(used, used + count); }
};

// One convolution. A network's first expands a few channels and its last contracts to a few. Both have a bias.
struct Layer {
  enum Kind { kExpanding, kPlain, kBiased, kContracting };

  FilterShape shape;
  Halo halo;
  Grid grid;  // with the halo
  Kind kind;
  Index weights;
  Index bias;

  Layer(FilterShape shape, Grid grid, Kind kind, Cursor& cursor)
      : shape(shape),
        halo(grid, shape.columns == 3),
        grid(halo.outer),
        kind(kind),
        weights(cursor.take(shape.weights())),
        bias(cursor.take(bias_channels())) {}

  // Room for a periodic layer's input or output.
  Index haloed_image() const { return halo ? grid.vectors(std::max(shape.inputs, shape.outputs)) : 0; }

  int bias_channels() const { return kind == kPlain ? 0 : shape.outputs; }

  // With few channels the transforms cost more than they save.
  bool suits_winograd() const {
    const bool is_inner = kind == kPlain || kind == kBiased;
    return is_inner && shape.columns == 3 && std::min(shape.inputs, shape.outputs) >= 8 &&
           (grid.dimension == 1 ? grid.width : grid.height) % 4 == 0;
  }
};

using Layers = std::vector<Layer>;

// Counts the vectors of scratch memory that `Packed::apply` needs.
inline Index scratch_size(const Layers& layers) {
  Index size = 0;
  Index image = 0;
  for (const Layer& layer : layers) {
    image = std::max(image, layer.haloed_image());
    size = std::max(size, contract_scratch(layer.shape));
    if (!layer.suits_winograd()) continue;
    size = std::max(
        size, line_scratch(layer.shape) + (layer.grid.dimension == 2 ? band_scratch(layer.shape, layer.grid) : 0));
  }
  return 2 * image + size;
}

// A layer's weights, ready for one direction.
class Packed {
 public:
  static Packed forward(const Layer& layer, const float* weights) {
    Packed packed(layer, weights, layer.kind == Layer::kContracting);
    const int channels = layer.bias_channels();
    const int length = channels + (layer.kind == Layer::kContracting ? kLanes : 0);
    packed.bias_.resize(blocks_of(length));
    for (int i = 0; i < length; ++i) floats(packed.bias_.data())[i] = weights[layer.bias + i % channels];
    return packed;
  }

  static Packed backward(const Layer& layer, const float* weights) {
    return {layer, weights, layer.kind != Layer::kExpanding};
  }

  void apply(const Vec* in, Vec* out, Vec* scratch, const Vec* addend = nullptr) const {
    if (!halo_) return apply_with_zeros(in, out, scratch, addend);
    halo_.wrap(in, filter_.inputs, scratch);
    apply_with_zeros(scratch, scratch + image_, scratch + 2 * image_, nullptr);
    halo_.crop(scratch + image_, filter_.outputs, addend, out);
  }

  // Writes out of the network, at either end. The filter is then the adjoint of the one that is applied.
  void apply(const Vec* in, float* out, Vec* scratch) const {
    const float* const bias = bias_.empty() ? nullptr : floats(bias_.data());
    if (!halo_) return contract(filter_, halo_.outer, in, out, bias, scratch);
    halo_.wrap(in, filter_.outputs, scratch);
    contract(filter_, halo_.outer, scratch, floats(scratch + image_), bias, scratch + 2 * image_);
    halo_.crop(floats(scratch + image_), filter_.inputs, out);
  }

 private:
  Halo halo_;
  Index image_;
  bool winograd_;
  Filter filter_;
  std::vector<Filter> plane_filters_;
  Buffer bias_;

  void apply_with_zeros(const Vec* in, Vec* out, Vec* scratch, const Vec* addend) const {
    const Convolution job{filter_, halo_.outer, in, out, bias_.empty() ? nullptr : bias_.data(), addend};
    if (!winograd_)
      convolve(job);
    else if (job.grid.dimension == 1)
      convolve_line<kLineTiles>(job, scratch);
    else if (is_one_tile(job.grid))
      convolve_square(job, scratch);
    else
      convolve_rows(job, plane_filters_, scratch);
  }

  Packed(const Layer& layer, const float* weights, bool adjoint)
      : halo_(layer.halo),
        image_(layer.haloed_image()),
        winograd_(layer.suits_winograd()),
        filter_((adjoint ? Filter::adjoint_of : Filter::of)(layer.shape, weights + layer.weights)) {
    if (winograd_) filter_ = transform_filter(std::move(filter_));
    if (winograd_ && layer.grid.dimension == 2 && !is_one_tile(layer.grid))
      plane_filters_ = plane_filters(filter_, layer.grid);
  }
};

using PackedLayers = std::vector<Packed>;

inline PackedLayers pack(const Layers& layers, const float* weights, Packed (*direction)(const Layer&, const float*)) {
  PackedLayers packed;
  for (const Layer& layer : layers) packed.push_back(direction(layer, weights));
  return packed;
}

}  // namespace

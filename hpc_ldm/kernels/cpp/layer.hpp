// A convolution's place in the flat vector of weights, and what each pass keeps of it.
#pragma once

#include "contract.hpp"
#include "halo.hpp"
#include "slices.hpp"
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
  Slices slices;
  Halo halo;
  Grid grid;  // with the halo, and in 1D or 2D
  Kind kind;
  Index weights;
  Index bias;

  Layer(FilterShape shape, Grid grid, Kind kind, Cursor& cursor)
      : shape(shape),
        slices{shape.columns == 3 ? grid : grid.flattened()},
        halo(slices.grid.slice(), shape.columns == 3),
        grid(halo.outer),
        kind(kind),
        weights(cursor.take(shape.weights())),
        bias(cursor.take(bias_channels())) {}

  // Room for a periodic layer's input or output.
  Index haloed_image() const { return halo ? grid.vectors(std::max(shape.inputs, shape.outputs)) : 0; }

  // These make room for a 3D layer's stacked input, and for a slice of its output.
  Index stacked_image() const { return slices ? halo.inner.vectors(shape.inputs) : 0; }
  Index sliced_image() const { return slices ? halo.inner.vectors(shape.outputs) : 0; }

  // The layer that carries gradients back through a 3D one.
  Layer transposed() const {
    Cursor cursor;
    const Kind opposite = kind == kExpanding ? kContracting : kind == kContracting ? kExpanding : kPlain;
    return {FilterShape::stencil(shape.inputs / 3, shape.outputs, slices.grid), slices.grid, opposite, cursor};
  }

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
inline Index scratch_size(const Layer& layer) {
  Index size = contract_scratch(layer.shape);
  if (layer.suits_winograd())
    size = std::max(
        size, line_scratch(layer.shape) + (layer.grid.dimension == 2 ? band_scratch(layer.shape, layer.grid) : 0));
  return layer.stacked_image() + layer.sliced_image() + 2 * layer.haloed_image() + size;
}

inline Index scratch_size(const Layers& layers) {
  Index size = 0;
  for (const Layer& layer : layers)
    size = std::max({size, scratch_size(layer), layer.slices ? scratch_size(layer.transposed()) : 0});
  return size;
}

// A layer's weights, ready for one direction.
class Packed {
 public:
  static Packed forward(const Layer& layer, const float* weights) {
    const float* const own = weights + layer.weights;
    Packed packed(layer, layer.slices ? stacked_weights(layer.shape, false, own).data() : own,
                  layer.kind == Layer::kContracting);
    const int channels = layer.bias_channels();
    const int length = channels + (layer.kind == Layer::kContracting ? kLanes : 0);
    packed.bias_.resize(blocks_of(length));
    for (int i = 0; i < length; ++i) floats(packed.bias_.data())[i] = weights[layer.bias + i % channels];
    return packed;
  }

  static Packed backward(const Layer& layer, const float* weights) {
    const float* const own = weights + layer.weights;
    if (!layer.slices) return {layer, own, layer.kind != Layer::kExpanding};
    return {layer.transposed(), stacked_weights(layer.shape, true, own).data(), layer.kind == Layer::kExpanding};
  }

  void apply(const Vec* in, Vec* out, Vec* scratch, const Vec* addend = nullptr) const {
    if (!slices_) return apply_in_plane(in, out, scratch, addend);
    Vec* const slice = scratch + stacked_;
    for (int z = 0; z < slices_.grid.depth; ++z) {
      slices_.stack(in, filter_.inputs / 3, z, scratch);
      apply_in_plane(scratch, slice, slice + sliced_, nullptr);
      slices_.put(slice, filter_.outputs, z, addend, out);
    }
  }

  // Writes out of the network, at either end. The filter is then the adjoint of the one that is applied.
  void apply(const Vec* in, float* out, Vec* scratch) const {
    if (!slices_) return apply_in_plane(in, out, scratch);
    for (int z = 0; z < slices_.grid.depth; ++z) {
      slices_.stack(in, filter_.outputs / 3, z, scratch);
      apply_in_plane(scratch, out + z * slices_.size() * filter_.inputs, scratch + stacked_);
    }
  }

 private:
  Slices slices_;
  Halo halo_;
  Index stacked_;
  Index sliced_;
  Index image_;
  bool winograd_;
  Filter filter_;
  std::vector<Filter> plane_filters_;
  Buffer bias_;

  void apply_in_plane(const Vec* in, Vec* out, Vec* scratch, const Vec* addend) const {
    if (!halo_) return apply_with_zeros(in, out, scratch, addend);
    halo_.wrap(in, filter_.inputs, scratch);
    apply_with_zeros(scratch, scratch + image_, scratch + 2 * image_, nullptr);
    halo_.crop(scratch + image_, filter_.outputs, addend, out);
  }

  void apply_in_plane(const Vec* in, float* out, Vec* scratch) const {
    const float* const bias = bias_.empty() ? nullptr : floats(bias_.data());
    if (!halo_) return contract(filter_, halo_.outer, in, out, bias, scratch);
    halo_.wrap(in, filter_.outputs, scratch);
    contract(filter_, halo_.outer, scratch, floats(scratch + image_), bias, scratch + 2 * image_);
    halo_.crop(floats(scratch + image_), filter_.inputs, out);
  }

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

  // `weights` are this layer's own.
  Packed(const Layer& layer, const float* weights, bool adjoint)
      : slices_(layer.slices),
        halo_(layer.halo),
        stacked_(layer.stacked_image()),
        sliced_(layer.sliced_image()),
        image_(layer.haloed_image()),
        winograd_(layer.suits_winograd()),
        filter_((adjoint ? Filter::adjoint_of : Filter::of)(layer.shape, weights)) {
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

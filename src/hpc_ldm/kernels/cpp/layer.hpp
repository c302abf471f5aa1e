// A convolution's place in the flat vector of weights, and what each pass keeps of it.
#pragma once

#include "contract.hpp"
#include "correlate.hpp"

namespace {

// Hands out consecutive places in a flat array.
struct Cursor {
  Index used = 0;
  Index take(Index count) { return std::exchange(used, used + count); }
};

struct Layer {
  enum Kind { kPlain, kBiased, kContracting };  // a contracting layer has a bias too

  FilterShape shape{};
  Kind kind = kPlain;
  Index weights = 0, bias = 0;

  Layer() = default;
  Layer(FilterShape shape, Kind kind, Cursor& cursor)
      : shape(shape),
        kind(kind),
        weights(cursor.take(shape.weights())),
        bias(cursor.take(kind == kPlain ? 0 : shape.outputs)) {}

  int bias_channels() const { return kind == kPlain ? 0 : shape.outputs; }
};

// A filter and its bias, or their gradients.
struct Packed {
  Filter filter;
  Buffer bias;

  Packed() = default;
  Packed(const Layer& layer, Filter filter) : filter(std::move(filter)), bias(blocks_of(layer.bias_channels())) {}

  // `contract` takes the adjoint of the filter that it applies.
  static Packed forward(const Layer& layer, const float* weights) {
    const auto pack = layer.kind == Layer::kContracting ? Filter::adjoint_of : Filter::of;
    Packed packed(layer, pack(layer.shape, weights + layer.weights));
    std::copy_n(weights + layer.bias, layer.bias_channels(), floats(packed.bias.data()));
    return packed;
  }

  static Packed zero_gradient(const Layer& layer) {
    return {layer, Filter(layer.kind == Layer::kContracting ? layer.shape.adjoint() : layer.shape)};
  }

  void operator+=(const Packed& other) {
    filter += other.filter;
    for (std::size_t i = 0; i < bias.size(); ++i) bias[i] += other.bias[i];
  }

  void unpack(const Layer& layer, float* weights) {
    if (layer.kind == Layer::kContracting) filter.unpack<true>(weights + layer.weights);
    else filter.unpack(weights + layer.weights);
    std::copy_n(floats(bias.data()), layer.bias_channels(), weights + layer.bias);
  }
};

using Layers = std::vector<Layer>;
using PackedLayers = std::vector<Packed>;

inline PackedLayers pack_forward(const Layers& layers, const float* weights) {
  PackedLayers packed;
  for (const Layer& layer : layers) packed.push_back(Packed::forward(layer, weights));
  return packed;
}

// The first layer of a network is thin on its input side, so gradients leave it through `contract`.
inline std::vector<Filter> pack_backward(const Layers& layers, const float* weights) {
  std::vector<Filter> filters;
  for (const Layer& layer : layers)
    filters.push_back((filters.empty() ? Filter::of : Filter::adjoint_of)(layer.shape, weights + layer.weights));
  return filters;
}

inline PackedLayers zero_gradients(const Layers& layers) {
  PackedLayers packed;
  for (const Layer& layer : layers) packed.push_back(Packed::zero_gradient(layer));
  return packed;
}

// Sums the workers' gradients in a fixed order, so that a run repeats bit for bit.
template <class Worker>
void gather_gradients(const Layers& layers, std::vector<Worker>& workers, float* weights) {
  for (std::size_t i = 0; i < layers.size(); ++i) {
    Packed& total = workers[0].gradients[i];
    for (std::size_t worker = 1; worker < workers.size(); ++worker) total += workers[worker].gradients[i];
    total.unpack(layers[i], weights);
  }
}

}  // namespace

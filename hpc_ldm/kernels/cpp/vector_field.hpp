// The latent vector field f(z) and its vector-Jacobian product. kernels/reference.py is the definition.
#pragma once

#include "activation.hpp"
#include "gradient.hpp"

namespace {

// The vector field's four convolutions, and their places among the weights.
struct VectorFieldPlan {
  enum { kIn, kFirst, kSecond, kOut };

  Grid grid;
  int latent;
  int hidden;
  Layers layers;
  Cursor weights;

  VectorFieldPlan(Grid grid, int latent, int hidden) : grid(grid), latent(latent), hidden(hidden) {
    add(hidden, latent, Layer::kExpanding);
    add(hidden, hidden, Layer::kPlain);
    add(hidden, hidden, Layer::kPlain);
    add(latent, hidden, Layer::kContracting);
  }

  Index state_size() const { return grid.size() * latent; }
  Index image() const { return grid.vectors(hidden); }
  // A record holds both modulated convolutions' raw outputs. The activations are cheaper to compute
  // again than to fetch from memory.
  Index record() const { return 2 * image(); }
  Index modulation_size() const { return 4 * Index{hidden}; }  // [layer][scale, shift][channel]

 private:
  void add(int outputs, int inputs, Layer::Kind kind) {
    layers.emplace_back(FilterShape::stencil(outputs, inputs, grid), grid, kind, weights);
  }
};

inline void first_activation(const VectorFieldPlan& plan, const Packed& layer, const float* state, Vec* thin, Vec* out,
                             Vec* scratch) {
  spread(state, plan.latent, plan.grid, thin);
  layer.apply(thin, out, scratch);
  activate_image<Tanh>(out, out, plan.image());
}

inline void modulated_activation(const VectorFieldPlan& plan, const float* modulation, const Vec* raw, Vec* out) {
  const Index size = plan.grid.size();
  for (int channel = 0; channel < plan.hidden; channel += kLanes, raw += size, out += size) {
    const Vec scale = load(modulation + channel, plan.hidden - channel);
    const Vec shift = load(modulation + plan.hidden + channel, plan.hidden - channel);
    activate<Tanh>([=](Index p) { return scale * raw[p] + shift; }, out, size);
  }
}

// Evaluates the vector field, in one thread's scratch memory.
class VectorField {
 public:
  VectorField(const VectorFieldPlan& plan, const PackedLayers& layers)
      : plan_(plan),
        layers_(layers),
        thin_(plan.grid.vectors(plan.latent)),
        hidden_(plan.image()),
        raw_(plan.image()),
        scratch_(scratch_size(plan.layers)) {}

  // `record` is null when no backward pass will follow.
  void evaluate(const float* state, const float* modulation, float* slope, Vec* record) {
    prefetch(modulation, plan_.modulation_size());
    first_activation(plan_, layers_[VectorFieldPlan::kIn], state, thin_.data(), hidden_.data(), scratch_.data());
    for (int i = 0; i < 2; ++i) {
      Vec* raw = record ? record + i * plan_.image() : raw_.data();
      if (record) prefetch(raw, plan_.image());
      layers_[VectorFieldPlan::kFirst + i].apply(hidden_.data(), raw, scratch_.data());
      modulated_activation(plan_, modulation + 2 * i * plan_.hidden, raw, hidden_.data());
    }
    layers_[VectorFieldPlan::kOut].apply(hidden_.data(), slope, scratch_.data());
  }

 private:
  const VectorFieldPlan& plan_;
  const PackedLayers& layers_;
  Buffer thin_;
  Buffer hidden_;
  Buffer raw_;
  Buffer scratch_;
};

// Pulls a slope's gradient back through the vector field.
class VectorFieldAdjoint {
 public:
  VectorFieldAdjoint(const VectorFieldPlan& plan, const Packed& first_layer, const PackedLayers& adjoints)
      : plan_(plan),
        first_layer_(first_layer),
        adjoints_(adjoints),
        thin_(plan.grid.vectors(plan.latent)),
        activation_(plan.image()),
        gradient_(plan.image()),
        spare_(plan.image()),
        scratch_(scratch_size(plan.layers)) {}

  // Writes the state's gradient, and adds to the modulation's and the weights'.
  void pull_back(const float* state, const float* modulation, const Vec* record, const float* slope_gradient,
                 float* state_gradient, float* modulation_gradient, Gradients& gradients) {
    const Index image = plan_.image();
    const Index pair = 2 * plan_.hidden;
    Vec* const activation = activation_.data();
    Vec* gradient = gradient_.data();
    Vec* spare = spare_.data();
    const Vec* out_gradient = thin_.data();
    spread(slope_gradient, plan_.latent, plan_.grid, thin_.data());
    for (int i = 1; i >= -1; --i) {  // the modulated layer before the convolution, or -1 for the first layer
      if (i >= 0)
        modulated_activation(plan_, modulation + i * pair, record + i * image, activation);
      else
        first_activation(plan_, first_layer_, state, thin_.data(), activation, scratch_.data());
      gradients[i + 2].accumulate(activation, out_gradient);
      adjoints_[i + 2].apply(out_gradient, gradient, scratch_.data());
      if (i >= 0)
        through_modulation(modulation + i * pair, record + i * image, activation, gradient,
                           modulation_gradient + i * pair);
      out_gradient = gradient;
      std::swap(gradient, spare);
    }
    for (Index i = 0; i < image; ++i) spare[i] *= Tanh::slope(activation[i]);
    gradients[VectorFieldPlan::kIn].accumulate(thin_.data(), spare);
    adjoints_[VectorFieldPlan::kIn].apply(spare, state_gradient, scratch_.data());
  }

 private:
  const VectorFieldPlan& plan_;
  const Packed& first_layer_;
  const PackedLayers& adjoints_;
  Buffer thin_;
  Buffer activation_;
  Buffer gradient_;
  Buffer spare_;
  Buffer scratch_;

  void through_modulation(const float* modulation, const Vec* raw, const Vec* activation, Vec* gradient,
                          float* modulation_gradient) const {
    const Index size = plan_.grid.size();
    for (int channel = 0; channel < plan_.hidden;
         channel += kLanes, raw += size, activation += size, gradient += size) {
      const int lanes = plan_.hidden - channel;
      float* scale_target = modulation_gradient + channel;
      float* shift_target = scale_target + plan_.hidden;
      const Vec scale = load(modulation + channel, lanes);
      Vec scale_gradient{}, shift_gradient{};
      for (Index p = 0; p < size; ++p) {
        const Vec inner = gradient[p] * Tanh::slope(activation[p]);
        scale_gradient += inner * raw[p];
        shift_gradient += inner;
        gradient[p] = inner * scale;
      }
      store(scale_target, load(scale_target, lanes) + scale_gradient, lanes);
      store(shift_target, load(shift_target, lanes) + shift_gradient, lanes);
    }
  }
};

}  // namespace

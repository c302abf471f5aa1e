// The latent field f(z) and its vector-Jacobian product. kernels/reference.py is the definition.
#pragma once

#include "activation.hpp"
#include "layer.hpp"

namespace {

struct FieldPlan {
  enum { kIn, kFirst, kSecond, kOut };

  Grid grid;
  int latent, hidden;
  Layers layers;
  Cursor weights;

  FieldPlan(Grid grid, int latent, int hidden) : grid(grid), latent(latent), hidden(hidden) {
    layers.emplace_back(FilterShape::stencil(hidden, latent, grid), Layer::kBiased, weights);
    for (int i = 0; i < 2; ++i) layers.emplace_back(FilterShape::stencil(hidden, hidden, grid), Layer::kPlain, weights);
    layers.emplace_back(FilterShape::stencil(latent, hidden, grid), Layer::kContracting, weights);
  }

  Index state_size() const { return grid.size() * latent; }
  Index image() const { return grid.vectors(hidden); }
  // A record holds both modulated convolutions' raw outputs. The activations are cheaper to compute
  // again than to fetch from memory.
  Index record() const { return 2 * image(); }
  Index modulation_size() const { return 4 * Index{hidden}; }  // [layer][scale, shift][channel]
};

inline void first_activation(const FieldPlan& plan, const Packed& layer, const float* state, Vec* thin, Vec* out) {
  spread(state, plan.latent, plan.grid, thin);
  convolve(layer.filter, plan.grid, thin, out, layer.bias.data());
  activate_image<Tanh>(out, out, plan.image());
}

inline void modulated_activation(const FieldPlan& plan, const float* modulation, const Vec* raw, Vec* out) {
  const Index size = plan.grid.size();
  for (int channel = 0; channel < plan.hidden; channel += kLanes, raw += size, out += size) {
    const Vec scale = load(modulation + channel, plan.hidden - channel);
    const Vec shift = load(modulation + plan.hidden + channel, plan.hidden - channel);
    activate<Tanh>([=](Index p) { return scale * raw[p] + shift; }, out, size);
  }
}

class Field {
 public:
  Field(const FieldPlan& plan, const PackedLayers& layers)
      : plan_(plan),
        layers_(layers),
        thin_(plan.grid.vectors(plan.latent)),
        hidden_(plan.image()),
        raw_(std::max(plan.image(), contract_scratch(plan.grid))) {}

  // `record` is null when no backward pass will follow.
  void evaluate(const float* state, const float* modulation, float* slope, Vec* record) {
    first_activation(plan_, layers_[FieldPlan::kIn], state, thin_.data(), hidden_.data());
    for (int i = 0; i < 2; ++i) {
      Vec* raw = record ? record + i * plan_.image() : raw_.data();
      if (record) prefetch(raw, plan_.image());
      convolve(layers_[FieldPlan::kFirst + i].filter, plan_.grid, hidden_.data(), raw);
      modulated_activation(plan_, modulation + 2 * i * plan_.hidden, raw, hidden_.data());
    }
    const Packed& out = layers_[FieldPlan::kOut];
    contract(out.filter, plan_.grid, hidden_.data(), slope, floats(out.bias.data()), raw_.data());
  }

 private:
  const FieldPlan& plan_;
  const PackedLayers& layers_;
  Buffer thin_, hidden_, raw_;
};

class FieldAdjoint {
 public:
  FieldAdjoint(const FieldPlan& plan, const Packed& first_layer, const std::vector<Filter>& adjoints)
      : plan_(plan), first_layer_(first_layer), adjoints_(adjoints), scratch_(contract_scratch(plan.grid)) {
    for (const Layer& layer : plan.layers) {
      inputs_.emplace_back(kPending * plan.grid.vectors(layer.shape.inputs));
      output_gradients_.emplace_back(kPending * plan.grid.vectors(layer.shape.outputs));
    }
  }

  // Writes the state's gradient, and adds to the modulation's. The weights' are complete after `flush`.
  void pull_back(const float* state, const float* modulation, const Vec* record, const float* slope_gradient,
                 float* state_gradient, float* modulation_gradient, PackedLayers& gradients) {
    const Grid grid = plan_.grid;
    const Index image = plan_.image(), pair = 2 * plan_.hidden;
    Vec *input[4], *gradient[4];
    for (int i = 0; i < 4; ++i) {
      input[i] = inputs_[i].data() + pending_ * inputs_[i].size() / kPending;
      gradient[i] = output_gradients_[i].data() + pending_ * output_gradients_[i].size() / kPending;
    }
    first_activation(plan_, first_layer_, state, input[0], input[1]);
    for (int i = 0; i < 2; ++i) modulated_activation(plan_, modulation + i * pair, record + i * image, input[i + 2]);

    spread(slope_gradient, plan_.latent, grid, gradient[3]);
    add_channel_sums(slope_gradient, plan_.latent, grid, floats(gradients[FieldPlan::kOut].bias.data()));
    for (int i = 1; i >= 0; --i) {
      convolve(adjoints_[i + 2], grid, gradient[i + 2], gradient[i + 1]);
      through_modulation(modulation + i * pair, record + i * image, input[i + 2], gradient[i + 1],
                         modulation_gradient + i * pair);
    }
    convolve(adjoints_[1], grid, gradient[1], gradient[0]);
    for (Index i = 0; i < image; ++i) gradient[0][i] *= Tanh::slope(input[1][i]);
    add_block_sums(gradient[0], plan_.hidden, grid, gradients[FieldPlan::kIn].bias.data());
    contract(adjoints_[0], grid, gradient[0], state_gradient, nullptr, scratch_.data());
    if (++pending_ == kPending) flush(gradients);
  }

  void flush(PackedLayers& gradients) {
    for (int i = 0; i < FieldPlan::kOut; ++i)
      correlate(gradients[i].filter, plan_.grid, inputs_[i].data(), output_gradients_[i].data(), pending_);
    // The last gradient is kept as its adjoint, which swaps the two roles.
    correlate(gradients[3].filter, plan_.grid, output_gradients_[3].data(), inputs_[3].data(), pending_);
    pending_ = 0;
  }

 private:
  static constexpr int kPending = 8;  // evaluations whose images one weight-gradient tile finds in L1

  const FieldPlan& plan_;
  const Packed& first_layer_;
  const std::vector<Filter>& adjoints_;
  std::vector<Buffer> inputs_, output_gradients_;
  Buffer scratch_;
  int pending_ = 0;

  void through_modulation(const float* modulation, const Vec* raw, const Vec* activation, Vec* gradient,
                          float* modulation_gradient) const {
    const Index size = plan_.grid.size();
    for (int channel = 0; channel < plan_.hidden; channel += kLanes, raw += size, activation += size, gradient += size) {
      const int lanes = plan_.hidden - channel;
      float *scale_target = modulation_gradient + channel, *shift_target = scale_target + plan_.hidden;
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

// The gradient of a layer's weights, summed over the images that one worker sees.
#pragma once

#include <optional>

#include "layer.hpp"
#include "parallel.hpp"

namespace {

// One layer's weight gradient. A contracting layer's is kept as its adjoint, so that its vectors are full.
class Gradient {
 public:
  explicit Gradient(const Layer& layer)
      : layer_(layer),
        bias_(blocks_of(layer.bias_channels())),
        stacked_(layer.stacked_image()),
        sliced_(layer.sliced_image()),
        wrapped_(layer.haloed_image()),
        embedded_(wrapped_) {
    const FilterShape shape = layer.shape;
    filter_ = Filter(contracts() ? shape.adjoint() : layer.suits_winograd() ? transformed(shape) : shape);
    if (layer.suits_winograd() && layer.grid.dimension == 1)
      line_.emplace(shape);
    else if (layer.suits_winograd())
      rows_.emplace(shape, layer.grid);
  }

  void accumulate(const Vec* in, const Vec* out_gradient) {
    if (!layer_.slices) return accumulate_in_plane(in, out_gradient);
    for (int z = 0; z < layer_.slices.grid.depth; ++z) {
      layer_.slices.stack(in, layer_.shape.inputs / 3, z, stacked_.data());
      layer_.slices.take(out_gradient, layer_.shape.outputs, z, sliced_.data());
      accumulate_in_plane(stacked_.data(), sliced_.data());
    }
  }

  // Call it after the last `accumulate`, and before anything below.
  void flush() {
    if (line_) line_->flush(filter_);
    if (rows_) rows_->flush(filter_);
  }

  void operator+=(const Gradient& other) {
    filter_ += other.filter_;
    for (std::size_t i = 0; i < bias_.size(); ++i) bias_[i] += other.bias_[i];
  }

  void unpack(float* weights) {
    float* const target = weights + layer_.weights;
    if (contracts())
      filter_.unpack<true>(target);
    else if (layer_.suits_winograd())
      transform_filter_adjoint(layer_.shape, filter_).unpack(target);
    else
      filter_.unpack(target);
    if (layer_.slices) {
      const std::vector<float> stacked(target, target + layer_.shape.weights());
      each_stacked_weight(layer_.shape, false, [&](Index own, Index place) { target[own] = stacked[place]; });
    }
    std::copy_n(floats(bias_.data()), layer_.bias_channels(), weights + layer_.bias);
  }

 private:
  const Layer& layer_;
  Filter filter_;
  Buffer bias_;
  Buffer stacked_;
  Buffer sliced_;
  Buffer wrapped_;
  Buffer embedded_;
  std::optional<LineQueue> line_;
  std::optional<PlaneGradients> rows_;

  bool contracts() const { return layer_.kind == Layer::kContracting; }

  void accumulate_in_plane(const Vec* in, const Vec* out_gradient) {
    if (layer_.halo) {
      layer_.halo.wrap(std::exchange(in, wrapped_.data()), layer_.shape.inputs, wrapped_.data());
      layer_.halo.embed(std::exchange(out_gradient, embedded_.data()), layer_.shape.outputs, embedded_.data());
    }
    add_block_sums(out_gradient, layer_.bias_channels(), layer_.grid, bias_.data());
    if (contracts()) std::swap(in, out_gradient);
    if (line_)
      line_->add({layer_.grid, in, out_gradient}, filter_);
    else if (rows_)
      rows_->add(in, out_gradient);
    else
      correlate({layer_.grid, in, out_gradient}, filter_);
  }
};

using Gradients = std::vector<Gradient>;

// Sums the workers' gradients in a fixed order, so that a run repeats bit for bit.
template <class Worker>
void gather_gradients(std::vector<Worker>& workers, float* weights, int threads) {
  parallel_for(static_cast<int>(workers[0].gradients.size()), workers.size() > 1 ? threads : 1, [&](int i) {
    for (Worker& worker : workers) worker.gradients[i].flush();
    Gradient& total = workers[0].gradients[i];
    for (std::size_t worker = 1; worker < workers.size(); ++worker) total += workers[worker].gradients[i];
    total.unpack(weights);
  });
}

}  // namespace

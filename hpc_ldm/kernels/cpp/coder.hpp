// A whole encoder or decoder for one sample, which stays in cache from the first layer to the last.
// kernels/reference.py is the definition.
#pragma once

#include "activation.hpp"
#include "gradient.hpp"
#include "resample.hpp"

namespace {

// One resolution: an optional change of width, taken on the coarser side, and a residual block.
struct Level {
  Grid grid;
  int width;
  // These are indices of layers.
  int mix = -1;
  int inner = 0;
  int outer = 0;
  // These are places on the tape.
  Index mix_input = 0;
  Index inner_input = 0;
  Index outer_input = 0;
};

// The layers of an encoder or decoder, and their places among the weights and on the tape.
// `grid` is the first layer's. At the fine end, its channels are the points of a patch.
struct CoderPlan {
  int inputs;
  int outputs;
  bool is_decoder;
  CoderActivation activation;
  std::vector<Level> levels;
  Layers layers;
  Cursor weights;
  Cursor tape;
  Index tail_input = 0;
  Index largest_image = 0;

  CoderPlan(Grid grid, int inputs, int outputs, const std::vector<int>& widths, bool is_decoder,
            CoderActivation activation)
      : inputs(inputs), outputs(outputs), is_decoder(is_decoder), activation(activation) {
    add(FilterShape::stencil(widths[0], inputs, grid), grid, Layer::kExpanding);
    for (const int width : widths) {
      Level level{grid, width};
      if (!levels.empty()) {
        const Level& previous = levels.back();
        grid = is_decoder ? grid.doubled() : grid.halved();
        level.grid = grid;
        if (width != previous.width) {
          const Grid coarse = is_decoder ? previous.grid : grid;
          level.mix = add(FilterShape::pointwise(width, previous.width), coarse, Layer::kPlain);
          level.mix_input = tape.take(coarse.vectors(previous.width));
        }
      }
      level.inner = add(FilterShape::stencil(width, width, grid), grid, Layer::kBiased);
      level.outer = add(FilterShape::stencil(width, width, grid), grid, Layer::kBiased);
      level.inner_input = tape.take(grid.vectors(width));
      level.outer_input = tape.take(grid.vectors(width));
      levels.push_back(level);
    }
    add(FilterShape::stencil(outputs, widths.back(), grid), grid, Layer::kContracting);
    tail_input = tape.take(grid.vectors(widths.back()));
    const int widest = *std::max_element(widths.begin(), widths.end());
    const Grid finest = is_decoder ? grid : first();
    largest_image = finest.vectors(std::max({widest, inputs, outputs}));
  }

  Grid first() const { return levels.front().grid; }
  Grid last() const { return levels.back().grid; }
  Index input_size() const { return first().size() * inputs; }
  Index output_size() const { return last().size() * outputs; }
  // In 1D, patches already lie as the fine grid's points do.
  bool has_patched_input() const { return !is_decoder && first().dimension > 1; }
  bool has_patched_output() const { return is_decoder && first().dimension > 1; }

 private:
  int add(FilterShape shape, Grid grid, Layer::Kind kind) {
    layers.emplace_back(shape, grid, kind, weights);
    return static_cast<int>(layers.size()) - 1;
  }
};

// Three images that take turns: the running state, and two for whatever comes next.
class Images {
  Buffer memory_;

 public:
  Vec* state;
  Vec* spare;
  Vec* extra;
  Vec* scratch;

  explicit Images(const CoderPlan& plan) : memory_(3 * (plan.largest_image + kStagger) + scratch_size(plan.layers)) {
    Vec* next = memory_.data();
    for (Vec** image : {&state, &spare, &extra}) *image = std::exchange(next, next + plan.largest_image + kStagger);
    scratch = next;
  }
  void advance() { std::swap(state, spare); }

  // A caller's array becomes `spare`.
  void enter(const float* in, int channels, Grid grid, bool patched) {
    if (patched) to_patches(grid, channels, in, floats(extra));
    spread(patched ? floats(extra) : in, channels, grid, spare);
  }

  // `state` goes through a last layer into a caller's array.
  void leave(const Packed& layer, float* out, int channels, Grid grid, bool patched) {
    layer.apply(state, patched ? floats(extra) : out, scratch);
    if (patched) from_patches(grid, channels, floats(extra), out);
  }

 private:
  static constexpr Index kStagger = 1344 / sizeof(Vec);  // images a multiple of 4 KiB apart stall each other's loads
};

// One thread's forward pass through an encoder or decoder.
class Coder {
 public:
  Coder(const CoderPlan& plan, const PackedLayers& layers) : plan_(plan), layers_(layers), images_(plan) {}

  // `tape` is null when no backward pass will follow.
  void run(const float* in, float* out, Vec* tape) {
    images_.enter(in, plan_.inputs, plan_.first(), plan_.has_patched_input());
    layers_[0].apply(images_.spare, images_.state, images_.scratch);
    for (std::size_t i = 0; i < plan_.levels.size(); ++i) {
      if (i) change_level(plan_.levels[i - 1], plan_.levels[i], tape);
      residual_block(plan_.levels[i], tape);
    }
    if (tape) std::copy_n(images_.state, plan_.last().vectors(plan_.levels.back().width), tape + plan_.tail_input);
    images_.leave(layers_.back(), out, plan_.outputs, plan_.last(), plan_.has_patched_output());
  }

 private:
  const CoderPlan& plan_;
  const PackedLayers& layers_;
  Images images_;

  void change_level(const Level& from, const Level& to, Vec* tape) {
    const Grid coarse = plan_.is_decoder ? from.grid : to.grid;
    if (!plan_.is_decoder) {
      downsample(coarse, from.width, images_.state, images_.spare);
      images_.advance();
    }
    if (to.mix >= 0) {
      if (tape) std::copy_n(images_.state, coarse.vectors(from.width), tape + to.mix_input);
      layers_[to.mix].apply(images_.state, images_.spare, images_.scratch);
      images_.advance();
    }
    if (plan_.is_decoder) {
      upsample(coarse, to.width, images_.state, images_.spare);
      images_.advance();
    }
  }

  void residual_block(const Level& level, Vec* tape) {
    const Index size = level.grid.vectors(level.width);
    Vec* const state = images_.state;
    Vec* const first = tape ? tape + level.inner_input : images_.spare;
    Vec* const second = tape ? tape + level.outer_input : images_.extra;
    plan_.activation.apply(state, first, size);
    layers_[level.inner].apply(first, second, images_.scratch);
    plan_.activation.apply(second, second, size);
    layers_[level.outer].apply(second, state, images_.scratch, state);
  }
};

// One thread's backward pass through an encoder or decoder, with its share of the weight gradients.
class CoderAdjoint {
 public:
  Gradients gradients;

  CoderAdjoint(const CoderPlan& plan, const PackedLayers& adjoints)
      : gradients(plan.layers.begin(), plan.layers.end()), plan_(plan), adjoints_(adjoints), images_(plan) {}

  // `in_gradient` is null when nobody wants it.
  void run(const float* in, const Vec* tape, const float* out_gradient, float* in_gradient) {
    images_.enter(out_gradient, plan_.outputs, plan_.last(), plan_.has_patched_output());
    pull_back(gradients.size() - 1, tape + plan_.tail_input, images_.spare, images_.state);
    for (std::size_t i = plan_.levels.size(); i-- > 0;) {
      residual_block(plan_.levels[i], tape);
      if (i) change_level(plan_.levels[i - 1], plan_.levels[i], tape);
    }
    images_.enter(in, plan_.inputs, plan_.first(), plan_.has_patched_input());
    gradients[0].accumulate(images_.spare, images_.state);
    if (in_gradient) images_.leave(adjoints_[0], in_gradient, plan_.inputs, plan_.first(), plan_.has_patched_input());
  }

 private:
  const CoderPlan& plan_;
  const PackedLayers& adjoints_;
  Images images_;

  void pull_back(std::size_t layer, const Vec* in, const Vec* out_gradient, Vec* in_gradient) {
    gradients[layer].accumulate(in, out_gradient);
    adjoints_[layer].apply(out_gradient, in_gradient, images_.scratch);
  }

  void change_level(const Level& from, const Level& to, const Vec* tape) {
    const Grid coarse = plan_.is_decoder ? from.grid : to.grid;
    if (plan_.is_decoder) {
      upsample_adjoint(coarse, to.width, images_.state, images_.spare);
      images_.advance();
    }
    if (to.mix >= 0) {
      pull_back(to.mix, tape + to.mix_input, images_.state, images_.spare);
      images_.advance();
    }
    if (!plan_.is_decoder) {
      downsample_adjoint(coarse, from.width, images_.state, images_.spare);
      images_.advance();
    }
  }

  void residual_block(const Level& level, const Vec* tape) {
    const Index size = level.grid.vectors(level.width);
    const Vec* first = tape + level.inner_input;
    const Vec* second = tape + level.outer_input;
    Vec* const state = images_.state;
    Vec* const middle = images_.spare;
    Vec* const branch = images_.extra;
    pull_back(level.outer, second, state, middle);
    plan_.activation.each_slope(second, size, [=](Index i, Vec slope) { middle[i] *= slope; });
    pull_back(level.inner, first, middle, branch);
    plan_.activation.each_slope(first, size, [=](Index i, Vec slope) { state[i] += branch[i] * slope; });
  }
};

}  // namespace

// A whole encoder or decoder for one sample, which stays in cache from the first layer to the last.
// kernels/reference.py is the definition.
#pragma once

#include "activation.hpp"
#include "layer.hpp"
#include "resample.hpp"

namespace {

// One resolution: an optional change of width, taken on the coarser side, and a residual block.
struct Level {
  Grid grid;
  int width;
  int mix = -1, inner = 0, outer = 0;                    // indices of layers
  Index mix_input = 0, inner_input = 0, outer_input = 0;  // places on the tape
};

struct CoderPlan {
  int inputs, outputs;
  bool enlarges;
  std::vector<Level> levels;
  Layers layers;
  Cursor weights, tape;
  Index tail_input = 0, largest_image = 0;

  CoderPlan(Grid grid, int inputs, int outputs, const std::vector<int>& widths, bool enlarges)
      : inputs(inputs), outputs(outputs), enlarges(enlarges) {
    add(FilterShape::stencil(widths[0], inputs, grid), Layer::kBiased);
    for (const int width : widths) {
      Level level{grid, width};
      if (!levels.empty()) {
        const Level& previous = levels.back();
        level.grid = grid = enlarges ? grid.doubled() : grid.halved();
        if (width != previous.width) {
          level.mix = add(FilterShape::pointwise(width, previous.width), Layer::kPlain);
          level.mix_input = tape.take((enlarges ? previous.grid : grid).vectors(previous.width));
        }
      }
      level.inner = add(FilterShape::stencil(width, width, grid), Layer::kBiased);
      level.outer = add(FilterShape::stencil(width, width, grid), Layer::kBiased);
      level.inner_input = tape.take(grid.vectors(width));
      level.outer_input = tape.take(grid.vectors(width));
      levels.push_back(level);
    }
    add(FilterShape::stencil(outputs, widths.back(), grid), Layer::kContracting);
    tail_input = tape.take(grid.vectors(widths.back()));
    const int widest = *std::max_element(widths.begin(), widths.end());
    const Grid finest = enlarges ? grid : first();
    largest_image = std::max(finest.vectors(std::max({widest, inputs, outputs})), contract_scratch(finest));
  }

  Grid first() const { return levels.front().grid; }
  Grid last() const { return levels.back().grid; }
  Index input_size() const { return first().size() * inputs; }
  Index output_size() const { return last().size() * outputs; }

 private:
  int add(FilterShape shape, Layer::Kind kind) {
    layers.emplace_back(shape, kind, weights);
    return static_cast<int>(layers.size()) - 1;
  }
};

// Three images that take turns: the running state, and two for whatever comes next.
class Images {
  Buffer memory_;

 public:
  Vec *state, *spare, *extra;

  explicit Images(Index size)
      : memory_(3 * (size + kStagger)), state(memory_.data()), spare(state + size + kStagger), extra(spare + size + kStagger) {}
  void advance() { std::swap(state, spare); }

 private:
  static constexpr Index kStagger = 1344 / sizeof(Vec);  // images a multiple of 4 KiB apart stall each other's loads
};

class Coder {
 public:
  Coder(const CoderPlan& plan, const PackedLayers& layers) : plan_(plan), layers_(layers), images_(plan.largest_image) {}

  // `tape` is null when no backward pass will follow.
  void run(const float* in, float* out, Vec* tape) {
    spread(in, plan_.inputs, plan_.first(), images_.spare);
    convolve(layers_[0].filter, plan_.first(), images_.spare, images_.state, layers_[0].bias.data());
    for (std::size_t i = 0; i < plan_.levels.size(); ++i) {
      if (i) change_level(plan_.levels[i - 1], plan_.levels[i], tape);
      residual_block(plan_.levels[i], tape);
    }
    const Packed& tail = layers_.back();
    if (tape) std::copy_n(images_.state, plan_.last().vectors(tail.filter.outputs), tape + plan_.tail_input);
    contract(tail.filter, plan_.last(), images_.state, out, floats(tail.bias.data()), images_.spare);
  }

 private:
  const CoderPlan& plan_;
  const PackedLayers& layers_;
  Images images_;

  void change_level(const Level& from, const Level& to, Vec* tape) {
    const Grid coarse = plan_.enlarges ? from.grid : to.grid;
    if (!plan_.enlarges) halve(coarse, from.width, images_.state, images_.spare), images_.advance();
    if (to.mix >= 0) {
      if (tape) std::copy_n(images_.state, coarse.vectors(from.width), tape + to.mix_input);
      convolve(layers_[to.mix].filter, coarse, images_.state, images_.spare), images_.advance();
    }
    if (plan_.enlarges) enlarge(coarse, to.width, images_.state, images_.spare), images_.advance();
  }

  void residual_block(const Level& level, Vec* tape) {
    const Index size = level.grid.vectors(level.width);
    const Packed &inner = layers_[level.inner], &outer = layers_[level.outer];
    Vec* const state = images_.state;
    Vec* const first = tape ? tape + level.inner_input : images_.spare;
    Vec* const second = tape ? tape + level.outer_input : images_.extra;
    activate_image<Elu>(state, first, size);
    convolve(inner.filter, level.grid, first, second, inner.bias.data());
    activate_image<Elu>(second, second, size);
    convolve(outer.filter, level.grid, second, state, outer.bias.data(), state);
  }
};

class CoderAdjoint {
 public:
  PackedLayers gradients;

  CoderAdjoint(const CoderPlan& plan, const std::vector<Filter>& adjoints)
      : gradients(zero_gradients(plan.layers)), plan_(plan), adjoints_(adjoints), images_(plan.largest_image) {}

  void run(const float* in, const Vec* tape, const float* out_gradient, float* in_gradient) {
    const Grid first = plan_.first(), last = plan_.last();
    spread(out_gradient, plan_.outputs, last, images_.spare);
    add_channel_sums(out_gradient, plan_.outputs, last, floats(gradients.back().bias.data()));
    // The last gradient is kept as its adjoint, which swaps the two roles.
    correlate(gradients.back().filter, last, images_.spare, tape + plan_.tail_input);
    convolve(adjoints_.back(), last, images_.spare, images_.state);
    for (std::size_t i = plan_.levels.size(); i-- > 0;) {
      residual_block(plan_.levels[i], tape);
      if (i) change_level(plan_.levels[i - 1], plan_.levels[i], tape);
    }
    spread(in, plan_.inputs, first, images_.spare);
    accumulate(0, first, images_.spare, images_.state);
    contract(adjoints_[0], first, images_.state, in_gradient, nullptr, images_.spare);
  }

 private:
  const CoderPlan& plan_;
  const std::vector<Filter>& adjoints_;
  Images images_;

  void accumulate(int layer, Grid grid, const Vec* in, const Vec* out_gradient) {
    Packed& gradient = gradients[layer];
    correlate(gradient.filter, grid, in, out_gradient);
    add_block_sums(out_gradient, plan_.layers[layer].bias_channels(), grid, gradient.bias.data());
  }

  void change_level(const Level& from, const Level& to, const Vec* tape) {
    const Grid coarse = plan_.enlarges ? from.grid : to.grid;
    if (plan_.enlarges) enlarge_adjoint(coarse, to.width, images_.state, images_.spare), images_.advance();
    if (to.mix >= 0) {
      accumulate(to.mix, coarse, tape + to.mix_input, images_.state);
      convolve(adjoints_[to.mix], coarse, images_.state, images_.spare), images_.advance();
    }
    if (!plan_.enlarges) halve_adjoint(coarse, from.width, images_.state, images_.spare), images_.advance();
  }

  void residual_block(const Level& level, const Vec* tape) {
    const Index size = level.grid.vectors(level.width);
    const Vec *first = tape + level.inner_input, *second = tape + level.outer_input;
    Vec *const state = images_.state, *const middle = images_.spare, *const branch = images_.extra;
    accumulate(level.outer, level.grid, second, state);
    convolve(adjoints_[level.outer], level.grid, state, middle);
    for (Index i = 0; i < size; ++i) middle[i] *= Elu::slope(second[i]);
    accumulate(level.inner, level.grid, first, middle);
    convolve(adjoints_[level.inner], level.grid, middle, branch);
    for (Index i = 0; i < size; ++i) state[i] += branch[i] * Elu::slope(first[i]);
  }
};

}  // namespace

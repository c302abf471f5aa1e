// An explicit Runge-Kutta rollout of one sample, and its exact discrete adjoint.
#pragma once

#include "vector_field.hpp"

namespace {

// Points that take the slopes of others. A point that lends its slope keeps its own, so both methods work in place.
struct Ghosts {
  std::vector<int> slope_indices;  // for each point, the one whose slope it takes; empty for its own
  Index channels;

  void copy_to(float* slope) const {
    for (Index point = 0; point < static_cast<Index>(slope_indices.size()); ++point)
      for (Index c = 0; c < channels; ++c) slope[point * channels + c] = slope[slope_indices[point] * channels + c];
  }

  void gather_from(float* gradient) const {
    for (Index point = 0; point < static_cast<Index>(slope_indices.size()); ++point)
      for (Index c = 0; c < channels && slope_indices[point] != point; ++c)
        gradient[slope_indices[point] * channels + c] += std::exchange(gradient[point * channels + c], 0.f);
  }
};

// The sizes and the tableau of a rollout, and the layout of its tape.
struct RolloutPlan {
  VectorFieldPlan vector_field;
  Index steps;
  int stages;
  std::vector<float> tableau;  // [stages + 1][stages]: the rows of a, then b
  bool steady;                 // one modulation serves every step and stage
  Ghosts ghosts;

  float weight(int row, int stage) const { return tableau[row * stages + stage]; }
  Index modulation_at(Index evaluation) const { return steady ? 0 : evaluation * vector_field.modulation_size(); }
  Index modulation_size() const { return steady ? vector_field.modulation_size() : modulation_at(steps * stages); }
  Index path_size() const { return (steps + 1) * vector_field.state_size(); }

  // A step's part of the tape: its stages' vector field records, then their slopes.
  Index slopes_at() const { return stages * vector_field.record(); }
  Index step_tape() const { return slopes_at() + (stages * vector_field.state_size() + kLanes - 1) / kLanes; }
  Index tape_size() const { return steps * step_tape(); }

  // out = state + dt * (a row of the tableau applied to the slopes before it)
  void combine(int row, const float* state, float dt, const float* slopes, float* out) const {
    const Index size = vector_field.state_size();
    for (Index i = 0; i < size; i += kLanes) {
      Vec sum{};
      for (int stage = 0; stage < row; ++stage) sum += weight(row, stage) * load(slopes + stage * size + i, size - i);
      store(out + i, load(state + i, size - i) + dt * sum, size - i);
    }
  }
};

// One thread's Runge-Kutta loop.
class Rollout {
 public:
  Rollout(const RolloutPlan& plan, const PackedLayers& layers)
      : plan_(plan),
        vector_field_(plan.vector_field, layers),
        stage_state_(plan.vector_field.state_size()),
        slopes_(plan.stages * plan.vector_field.state_size()) {}

  void run(const float* start, const float* dt, const float* modulation, float* path, Vec* tape) {
    const Index size = plan_.vector_field.state_size();
    std::copy_n(start, size, path);
    for (Index step = 0; step < plan_.steps; ++step, path += size) {
      Vec* records = tape ? tape + step * plan_.step_tape() : nullptr;
      float* slopes = tape ? floats(records + plan_.slopes_at()) : slopes_.data();
      for (int stage = 0; stage < plan_.stages; ++stage) {
        if (stage) plan_.combine(stage, path, dt[step], slopes, stage_state_.data());
        vector_field_.evaluate(stage ? stage_state_.data() : path,
                               modulation + plan_.modulation_at(step * plan_.stages + stage), slopes + stage * size,
                               tape ? records + stage * plan_.vector_field.record() : nullptr);
        plan_.ghosts.copy_to(slopes + stage * size);
      }
      plan_.combine(plan_.stages, path, dt[step], slopes, path + size);
    }
  }

 private:
  const RolloutPlan& plan_;
  VectorField vector_field_;
  std::vector<float> stage_state_;
  std::vector<float> slopes_;
};

// One thread's backward pass through the steps, with its share of the weight gradients.
class RolloutAdjoint {
 public:
  Gradients gradients;

  RolloutAdjoint(const RolloutPlan& plan, const Packed& first_layer, const PackedLayers& adjoints)
      : gradients(plan.vector_field.layers.begin(), plan.vector_field.layers.end()),
        plan_(plan),
        vector_field_(plan.vector_field, first_layer, adjoints),
        stage_state_(plan.vector_field.state_size()),
        slope_gradient_(plan.vector_field.state_size()),
        row_gradients_((plan.stages + 1) * plan.vector_field.state_size()) {}

  void run(const float* dt, const float* modulation, const float* path, const Vec* tape, const float* path_gradient,
           float* start_gradient, float* dt_gradient, float* modulation_gradient) {
    const Index size = plan_.vector_field.state_size();
    const int stages = plan_.stages;
    // Row r of the tableau made one state: a stage's for r < stages, and last the next step's.
    float* const next_gradient = row_gradients_.data() + stages * size;
    std::copy_n(path_gradient + plan_.steps * size, size, next_gradient);
    std::fill_n(modulation_gradient, plan_.modulation_size(), 0.f);
    for (Index step = plan_.steps - 1; step >= 0; --step) {
      const Vec* records = tape + step * plan_.step_tape();
      const float* slopes = floats(records + plan_.slopes_at());
      Vec dt_sum{};
      for (int stage = stages - 1; stage >= 0; --stage) {
        for (Index i = 0; i < size; i += kLanes) {
          Vec sum{};
          for (int row = stage + 1; row <= stages; ++row)
            sum += plan_.weight(row, stage) * load(&row_gradients_[row * size + i], size - i);
          dt_sum += sum * load(slopes + stage * size + i, size - i);
          store(&slope_gradient_[i], dt[step] * sum, size - i);
        }
        plan_.ghosts.gather_from(slope_gradient_.data());
        const Vec* record = records + stage * plan_.vector_field.record();
        const Index at = plan_.modulation_at(step * stages + stage);
        if (step) {
          const Index earlier = at - plan_.modulation_at(stages);
          prefetch(record - plan_.step_tape(), plan_.vector_field.record());
          prefetch(modulation + earlier, plan_.vector_field.modulation_size());
          prefetch(modulation_gradient + earlier, plan_.vector_field.modulation_size());
        }
        plan_.combine(stage, path + step * size, dt[step], slopes, stage_state_.data());
        vector_field_.pull_back(stage_state_.data(), modulation + at, record, slope_gradient_.data(),
                                &row_gradients_[stage * size], modulation_gradient + at, gradients);
      }
      dt_gradient[step] = 0;
      for (int lane = 0; lane < kLanes; ++lane) dt_gradient[step] += dt_sum[lane];
      for (int stage = 0; stage < stages; ++stage)
        for (Index i = 0; i < size; ++i) next_gradient[i] += row_gradients_[stage * size + i];
      for (Index i = 0; i < size; ++i) next_gradient[i] += path_gradient[step * size + i];
    }
    std::copy_n(next_gradient, size, start_gradient);
  }

 private:
  const RolloutPlan& plan_;
  VectorFieldAdjoint vector_field_;
  std::vector<float> stage_state_;
  std::vector<float> slope_gradient_;
  std::vector<float> row_gradients_;
};

}  // namespace

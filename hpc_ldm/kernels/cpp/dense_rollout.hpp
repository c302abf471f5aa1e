// A Runge-Kutta rollout of a small dense system in double precision, and its exact discrete adjoint.
// kernels/reference_dense.py is the definition.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "simd.hpp"

namespace {

using Doubles = std::vector<double>;

// The sizes and the tables of a rollout. Its features are 1, the state, the signals, the products and the neurons.
struct DensePlan {
  Index size;
  Index signals;
  Index neurons;
  Index steps;
  int stages;
  Doubles tableau;           // [stages + 1][stages]: the rows of a, then b
  std::vector<int> factors;  // [product][2]: the two earlier features that make it

  Index products() const { return static_cast<Index>(factors.size()) / 2; }
  Index first_product() const { return 1 + size + signals; }
  Index first_neuron() const { return first_product() + products(); }
  Index features() const { return first_neuron() + neurons; }
  double weight(int row, int stage) const { return tableau[row * stages + stage]; }
};

// One sample's inputs, or their gradients.
template <class Number>
struct DenseSample {
  Number* dt;         // [step]
  Number* limit;      // one number
  Number* forcing;    // [step][stage][size], or null
  Number* signals;    // [step][stage][signal]
  Number* operators;  // [feature][size]
  Number* hidden;     // [1 + size + signal][neuron]
};

ALWAYS_INLINE void add_scaled(double* __restrict out, double factor, const double* __restrict x, Index count) {
  for (Index i = 0; i < count; ++i) out[i] += factor * x[i];
}

ALWAYS_INLINE double dot(const double* a, const double* b, Index count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

constexpr int kDoubles = kLanes / 2;
using DoubleVec = double __attribute__((vector_size(8 * kDoubles)));

// Adds x^T matrix to out, from the column `first` on. The sums of `Count` vectors of columns stay in registers.
template <int Count = 12>
ALWAYS_INLINE void add_rows(double* out, const double* x, const double* matrix, Index rows, Index columns, Index first = 0) {
  if constexpr (Count == 0) {
    for (Index row = 0; first < columns && row < rows; ++row)
      for (Index i = first; i < columns; ++i) out[i] += x[row] * matrix[row * columns + i];
  } else {
    constexpr int kWidth = Count * kDoubles;
    for (; first + kWidth <= columns; first += kWidth) {
      DoubleVec sums[Count];
      UNROLLED_FOR (int k = 0; k < Count; ++k) std::memcpy(&sums[k], out + first + k * kDoubles, sizeof(DoubleVec));
      for (Index row = 0; row < rows; ++row)
        UNROLLED_FOR (int k = 0; k < Count; ++k) {
          DoubleVec entries;
          std::memcpy(&entries, matrix + row * columns + first + k * kDoubles, sizeof entries);
          sums[k] += x[row] * entries;
        }
      UNROLLED_FOR (int k = 0; k < Count; ++k) std::memcpy(out + first + k * kDoubles, &sums[k], sizeof(DoubleVec));
    }
    add_rows<Count - 1>(out, x, matrix, rows, columns, first);
  }
}

// One thread's Runge-Kutta loop. The backward pass takes each step again, so there is no tape.
class DenseRollout {
 public:
  explicit DenseRollout(const DensePlan& plan)
      : plan_(plan),
        features_(plan.stages * plan.features()),
        slopes_(plan.stages * plan.size),
        end_(plan.size),
        row_gradients_((plan.stages + 1) * plan.size),
        slope_gradient_(plan.size),
        feature_gradient_(plan.features()) {}

  void run(const double* start, const DenseSample<const double>& in, double* path) {
    const Index size = plan_.size;
    std::copy_n(start, size, path);
    for (Index step = 0; step < plan_.steps; ++step, path += size) {
      const double norm = take_step(path, in, step);
      const double shrink = norm > *in.limit ? *in.limit / norm : 1;
      for (Index i = 0; i < size; ++i) path[size + i] = shrink * end_[i];
    }
  }

  // Adds to the gradients in `out`, which the caller has cleared.
  void pull_back(const double* path, const DenseSample<const double>& in, const double* path_gradient,
                 double* start_gradient, const DenseSample<double>& out) {
    const Index size = plan_.size;
    const int stages = plan_.stages;
    // Row r of the tableau made one state: a stage's for r < stages, and last the next step's.
    double* const next = &row_gradients_[stages * size];
    std::copy_n(path_gradient + plan_.steps * size, size, next);
    for (Index step = plan_.steps - 1; step >= 0; --step) {
      if (const double norm = take_step(path + step * size, in, step); norm > *in.limit) {
        const double outward = dot(next, end_.data(), size) / norm;
        *out.limit += outward;
        for (Index i = 0; i < size; ++i) next[i] = *in.limit / norm * (next[i] - outward * end_[i] / norm);
      }
      for (int stage = stages - 1; stage >= 0; --stage) {
        double* const gradient = slope_gradient_.data();
        std::fill_n(gradient, size, 0.);
        for (int row = stage + 1; row <= stages; ++row)
          add_scaled(gradient, plan_.weight(row, stage), &row_gradients_[row * size], size);
        out.dt[step] += dot(gradient, &slopes_[stage * size], size);
        for (Index i = 0; i < size; ++i) gradient[i] *= in.dt[step];
        if (out.forcing) std::copy_n(gradient, size, out.forcing + (step * stages + stage) * size);
        pull_back_slope(&features_[stage * plan_.features()], in, out);
        std::copy_n(&feature_gradient_[1], size, &row_gradients_[stage * size]);
        std::copy_n(feature_gradient_.data() + 1 + size, plan_.signals,
                    out.signals + (step * stages + stage) * plan_.signals);
      }
      for (int stage = 0; stage < stages; ++stage) add_scaled(next, 1, &row_gradients_[stage * size], size);
      add_scaled(next, 1, path_gradient + step * size, size);
    }
    std::copy_n(next, size, start_gradient);
  }

 private:
  void combine(int row, const double* state, double dt, double* out) const {
    std::copy_n(state, plan_.size, out);
    for (int stage = 0; stage < row; ++stage)
      if (const double weight = plan_.weight(row, stage))
        add_scaled(out, dt * weight, &slopes_[stage * plan_.size], plan_.size);
  }

  // Fills each stage's features and slope, and the step's end before the limit. Returns that end's norm.
  double take_step(const double* state, const DenseSample<const double>& in, Index step) {
    const Index size = plan_.size;
    for (int stage = 0; stage < plan_.stages; ++stage) {
      double* const features = &features_[stage * plan_.features()];
      features[0] = 1;
      combine(stage, state, in.dt[step], features + 1);
      std::copy_n(in.signals + (step * plan_.stages + stage) * plan_.signals, plan_.signals, features + 1 + size);
      for (Index k = 0; k < plan_.products(); ++k)
        features[plan_.first_product() + k] = features[plan_.factors[2 * k]] * features[plan_.factors[2 * k + 1]];
      double* const neurons = features + plan_.first_neuron();
      std::fill_n(neurons, plan_.neurons, 0.);
      add_rows(neurons, features, in.hidden, plan_.first_product(), plan_.neurons);
      for (Index k = 0; k < plan_.neurons; ++k) neurons[k] = 1 - 2 / (std::exp(2 * neurons[k]) + 1);
      double* const slope = &slopes_[stage * size];
      std::fill_n(slope, size, 0.);
      if (in.forcing) std::copy_n(in.forcing + (step * plan_.stages + stage) * size, size, slope);
      add_rows(slope, features, in.operators, plan_.features(), size);
    }
    combine(plan_.stages, state, in.dt[step], end_.data());
    return std::sqrt(dot(end_.data(), end_.data(), size));
  }

  // Takes a slope's gradient to those of the weights and the features. The state's is then among the latter.
  void pull_back_slope(const double* features, const DenseSample<const double>& in, const DenseSample<double>& out) {
    const Index size = plan_.size;
    const Index neurons = plan_.neurons;
    double* const gradient = feature_gradient_.data();
    for (Index k = 0; k < plan_.features(); ++k) {
      gradient[k] = dot(in.operators + k * size, slope_gradient_.data(), size);
      add_scaled(out.operators + k * size, features[k], slope_gradient_.data(), size);
    }
    double* const inner = gradient + plan_.first_neuron();
    const double* const activations = features + plan_.first_neuron();
    for (Index k = 0; k < neurons; ++k) inner[k] *= 1 - activations[k] * activations[k];
    for (Index k = 0; neurons && k < plan_.first_product(); ++k) {
      gradient[k] += dot(in.hidden + k * neurons, inner, neurons);
      add_scaled(out.hidden + k * neurons, features[k], inner, neurons);
    }
    for (Index k = plan_.products() - 1; k >= 0; --k) {
      const int left = plan_.factors[2 * k], right = plan_.factors[2 * k + 1];
      gradient[left] += gradient[plan_.first_product() + k] * features[right];
      gradient[right] += gradient[plan_.first_product() + k] * features[left];
    }
  }

  const DensePlan& plan_;
  Doubles features_;
  Doubles slopes_;
  Doubles end_;
  Doubles row_gradients_;
  Doubles slope_gradient_;
  Doubles feature_gradient_;
};

}  // namespace

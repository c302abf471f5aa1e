// The vector field's clock and its FiLM network, for queries. model/clock.py and model/conv/film.py are the definition.
#pragma once

#include <cmath>
#include <numeric>

#include "activation.hpp"
#include "image.hpp"

namespace {

// What the vector field knows of time. All times here are latent ones.
struct Clock {
  std::vector<double> frequencies;
  double last_shown;
  double fast_start;  // 0 for none

  Index inputs() const { return 2 * frequencies.size() + (fast_start ? 2 : 0); }
  double pace(double s) const { return fast_start ? 1 + 1 / std::hypot(s, fast_start) : 1; }

  double elapsed(double s, double ds) const {
    return fast_start ? ds + std::asinh((s + ds) / fast_start) - std::asinh(s / fast_start) : ds;
  }

  void encode(double s, float* out) const {
    const Index count = frequencies.size();
    const double turns = std::min(s, last_shown) / (2 * M_PI);
    for (Index i = 0; i < count; ++i) out[i] = sine(turns * frequencies[i]);
    for (Index i = 0; i < count; ++i) out[count + i] = sine(turns * frequencies[i] + 0.25);
    if (!fast_start) return;
    out[2 * count] = 2 / pace(s) - 1;
    out[2 * count + 1] = std::log(pace(s) * std::sqrt(fast_start)) / 3;
  }

 private:
  // Taylor's series on a quarter turn is good to 1e-9. Unlike a call of the library, it runs on whole vectors.
  static ALWAYS_INLINE double sine(double turns) {
    constexpr double kRounder = 6755399441055744.0;
    const double rest = turns - ((turns + kRounder) - kRounder);
    const double x = 2 * M_PI * std::copysign(0.25 - std::abs(0.25 - std::abs(rest)), rest);
    double sum = 1;
    UNROLLED_FOR (int n = 12; n > 0; n -= 2) sum = 1 - x * x * (1. / (n * (n + 1))) * sum;
    return x * sum;
  }
};

constexpr int kRowsAtOnce = 6;
constexpr int kBlocksAtOnce = kRegisters / 8;

// A fully connected layer, as Vec[group of blocks][bias, then each input][block].
class Linear {
 public:
  // Packs PyTorch's float[output][input], which the bias follows.
  Linear(int outputs, int inputs, const float* weights)
      : inputs_(inputs),
        blocks_((blocks_of(outputs) + kBlocksAtOnce - 1) / kBlocksAtOnce * kBlocksAtOnce),
        packed_(Index{blocks_} * (inputs + 1)) {
    constexpr int kGroup = kBlocksAtOnce * kLanes;
    for (Index output = 0; output < outputs; ++output) {
      float* column = floats(packed_.data()) + output / kGroup * kGroup * (inputs + 1) + output % kGroup;
      column[0] = weights[Index{outputs} * inputs + output];
      for (Index input = 0; input < inputs; ++input) column[(input + 1) * kGroup] = weights[output * inputs + input];
    }
  }

  int blocks() const { return blocks_; }

  // Takes kRowsAtOnce rows, which lie `apart`, to Vec[row][block].
  NEVER_INLINE void apply(const float* in, Index apart, Vec* out) const {
    const Vec* weights = packed_.data();
    for (int block = 0; block < blocks_; block += kBlocksAtOnce) {
      Vec sums[kRowsAtOnce][kBlocksAtOnce];
      const auto each = [](auto visit) INLINE_LAMBDA {
        UNROLLED_FOR (int row = 0; row < kRowsAtOnce; ++row)
          UNROLLED_FOR (int b = 0; b < kBlocksAtOnce; ++b) visit(row, b);
      };
      each([&](int row, int b) INLINE_LAMBDA { sums[row][b] = weights[b]; });
      weights += kBlocksAtOnce;
      for (Index input = 0; input < inputs_; ++input, weights += kBlocksAtOnce)
        each([&](int row, int b) INLINE_LAMBDA { sums[row][b] += weights[b] * in[row * apart + input]; });
      each([&](int row, int b) INLINE_LAMBDA { out[row * blocks_ + block + b] = sums[row][b]; });
    }
  }

 private:
  int inputs_;
  int blocks_;
  Buffer packed_;
};

// The network from the clock's inputs, a sample's constants and its signals to the modulation, with ELU between layers.
struct Film {
  Clock clock;
  Index constants;
  Index signals;
  std::vector<Linear> layers;

  Index inputs() const { return clock.inputs() + constants + signals; }
  bool is_steady() const { return !clock.inputs() && !signals; }
};

// A sample's scaled inputs, float64[row][input]. They are linear between the times of their rows.
struct Signals {
  const double* times;
  const double* values;
  Index rows;
  Index count;

  void interpolate(double s, float* out) const {
    if (rows == 1) return void(std::copy_n(values, count, out));
    const Index row = std::upper_bound(times + 1, times + rows - 1, s) - times - 1;
    const double gap = times[row + 1] - times[row];
    const double share = gap > 0 ? (s - times[row]) / gap : 0;
    const double* const first = values + row * count;
    for (Index i = 0; i < count; ++i) out[i] = first[i] + share * (first[count + i] - first[i]);
  }

  // Tells whether any of them changes its slope at an inner row, by more than rounding does.
  bool bends_at(Index row) const {
    const double before = times[row] - times[row - 1];
    const double after = times[row + 1] - times[row];
    for (const double* v = values + row * count; v < values + (row + 1) * count; ++v)
      if (!(std::abs((v[count] - v[0]) * before - (v[0] - v[-count]) * after) < 1e-12 * (before + after))) return true;
    return false;
  }
};

// One thread's modulations for the next few evaluations. They are computed together, to share the loads of weights.
class Modulations {
 public:
  Modulations(const Film& film, Index most)
      : film_(film),
        width_(film.layers.back().blocks()),
        inputs_(kRowsAtOnce * film.inputs()),
        hidden_(2 * kRowsAtOnce * film.layers.front().blocks()),
        rows_((most + kRowsAtOnce) * width_) {}

  void begin(const float* constants, const Signals& signals) {
    signals_ = signals;
    for (Index row = 0; row < kRowsAtOnce; ++row)
      std::copy_n(constants, film_.constants, &inputs_[row * film_.inputs() + film_.clock.inputs()]);
    if (film_.is_steady()) apply(rows_.data());
  }

  void compute(const double* times, Index count) {
    if (film_.is_steady()) return;
    for (Index first = 0; first < count; first += kRowsAtOnce) {
      for (Index row = 0; row < kRowsAtOnce && first + row < count; ++row) {
        float* const inputs = &inputs_[row * film_.inputs()];
        film_.clock.encode(times[first + row], inputs);
        if (film_.signals) signals_.interpolate(times[first + row], inputs + film_.inputs() - film_.signals);
      }
      apply(&rows_[first * width_]);
    }
  }

  const float* operator[](Index row) const { return floats(&rows_[film_.is_steady() ? 0 : row * width_]); }

 private:
  const Film& film_;
  Index width_;
  Signals signals_{};
  std::vector<float> inputs_;
  Buffer hidden_;
  Buffer rows_;

  void apply(Vec* out) {
    const float* in = inputs_.data();
    Index apart = film_.inputs();
    for (std::size_t i = 0; i + 1 < film_.layers.size(); ++i) {
      const Linear& layer = film_.layers[i];
      Vec* const hidden = &hidden_[i % 2 * hidden_.size() / 2];
      layer.apply(in, apart, hidden);
      activate_image<Elu>(hidden, hidden, kRowsAtOnce * layer.blocks());
      in = floats(hidden);
      apart = Index{layer.blocks()} * kLanes;
    }
    film_.layers.back().apply(in, apart, out);
  }
};

}  // namespace

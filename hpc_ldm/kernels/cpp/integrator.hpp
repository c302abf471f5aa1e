// A query's rollout. It takes the model's own steps, or where the error allows, one long step in place of many.
// docs/kernels.md explains the control.
#pragma once

#include "modulation.hpp"
#include "rollout.hpp"

namespace {

// An explicit Runge-Kutta scheme.
struct Scheme {
  int stages;
  std::vector<double> rows;  // [stages + 1][stages]: the rows of a, then b

  const double* row(int index) const { return &rows[index * stages]; }
  double node(int stage) const { return std::accumulate(row(stage), row(stage + 1), 0.); }
};

// An embedded pair whose last stage is the next step's first, with its continuous extension.
struct Pair : Scheme {
  std::vector<double> error;  // [stage]: the difference between the two rules' weights
  std::vector<double> dense;  // [stage][power]: each weight as a polynomial in the share of the step, from power 1

  void weights_at(double share, double* weights) const {
    const Index powers = dense.size() / stages;
    for (int stage = 0; stage < stages; ++stage) {
      weights[stage] = 0;
      for (Index power = powers; power-- > 0;)
        weights[stage] = (weights[stage] + dense[stage * powers + power]) * share;
    }
  }
};

// All of a frozen model that its rollouts need.
struct Dynamics {
  VectorFieldPlan vector_field;
  PackedLayers layers;
  Ghosts ghosts;
  Film film;
  Scheme own;
  bool own_is_coarse;  // the error of its steps may matter beside the pair's
  Pair pair;
  std::vector<float> origin;   // the state from which sizes are measured
  std::vector<float> counted;  // 1 for each number of the state that has a size, and 0 for the others
};

// One sample of a query. Its times are reached from the ends of own steps, by side steps that are mostly of length 0.
struct Sample {
  const float* start;
  double pace;
  const float* constants;
  Signals signals;
  Index steps;
  const double* ends;  // [own step + 1], which may go on past the last time
  Index times;
  const std::int64_t* whole;  // [time]: the own steps before it
  const double* rest;         // [time]: the side step
  float* path;
};

// The relative errors that a span of time may add, through the pair and through leaving the own steps.
// Beyond the span their rate falls, so that they grow only with the logarithm of time.
struct Allowance {
  double pair;
  double own;
  double span;
  double longest;  // in own steps

  double pair_rate(double elapsed) const { return pair / std::max(span, elapsed); }
  double own_until(double elapsed) const {
    return own * (elapsed < span ? elapsed / span : 1 + std::log(elapsed / span));
  }
};

// A stretch of own steps, and whether one long step covers it.
struct Stretch {
  Index steps;
  bool is_long;
};

// One thread's rollouts.
class Integrator {
 public:
  Index evaluations = 0;

  explicit Integrator(const Dynamics& dynamics)
      : dynamics_(dynamics),
        own_(dynamics.own),
        pair_(dynamics.pair),
        size_(dynamics.vector_field.state_size()),
        blocks_(blocks_of(size_)),
        vector_field_(dynamics.vector_field, dynamics.layers),
        modulations_(dynamics.film, kStepsAtOnce * own_.stages + pair_.stages),
        times_(kStepsAtOnce * own_.stages + pair_.stages),
        weights_(pair_.stages),
        state_(blocks_),
        next_(blocks_),
        work_(blocks_),
        spare_(blocks_),
        slopes_(pair_.stages * blocks_),
        own_slopes_(own_.stages * blocks_) {}

  // Chooses the steps, and lists them in `taken`, unless that is null.
  void lead(const Sample& sample, Allowance allowance, std::vector<Stretch>* taken) {
    begin(sample);
    const Index last = sample.times - 1;
    const Index total = std::min(sample.steps, sample.whole[last] + (sample.rest[last] && allowance.pair > 0 ? 1 : 0));
    const double least = 1 + (pair_.stages - 1 + (dynamics_.own_is_coarse ? own_.stages - 1 : 0)) / own_.stages;
    double wanted = 2 * least;
    double earlier_excess = 1;
    double spent = 0;
    bool was_refused = false;
    Index patience = 2 * least;
    Index resume = allowance.pair > 0 ? 0 : total;
    for (Index row = 0; done_ < total;) {
      Index stop = sample.steps;
      if (sample.signals.count && done_ >= resume) {
        while (row + 1 < sample.times && (sample.whole[row] <= done_ || !sample.signals.bends_at(row))) ++row;
        stop = sample.whole[row];
      }
      Stretch stretch{static_cast<Index>(std::min<double>({wanted, allowance.longest, 1. * (stop - done_)})), true};
      if (done_ < resume || stretch.steps < least) {
        stretch = {std::min(done_ < resume ? resume : stop, total) - done_, false};
        own_steps(stretch.steps);
      } else {
        const double length = try_long_step(stretch.steps);
        const double size = std::max(size_of(state_), size_of(next_));
        const double elapsed = sample.ends[done_ + stretch.steps] - sample.ends[0];
        const double excess =
            norm(combined(pair_.error.data(), pair_.stages, slopes_)) / (allowance.pair_rate(elapsed) * size);
        // Hairer and Wanner's PI control keeps the step steady where stability limits it. It aims so far
        // below the bound that hardly a step is refused.
        const double growth = 0.8 * std::pow(excess, -0.2) * std::pow(earlier_excess, 0.05);
        const bool is_accurate = excess <= 1;
        const double drift = is_accurate && dynamics_.own_is_coarse ? own_drift(length) * length / size : 0;
        if (!is_accurate || !(spent + drift <= allowance.own_until(elapsed))) {
          wanted = is_accurate ? 0 : stretch.steps * (growth > 0.2 ? growth : 0.2);
          was_refused = true;
        } else {
          accept_long_step(stretch.steps, length);
          spent += drift;
          if (stretch.steps + 1 > wanted) wanted *= std::min(growth, was_refused ? 1. : 4.);
          earlier_excess = std::max(excess, 1e-2);
          was_refused = false;
        }
        if (wanted < least) {  // Tries get rarer while they fail, so that they cost little where none succeeds.
          resume = done_ + patience;
          patience = std::min(2 * patience, kMostPatience);
          wanted = least;
        }
        if (was_refused) continue;
      }
      if (taken) taken->push_back(stretch);
    }
    finish();
  }

  // Takes another sample's steps, so that the difference between the two is smooth.
  void follow(const Sample& sample, const std::vector<Stretch>& taken) {
    begin(sample);
    for (const auto [steps, is_long] : taken)
      is_long ? accept_long_step(steps, try_long_step(steps)) : own_steps(steps);
    finish();
  }

 private:
  static constexpr Index kStepsAtOnce = kRowsAtOnce;
  static constexpr Index kMostPatience = 64;

  const Dynamics& dynamics_;
  const Scheme& own_;
  const Pair& pair_;
  const Index size_;
  const Index blocks_;
  VectorField vector_field_;
  Modulations modulations_;
  std::vector<double> times_;
  std::vector<double> weights_;
  Buffer state_, next_, work_, spare_, slopes_, own_slopes_;
  Sample sample_{};
  Index done_ = 0;          // own steps
  Index written_ = 0;       // times
  bool has_slope_ = false;  // the first of `slopes_` is that of the state

  void begin(const Sample& sample) {
    sample_ = sample;
    done_ = 0;
    written_ = 0;
    has_slope_ = false;
    modulations_.begin(sample.constants, sample.signals);
    std::copy_n(sample.start, size_, floats(state_.data()));
  }

  void evaluate(const Vec* state, Index row, Vec* slope) {
    vector_field_.evaluate(floats(state), modulations_[row], floats(slope), nullptr);
    dynamics_.ghosts.copy_to(floats(slope));
    ++evaluations;
  }

  // `work_` becomes the weighted sum of the first slopes.
  const Buffer& combined(const double* weights, int count, const Buffer& slopes) {
    std::fill(work_.begin(), work_.end(), Vec{});
    for (int stage = 0; stage < count; ++stage) {
      const float weight = weights[stage];
      for (Index i = 0; i < blocks_; ++i) work_[i] += weight * slopes[stage * blocks_ + i];
    }
    return work_;
  }

  const Vec* advanced(float dt, const double* weights, int count, const Buffer& slopes, Buffer& out) {
    combined(weights, count, slopes);
    for (Index i = 0; i < blocks_; ++i) out[i] = state_[i] + dt * work_[i];
    return out.data();
  }

  double norm(const Buffer& values) const {
    Vec sum{};
    for (const Vec v : values) sum += v * v;
    return std::sqrt(lane_sum(sum));
  }

  double size_of(const Buffer& state) {
    for (Index i = 0; i < size_; ++i)
      floats(work_.data())[i] = (floats(state.data())[i] - dynamics_.origin[i]) * dynamics_.counted[i];
    return norm(work_);
  }

  void write(const Vec* state) { std::copy_n(floats(state), size_, sample_.path + written_++ * size_); }

  void list_own_stages(double s, double ds, Index first_row) {
    for (int stage = 0; stage < own_.stages; ++stage) times_[first_row + stage] = s + own_.node(stage) * ds;
  }

  // Fills `own_slopes_` from a stage on, and returns the length that multiplies them.
  float own_stages(double s, double ds, Index first_row, int first_stage = 0) {
    const float dt = dynamics_.film.clock.elapsed(s, ds) * sample_.pace;
    for (int stage = first_stage; stage < own_.stages; ++stage)
      evaluate(stage ? advanced(dt, own_.row(stage), stage, own_slopes_, spare_) : state_.data(), first_row + stage,
               &own_slopes_[stage * blocks_]);
    return dt;
  }

  void own_step(double s, double ds, Index first_row, Buffer& out) {
    advanced(own_stages(s, ds, first_row), own_.row(own_.stages), own_.stages, own_slopes_, out);
  }

  bool is_due(Index step) const { return written_ < sample_.times && sample_.whole[written_] == step; }

  // Writes the times from the state's to before the next own step's.
  void finish() {
    while (is_due(done_)) {
      const double rest = sample_.rest[written_];
      if (rest) {
        list_own_stages(sample_.ends[done_], rest, 0);
        modulations_.compute(times_.data(), own_.stages);
        own_step(sample_.ends[done_], rest, 0, next_);
      }
      write((rest ? next_ : state_).data());
    }
  }

  void own_steps(Index count) {
    has_slope_ = false;
    const double* const ends = sample_.ends;
    for (const Index last = done_ + count; done_ < last;) {
      finish();
      // A side step needs the modulations' rows, so a batch of steps ends before one.
      Index steps = std::min(kStepsAtOnce, last - done_);
      for (Index time = written_; time < sample_.times && sample_.whole[time] < done_ + steps; ++time)
        if (sample_.rest[time]) steps = sample_.whole[time] - done_;
      for (Index i = 0; i < steps; ++i)
        list_own_stages(ends[done_ + i], ends[done_ + i + 1] - ends[done_ + i], i * own_.stages);
      modulations_.compute(times_.data(), steps * own_.stages);
      for (Index i = 0; i < steps; ++i, ++done_) {
        finish();
        own_step(ends[done_], ends[done_ + 1] - ends[done_], i * own_.stages, state_);
      }
    }
  }

  // The pair's slopes have the pace in them, since it may change much within a long step.
  void paced_slope(const Vec* state, Index row, int stage) {
    Vec* const slope = &slopes_[stage * blocks_];
    evaluate(state, row, slope);
    const float pace = dynamics_.film.clock.pace(times_[row]) * sample_.pace;
    for (Index i = 0; i < blocks_; ++i) slope[i] *= pace;
  }

  // Leaves the step's end in `next_`, and returns its length.
  double try_long_step(Index steps) {
    const double s = sample_.ends[done_];
    const double length = sample_.ends[done_ + steps] - s;
    const int first = std::exchange(has_slope_, true) ? 1 : 0;
    for (int stage = first; stage < pair_.stages; ++stage) times_[stage - first] = s + pair_.node(stage) * length;
    modulations_.compute(times_.data(), pair_.stages - first);
    for (int stage = first; stage < pair_.stages; ++stage)
      paced_slope(advanced(length, pair_.row(stage), stage, slopes_, next_), stage - first, stage);
    return length;
  }

  // Measures how fast the own steps leave the long step that was just tried, from the first of them.
  double own_drift(double length) {
    const double s = sample_.ends[done_];
    const double ds = sample_.ends[done_ + 1] - s;
    list_own_stages(s, ds, 0);
    modulations_.compute(times_.data(), own_.stages);
    const float pace = dynamics_.film.clock.pace(s) * sample_.pace;
    for (Index i = 0; i < blocks_; ++i) own_slopes_[i] = slopes_[i] / pace;
    const float own_share = own_stages(s, ds, 0, 1) / ds;
    spare_ = combined(own_.row(own_.stages), own_.stages, own_slopes_);
    pair_.weights_at(ds / length, weights_.data());
    combined(weights_.data(), pair_.stages, slopes_);
    for (Index i = 0; i < blocks_; ++i) spare_[i] = own_share * spare_[i] - static_cast<float>(length / ds) * work_[i];
    return norm(spare_);
  }

  void accept_long_step(Index steps, double length) {
    const double s = sample_.ends[done_];
    done_ += steps;
    while (written_ < sample_.times && sample_.whole[written_] < done_) {
      const double time = sample_.ends[sample_.whole[written_]] + sample_.rest[written_];
      pair_.weights_at((time - s) / length, weights_.data());
      write(advanced(length, weights_.data(), pair_.stages, slopes_, spare_));
    }
    state_.swap(next_);
    std::copy_n(&slopes_[(pair_.stages - 1) * blocks_], blocks_, slopes_.data());
  }
};

}  // namespace

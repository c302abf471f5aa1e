// Interpolation in time between the rows of a query that were decoded, its knots, and the choice of those.
#pragma once

#include <array>
#include <cmath>
#include <numeric>
#include <type_traits>

#include "image.hpp"

namespace {

constexpr Index kStencil = 8;  // a polynomial through so many of the nearest knots

using Knots = std::vector<std::int64_t>;

// A query's rows, Real[time][value], of which only the knots' may be known.
template <class Real>
struct Course {
  using Value = std::remove_const_t<Real>;

  const double* times;
  Real* rows;
  Index size;

  // Returns the weighted sum of some knots' rows as a function of the place, with the first row taken off each.
  // A difference's weights add up to 0, and a stencil's to 1, so a constant stays exact.
  template <std::size_t Count>
  auto combination(const std::int64_t* knots, const std::array<double, Count>& weights) const {
    std::array<const Real*, Count> from;
    std::array<Value, Count> factors;
    for (std::size_t k = 0; k < Count; ++k) {
      from[k] = rows + knots[k] * size;
      factors[k] = weights[k];
    }
    return [=](Index i) INLINE_LAMBDA {
      Value sum = 0;
      UNROLLED_FOR (std::size_t k = 1; k < Count; ++k) sum += factors[k] * (from[k][i] - from[0][i]);
      return sum;
    };
  }

  // The weights of a divided difference, with times in units of `unit`.
  template <std::size_t Count>
  std::array<double, Count> divided(const std::int64_t* knots, double unit) const {
    std::array<double, Count> weights;
    for (std::size_t k = 0; k < Count; ++k) {
      double product = 1;
      for (std::size_t other = 0; other < Count; ++other)
        if (other != k) product *= (times[knots[k]] - times[knots[other]]) * (1 / unit);
      weights[k] = 1 / product;
    }
    return weights;
  }

  double span(const std::int64_t* knots, Index count) const { return times[knots[count - 1]] - times[knots[0]]; }

  // The polynomial that vanishes at a stencil's knots.
  double nodal(const std::int64_t* knots, Index time, double unit) const {
    double product = 1;
    for (Index k = 0; k < kStencil; ++k) product *= (times[time] - times[knots[k]]) * (1 / unit);
    return product;
  }

  // Calls visit(a time inside the gap after a knot, the stencil's knots, their weights).
  template <class Visit>
  void each_between(const Knots& knots, Index gap, Visit visit) const {
    if (knots[gap] + 1 == knots[gap + 1]) return;
    const std::int64_t* const stencil = &knots[stencil_of(knots, gap)];
    const double unit = span(stencil, kStencil);
    const auto barycentric = divided<kStencil>(stencil, unit);
    for (Index time = knots[gap] + 1; time < knots[gap + 1]; ++time) {
      auto weights = barycentric;
      const double product = nodal(stencil, time, unit) * unit;
      for (Index k = 0; k < kStencil; ++k) weights[k] *= product / (times[time] - times[stencil[k]]);
      visit(time, stencil, weights);
    }
  }

  static Index stencil_of(const Knots& knots, Index gap) {
    return std::clamp<Index>(gap + 1 - kStencil / 2, 0, knots.size() - kStencil);
  }

  // Fills the rows inside one gap, a stretch of values at a time, so that the stencil stays in cache.
  void fill(const Knots& knots, Index gap) const {
    constexpr Index kValues = 4096;
    for (Index first = 0; first < size; first += kValues)
      each_between(knots, gap, [&](Index time, const std::int64_t* stencil, const auto& weights) {
        const auto change = combination(stencil, weights);
        const Real* const base = rows + stencil[0] * size;
        Real* const out = rows + time * size;
        const Index last = std::min(first + kValues, size);
        SIMD_FOR (Index i = first; i < last; ++i) out[i] = base[i] + change(i);
      });
  }
};

// Finds knots from which a known path is interpolated at every time, within a share of its distance from `origin`.
// They show whatever the path does, so that nothing hides between them.
class PathKnots {
 public:
  PathKnots(const Course<const float>& path, const float* origin, double tolerance)
      : path_(path), origin_(origin), tolerance_(tolerance) {}

  Knots find(Index times) const {
    Knots knots;
    for (Index k = 0; k <= kFewestGaps; ++k) knots.push_back(k * (times - 1) / kFewestGaps);
    const Knots halved = refined(knots);
    const Knots even = refined(evened(halved));
    return even.size() < halved.size() ? even : halved;
  }

 private:
  static constexpr Index kFewestGaps = kStencil + 2;
  static constexpr double kAim = 0.4;  // Evened gaps aim at this excess, since their widths are rounded.

  const Course<const float>& path_;
  const float* origin_;
  double tolerance_;

  // Returns a gap's largest error over what is allowed, or the first that is too large.
  double excess(const Knots& knots, Index gap) const {
    float largest = 0;
    path_.each_between(knots, gap, [&](Index time, const std::int64_t* stencil, const auto& weights) {
      if (largest > 1) return;
      const Index size = path_.size;
      Vec errors{}, sizes{};
      for (Index i = 0; i < size; i += kLanes) {
        const Vec value = load(path_.rows + time * size + i, size - i);
        const Vec distance = value - load(origin_ + i, size - i);
        Vec error{};
        UNROLLED_FOR (Index k = 0; k < kStencil; ++k)
          error += static_cast<float>(weights[k]) * (load(path_.rows + stencil[k] * size + i, size - i) - value);
        errors += error * error;
        sizes += distance * distance;
      }
      const float error = lane_sum(errors);
      const float square = error ? error / (tolerance_ * tolerance_ * lane_sum(sizes)) : 0;
      largest = square <= 1 ? std::max(largest, square) : INFINITY;
    });
    return std::sqrt(largest);
  }

  // Halves the gaps whose error is too large, until none is.
  Knots refined(Knots knots) const {
    for (Knots finer;; knots.swap(finer)) {
      finer = {0};
      for (std::size_t gap = 0; gap + 1 < knots.size(); ++gap) {
        if (excess(knots, gap) > 1) finer.push_back((knots[gap] + knots[gap + 1]) / 2);
        finer.push_back(knots[gap + 1]);
      }
      if (finer.size() == knots.size()) return knots;
    }
  }

  // Halving leaves most gaps far too narrow. This spreads fewer knots, so that each gap has about the same error.
  Knots evened(const Knots& knots) const {
    std::vector<double> needed{0};  // the new gaps up to each old knot
    for (std::size_t gap = 0; gap + 1 < knots.size(); ++gap) {
      const bool is_whole = knots[gap] + 1 == knots[gap + 1];
      needed.push_back(needed.back() +
                       (is_whole ? 1 : std::max(0.5, std::pow(excess(knots, gap) / kAim, 1. / kStencil))));
    }
    const Index gaps = std::ceil(needed.back());
    Knots even{0};
    for (Index k = 1, old = 0; k < gaps; ++k) {
      const double wanted = needed.back() * k / gaps;
      while (needed[old + 1] < wanted) ++old;
      const double share = (wanted - needed[old]) / (needed[old + 1] - needed[old]);
      even.push_back(knots[old] + std::lround(share * (knots[old + 1] - knots[old])));
    }
    even.push_back(knots.back());
    even.erase(std::unique(even.begin(), even.end()), even.end());
    return static_cast<Index>(even.size()) > kFewestGaps ? even : knots;
  }
};

// Estimates the interpolation's error in each field from the next divided differences of the knots' rows.
template <class Real>
class ErrorEstimate {
 public:
  ErrorEstimate(const Course<const Real>& course, const Knots& knots, const std::vector<double>& zero_levels,
                const std::vector<double>& scales)
      : course_(course),
        knots_(knots),
        fields_(zero_levels.size()),
        squares_(fields_ * std::max<Index>(1, 4 / fields_) * 16) {
    for (std::size_t i = 0; i < squares_.size(); ++i) {
      zero_levels_.push_back(zero_levels[i % fields_]);
      factors_.push_back(1 / scales[i % fields_]);
    }
  }

  // Lists new knots for the gaps whose error exceeds a share of a field's size. Only `fresh` knots change an estimate.
  Knots missing(const Knots& fresh, double tolerance) {
    const Index count = knots_.size();
    std::vector<std::vector<double>> differences(count - kStencil), sizes(count);
    Knots found;
    for (Index gap = 0; gap + 1 < count; ++gap) {
      const Index width = knots_[gap + 1] - knots_[gap];
      const Index stencil = course_.stencil_of(knots_, gap);
      const Index earliest = std::max<Index>(0, stencil - 1);
      const auto changed = std::lower_bound(fresh.begin(), fresh.end(), knots_[earliest]);
      if (width == 1 || changed == fresh.end() || *changed > knots_[std::min(stencil + kStencil, count - 1)]) continue;
      for (const Index knot : {gap, gap + 1})
        if (sizes[knot].empty()) sizes[knot] = size_at(knot);
      double excess = 0;
      const double caution = stencil == gap + 1 - kStencil / 2 ? 1 : kCautionAtEnds;
      for (Index first = earliest; first <= stencil && first + kStencil < count; ++first) {
        if (differences[first].empty()) differences[first] = difference_from(first);
        const double nodal = largest_nodal(gap, stencil, course_.span(&knots_[first], kStencil + 1));
        for (Index field = 0; field < fields_; ++field) {
          const double error = caution * nodal * differences[first][field];
          const double allowed = tolerance * std::min(sizes[gap][field], sizes[gap + 1][field]);
          if (!(error <= allowed)) excess = std::max(excess, error < INFINITY ? error / allowed : INFINITY);
        }
      }
      // Where halving would just fall short, three parts spare a second halving.
      const Index parts = !excess ? 1 : excess > kGainOfHalving && excess < kGainOfThirds && width > 2 ? 3 : 2;
      for (Index part = 1; part < parts; ++part) found.push_back(knots_[gap] + (width * part + parts / 2) / parts);
    }
    return found;
  }

 private:
  static constexpr double kCautionAtEnds = 3;  // The differences lie further in, where a start has died down.
  static constexpr double kGainOfHalving = 10;
  static constexpr double kGainOfThirds = 40;

  const Course<const Real>& course_;
  const Knots& knots_;
  const Index fields_;
  // These have an entry for each value in a stretch of a row. The factors keep the squares in range, in any units.
  std::vector<Real> squares_, zero_levels_, factors_;

  double largest_nodal(Index gap, Index stencil, double unit) const {
    double largest = 0;
    for (Index time = knots_[gap] + 1; time < knots_[gap + 1]; ++time)
      largest = std::max(largest, std::abs(course_.nodal(&knots_[stencil], time, unit)));
    return largest;
  }

  // Returns each field's norm of value(a place in the row, its place in the stretch).
  template <class Value>
  std::vector<double> norms(Value value) {
    const Index stretch = squares_.size();
    Real* __restrict const squares = squares_.data();
    const Real* const factors = factors_.data();
    std::fill_n(squares, stretch, 0);
    for (Index first = 0; first < course_.size; first += stretch) {
      const Index count = std::min(stretch, course_.size - first);
      SIMD_FOR (Index i = 0; i < count; ++i) {
        const Real scaled = value(first + i, i) * factors[i];
        squares[i] += scaled * scaled;
      }
    }
    std::vector<double> sums(fields_);
    for (Index field = 0; field < fields_; ++field) {
      double sum = 0;
      for (Index i = field; i < std::min(stretch, course_.size); i += fields_) sum += squares[i];
      sums[field] = std::sqrt(sum);
    }
    return sums;
  }

  std::vector<double> size_at(Index knot) {
    const Real* const row = course_.rows + knots_[knot] * course_.size;
    return norms([=, levels = zero_levels_.data()](Index i, Index within) { return row[i] - levels[within]; });
  }

  std::vector<double> difference_from(Index knot) {
    const std::int64_t* const knots = &knots_[knot];
    const auto weights = course_.template divided<kStencil + 1>(knots, course_.span(knots, kStencil + 1));
    return norms([sum = course_.combination(knots, weights)](Index i, Index) { return sum(i); });
  }
};

}  // namespace

// tanh, ELU and squareplus over whole images.
#pragma once

#include "simd.hpp"

// Each step is written for several vectors before the next: one vector's chain of dependent steps is too
// long for the processor to overlap by itself.
#define EACH UNROLLED_FOR (int i = 0; i < Count; ++i)

namespace {

// A minimax rational fit on [-8, 8]: relative error 2.3e-7 before rounding, beyond the bounds too.
struct Tanh {
  template <int Count>
  static ALWAYS_INLINE void apply(Vec (&x)[Count]) {
    Vec s[Count];
    Vec p[Count];
    Vec q[Count];
    EACH x[i] = at_most(at_least(x[i], -8.f), 8.f);
    EACH s[i] = x[i] * x[i];
    EACH {
      p[i] = 1.14751479e-5f * s[i] + 2.95581089e-3f;
      q[i] = 2.47324351e-7f * s[i] + 2.39315376e-4f;
    }
    EACH {
      p[i] = p[i] * s[i] + 0.129303577f;
      q[i] = q[i] * s[i] + 2.38357984e-2f;
    }
    EACH {
      p[i] = p[i] * s[i] + 1.f;
      q[i] = q[i] * s[i] + 0.462636119f;
    }
    EACH {
      x[i] *= p[i];
      q[i] = q[i] * s[i] + 1.f;
    }
    if constexpr (Count % 2) {
      EACH x[i] /= q[i];
    } else {  // division is the slowest step, so two vectors share one
      EACH {
        if (i % 2) continue;
        s[i] = 1.f / (q[i] * q[i + 1]);
        s[i + 1] = s[i];
      }
      EACH x[i] = x[i] * q[i ^ 1] * s[i];
    }
  }

  static ALWAYS_INLINE Vec slope(Vec output) { return 1.f - output * output; }
};

// exp(x) - 1 = 2^n exp(r) - 1, with a minimax polynomial in r: absolute error 2e-7.
struct Elu {
  template <int Count>
  static ALWAYS_INLINE void apply(Vec (&x)[Count]) {
    constexpr float kRounder = 12582912.f + 127.f;  // adding it leaves n's biased exponent in the low bits
    Vec r[Count];
    Vec shifted[Count];
    Vec p[Count];
    EACH r[i] = at_least(x[i], -20.f);
    EACH shifted[i] = r[i] * 1.44269504f + kRounder;
    EACH r[i] -= (shifted[i] - kRounder) * 0.693147181f;
    EACH p[i] = 8.37464033e-3f * r[i] + 4.1898279e-2f;
    EACH p[i] = p[i] * r[i] + 0.166664572f;
    EACH p[i] = p[i] * r[i] + 0.49999147f;
    EACH p[i] = p[i] * r[i] + 1.f;
    EACH p[i] = p[i] * r[i] + 1.f;
    EACH x[i] = x[i] > 0.f ? x[i] : p[i] * (Vec)((Bits)shifted[i] << 23) - 1.f;
  }

  static ALWAYS_INLINE Vec slope(Vec output) { return at_most(output, 0.f) + 1.f; }
};

struct Squareplus {
  template <int Count>
  static ALWAYS_INLINE void apply(Vec (&x)[Count]) {
    EACH x[i] += square_root(x[i] * x[i] + 1.f) - 1.f;
  }

  static ALWAYS_INLINE Vec slope(Vec output) {
    const Vec square = (output + 1.f) * (output + 1.f);
    return (square + square) / (square + 1.f);
  }
};

// out[i] = Activation(read(i)) for i from `first` to `size`.
template <class Activation, int Count = kRegisters / 8, class Read>
ALWAYS_INLINE void activate(Read read, Vec* out, Index size, Index first = 0) {
  for (; first + Count <= size; first += Count) {
    Vec x[Count];
    EACH x[i] = read(first + i);
    Activation::apply(x);
    EACH out[first + i] = x[i];
  }
  if constexpr (Count > 1) activate<Activation, 1>(read, out, size, first);
}

template <class Activation>
NEVER_INLINE void activate_image(const Vec* in, Vec* out, Index size) {
  activate<Activation>([=](Index i) { return in[i]; }, out, size);
}

// The activation of an encoder or decoder, which each model chooses.
struct CoderActivation {
  bool is_squareplus;

  void apply(const Vec* in, Vec* out, Index size) const {
    (is_squareplus ? activate_image<Squareplus> : activate_image<Elu>)(in, out, size);
  }

  // Calls visit(a place, the slope there) for an image of its outputs.
  template <class Visit>
  ALWAYS_INLINE void each_slope(const Vec* outputs, Index size, Visit visit) const {
    if (is_squareplus)
      for (Index i = 0; i < size; ++i) visit(i, Squareplus::slope(outputs[i]));
    else
      for (Index i = 0; i < size; ++i) visit(i, Elu::slope(outputs[i]));
  }
};

}  // namespace

#undef EACH

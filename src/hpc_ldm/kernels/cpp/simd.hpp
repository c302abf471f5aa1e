// One vector of floats, as wide as the instruction set that this build targets.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 32")

namespace {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr int kLanes = 16;
constexpr int kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
constexpr int kRegisters = 16;
#else
constexpr int kLanes = 4;
constexpr int kRegisters = 16;
#endif

using Vec = float __attribute__((vector_size(4 * kLanes)));
using Bits = std::uint32_t __attribute__((vector_size(4 * kLanes)));

constexpr int blocks_of(int channels) { return (channels + kLanes - 1) / kLanes; }

ALWAYS_INLINE Vec splat(float value) { return value - Vec{}; }
ALWAYS_INLINE float* floats(Vec* vectors) { return reinterpret_cast<float*>(vectors); }
ALWAYS_INLINE const float* floats(const Vec* vectors) { return reinterpret_cast<const float*>(vectors); }

// Reads up to `count` floats from unaligned memory; the other lanes are zero.
ALWAYS_INLINE Vec load(const float* source, Index count = kLanes) {
  Vec v{};
  if (count >= kLanes) std::memcpy(&v, source, sizeof v);
  else for (int lane = 0; lane < count; ++lane) v[lane] = source[lane];
  return v;
}

ALWAYS_INLINE void store(float* target, Vec v, Index count = kLanes) {
  if (count >= kLanes) std::memcpy(target, &v, sizeof v);
  else for (int lane = 0; lane < count; ++lane) target[lane] = v[lane];
}

// Both bounds let NaN through, so that a diverged run is noticed.
ALWAYS_INLINE Vec at_most(Vec x, float bound) {
#if defined(__AVX512F__)
  return _mm512_min_ps(splat(bound), x);
#elif defined(__AVX2__)
  return _mm256_min_ps(splat(bound), x);
#else
  return splat(bound) < x ? splat(bound) : x;
#endif
}

ALWAYS_INLINE Vec at_least(Vec x, float bound) {
#if defined(__AVX512F__)
  return _mm512_max_ps(splat(bound), x);
#elif defined(__AVX2__)
  return _mm256_max_ps(splat(bound), x);
#else
  return splat(bound) > x ? splat(bound) : x;
#endif
}

// A minimax rational fit on [-8, 8]: relative error 2.3e-7 before rounding, beyond the bounds too.
ALWAYS_INLINE Vec tanh(Vec x) {
  x = at_most(at_least(x, -8.f), 8.f);
  const Vec s = x * x;
  const Vec p = ((1.14751479e-5f * s + 2.95581089e-3f) * s + 0.129303577f) * s + 1.f;
  const Vec q = (((2.47324351e-7f * s + 2.39315376e-4f) * s + 2.38357984e-2f) * s + 0.462636119f) * s + 1.f;
  return x * p / q;
}

// exp(x) - 1 = 2^n (exp(r) - 1) + (2^n - 1), with a minimax polynomial in r: absolute error 1e-7.
ALWAYS_INLINE Vec elu(Vec x) {
  constexpr float kRounder = 12582912.f + 127.f;  // adding it leaves n's biased exponent in the low bits
  const Vec bounded = at_least(x, -20.f);
  const Vec shifted = bounded * 1.44269504f + kRounder;
  const Vec r = bounded - (shifted - kRounder) * 0.693147181f;
  const Vec p = (((8.37464033e-3f * r + 4.1898279e-2f) * r + 0.166664572f) * r + 0.49999147f) * r + 1.f;
  const Vec power = (Vec)((Bits)shifted << 23);
  return x > 0.f ? x : (power * r) * p + (power - 1.f);
}

// The derivatives, from the activation's own output.
ALWAYS_INLINE Vec tanh_slope(Vec output) { return 1.f - output * output; }
ALWAYS_INLINE Vec elu_slope(Vec output) { return at_most(output, 0.f) + 1.f; }

template <std::size_t... Lane>
ALWAYS_INLINE Vec add_neighbours(Vec a, Vec b, std::index_sequence<Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * Lane)...) + __builtin_shufflevector(a, b, (2 * Lane + 1)...);
#else
  return __builtin_shuffle(a, b, Bits{(2 * Lane)...}) + __builtin_shuffle(a, b, Bits{(2 * Lane + 1)...});
#endif
}

// Lane i of the result is the sum of the lanes of vectors[i].
template <int Count = kLanes>
ALWAYS_INLINE Vec lane_sums(const Vec* vectors) {
  if constexpr (Count == 1) return *vectors;
  else return add_neighbours(lane_sums<Count / 2>(vectors), lane_sums<Count / 2>(vectors + Count / 2),
                             std::make_index_sequence<kLanes>{});
}

// Denormals cost a hundred cycles each, and gradients through saturated units are full of them.
class FlushDenormals {
#if defined(__SSE2__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#endif
};

}  // namespace

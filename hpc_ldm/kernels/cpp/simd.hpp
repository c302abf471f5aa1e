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
#define INLINE_LAMBDA __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define UNROLLED_FOR _Pragma("GCC unroll 32") for
#define SIMD_FOR _Pragma("omp simd") for
#define ROLLED_FOR _Pragma("GCC unroll 1") for

namespace {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
constexpr int kLanes = 16;
constexpr int kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
constexpr int kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kLanes = 4;
constexpr int kRegisters = 32;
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
ALWAYS_INLINE Vec load(const float* from, Index count = kLanes) {
  Vec v{};
  if (count >= kLanes)
    std::memcpy(&v, from, sizeof v);
  else
    for (int lane = 0; lane < count; ++lane) v[lane] = from[lane];
  return v;
}

ALWAYS_INLINE void store(float* target, Vec v, Index count = kLanes) {
  if (count >= kLanes)
    std::memcpy(target, &v, sizeof v);
  else
    for (int lane = 0; lane < count; ++lane) target[lane] = v[lane];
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

ALWAYS_INLINE Vec square_root(Vec x) {
#if defined(__AVX512F__)
  return _mm512_sqrt_ps(x);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(x);
#elif defined(__SSE2__)
  return _mm_sqrt_ps(x);
#else
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
#endif
}

ALWAYS_INLINE float lane_sum(Vec v) {
  float sum = 0;
  UNROLLED_FOR (int lane = 0; lane < kLanes; ++lane) sum += v[lane];
  return sum;
}

// The first of the two lanes that add up to a lane. Shuffles within groups of four are the cheapest, so they come
// first.
constexpr std::uint32_t summand_of(int lane, bool within_groups) {
  const int group = lane / 4 * 4;
  return within_groups ? group + lane % 2 * 2 + lane % 4 / 2 * kLanes : group + lane;
}

template <bool WithinGroups, std::size_t... Lane>
ALWAYS_INLINE Vec add_neighbours(Vec a, Vec b, std::index_sequence<Lane...>) {
  constexpr int kNext = WithinGroups ? 1 : 4;
#if defined(__clang__)
  return __builtin_shufflevector(a, b, summand_of(Lane, WithinGroups)...) +
         __builtin_shufflevector(a, b, (summand_of(Lane, WithinGroups) + kNext)...);
#else
  return __builtin_shuffle(a, b, Bits{summand_of(Lane, WithinGroups)...}) +
         __builtin_shuffle(a, b, Bits{(summand_of(Lane, WithinGroups) + kNext)...});
#endif
}

// Lane i of the result is the sum of the lanes of vectors[i].
template <int Count = kLanes>
ALWAYS_INLINE Vec lane_sums(const Vec* vectors) {
  if constexpr (Count == 1)
    return *vectors;
  else
    return add_neighbours<Count <= 4>(lane_sums<Count / 2>(vectors), lane_sums<Count / 2>(vectors + Count / 2),
                                      std::make_index_sequence<kLanes>{});
}

// Flushes denormals to zero while it lives.
// They cost a hundred cycles each, and gradients through saturated units are full of them.
class FlushDenormals {
#if defined(__SSE2__)
  const unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#endif
};

}  // namespace

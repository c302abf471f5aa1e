// Independent multiply-adds on the widest vectors: what one core can do at most.
#if defined(__AVX512F__)
constexpr int kLanes = 16;
constexpr int kChains = 24;
#elif defined(__AVX__)
constexpr int kLanes = 8;
constexpr int kChains = 12;
#else
constexpr int kLanes = 4;
constexpr int kChains = 12;
#endif
using Vec = float __attribute__((vector_size(4 * kLanes)));

volatile float sink;

// Returns the operations done.
extern "C" double multiply_add(long rounds, float factor) {
  Vec chains[kChains];
  for (int i = 0; i < kChains; ++i) chains[i] = Vec{} + factor * i;
  for (long round = 0; round < rounds; ++round)
    _Pragma("GCC unroll 24") for (Vec& chain : chains) chain = chain * factor + factor;
  Vec total{};
  for (const Vec& chain : chains) total += chain;
  for (int lane = 0; lane < kLanes; ++lane) sink = sink + total[lane];
  return 2.0 * kLanes * kChains * rounds;
}

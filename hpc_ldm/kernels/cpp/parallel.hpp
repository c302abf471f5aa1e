// Deals a batch to threads. OpenMP, because PyTorch's threads are then ours and do not compete.
#pragma once

#include <atomic>

#include "image.hpp"

#if defined(CALLS_LIBGOMP)
extern "C" void GOMP_parallel(void (*work)(void*), void* data, unsigned threads, unsigned flags);
#endif

namespace {

// Calls body(0) to body(count - 1), each on the first of `threads` threads that is free.
// Clang's pragmas would start a second pool, libomp's, beside that of PyTorch's libgomp. So it calls libgomp itself.
template <class Body>
void parallel_for(int count, int threads, Body body) {
  std::atomic<int> next{0};
  auto work = [&] {
    [[maybe_unused]] const FlushDenormals flush;
    for (int i = next++; i < count; i = next++) body(i);
  };
#if defined(CALLS_LIBGOMP)
  GOMP_parallel([](void* data) { (*static_cast<decltype(work)*>(data))(); }, &work, threads, 0);
#else
#pragma omp parallel num_threads(threads) if (threads > 1)
  work();
#endif
}

// Each worker owns its scratch memory and takes a fixed run of samples. They are built before the
// threads start, where a failed allocation can still become a Python exception.
template <class Worker, class Task, class... Arguments>
std::vector<Worker> for_each_sample(Index batch, int threads, Task task, const Arguments&... arguments) {
  const int count = static_cast<int>(std::clamp<Index>(batch, 1, threads));
  std::vector<Worker> workers;
  workers.reserve(count);
  for (int i = 0; i < count; ++i) workers.emplace_back(arguments...);
  parallel_for(count, count > 1 ? threads : 1, [&](int i) {
    for (Index sample = batch * i / count; sample < batch * (i + 1) / count; ++sample) task(workers[i], sample);
  });
  return workers;
}

}  // namespace

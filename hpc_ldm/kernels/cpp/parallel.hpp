// Deals a batch to threads. OpenMP, because PyTorch's threads are then ours and do not compete.
#pragma once

#include "image.hpp"

namespace {

// Each worker owns its scratch memory and takes a fixed run of samples. They are built before the
// threads start, where a failed allocation can still become a Python exception.
template <class Worker, class Task, class... Arguments>
std::vector<Worker> for_each_sample(Index batch, int threads, Task task, const Arguments&... arguments) {
  const int count = static_cast<int>(std::clamp<Index>(batch, 1, threads));
  std::vector<Worker> workers;
  workers.reserve(count);
  for (int i = 0; i < count; ++i) workers.emplace_back(arguments...);
#pragma omp parallel for schedule(static) num_threads(threads) if (count > 1)
  for (int i = 0; i < count; ++i) {
    [[maybe_unused]] const FlushDenormals flush;
    for (Index sample = batch * i / count; sample < batch * (i + 1) / count; ++sample) task(workers[i], sample);
  }
  return workers;
}

}  // namespace

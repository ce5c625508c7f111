#include "runtime.h"

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace {

// GOMP_parallel of the OpenMP runtime that torch loaded. Its workers spin for a while after each
// torch operator, so threads of our own would have to fight them for the cores.
using Parallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);
Parallel torch_parallel = nullptr;

class FlushDenormals {
#if defined(__x86_64__)
  const unsigned before = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(before | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(before); }
#endif  // other processors take denormals at full speed
};

struct Queue {
  i64 count;
  void (*task)(const void*, i64);
  const void* context;
  std::atomic<i64> next{0};
  std::atomic<bool> failed{false};
};

void drain(void* shared) {
  Queue& queue = *static_cast<Queue*>(shared);
  [[maybe_unused]] const FlushDenormals flush;
  if (status_of([&] { for (i64 i; (i = queue.next++) < queue.count;) queue.task(queue.context, i); }))
    queue.failed = true;
}

}  // namespace

void run_tasks(i64 count, int threads, void (*task)(const void*, i64), const void* context) {
  Queue queue{count, task, context};
  if (threads <= 1 || count <= 1) {
    drain(&queue);
  } else if (torch_parallel) {
    torch_parallel(drain, &queue, threads, 0);
  } else {
    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
      for (i64 i = 1; i < std::min<i64>(threads, count); ++i) helpers.emplace_back(drain, &queue);
    } catch (const std::system_error&) {  // the threads that did start share the work
    }
    drain(&queue);
    for (std::thread& helper : helpers) helper.join();
  }
  if (queue.failed) throw std::bad_alloc();
}

Floats* scratch(std::size_t vectors) {
  struct alignas(64) Line { float values[16]; };
  thread_local std::vector<Line> lines;
  lines.resize(std::max(lines.size(), vectors * sizeof(Floats) / sizeof(Line) + 1));
  return reinterpret_cast<Floats*>(lines.data());
}

void expect_fresh([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t HUGE_PAGE = 2 << 20;
  const std::uintptr_t first = ((std::uintptr_t)data + HUGE_PAGE - 1) & -HUGE_PAGE;
  const std::uintptr_t last = ((std::uintptr_t)data + bytes) & -HUGE_PAGE;
  if (first < last) madvise((void*)first, last - first, MADV_HUGEPAGE);
#endif
}

EXPORT void use_thread_pool(Parallel parallel) { torch_parallel = parallel; }

// How many of the builds after the baseline (AVX2, AVX-512) this processor can run.
EXPORT int instruction_set_level() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#endif
  return 0;
}

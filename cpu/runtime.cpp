#include "runtime.h"

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif
#ifdef __x86_64__
#include <cpuid.h>
#include <xmmintrin.h>
#endif

namespace {

// The OpenMP runtime that torch loaded, GNU's or Intel's. Its workers spin for a while after each
// torch operator, so threads of our own would have to fight them for the cores.
using GnuParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);
GnuParallel gnu_parallel = nullptr;

// Intel's runtime calls this `ident_t`.
struct SourceLocation {
  int reserved, flags, reserved_too[2];
  const char* text;
};

struct IntelOpenMp {
  int (*thread_number)(SourceLocation*);
  void (*set_next_team_size)(SourceLocation*, int thread, int size);
  void (*fork)(SourceLocation*, int arguments, void (*)(int*, int*, void*), ...);
} intel = {};

class FlushDenormals {
#if defined(__x86_64__)
  const unsigned before = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(before | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(before); }
#endif  // Other processors take denormals at full speed.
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
  const int status = status_of([&] {
    for (i64 i = queue.next++; i < queue.count; i = queue.next++) queue.task(queue.context, i);
  });
  if (status != 0) queue.failed = true;
}

void drain_on_intels_threads(Queue& queue, int threads) {
  constexpr int FROM_C = 2;
  static SourceLocation nowhere = {0, FROM_C, {}, ";unknown;unknown;0;0;;"};
  intel.set_next_team_size(&nowhere, intel.thread_number(&nowhere), threads);
  intel.fork(&nowhere, 1, [](int*, int*, void* shared) { drain(shared); }, &queue);
}

// This is not a `thread_local`, because MinGW frees one before it runs its destructor.
std::mutex spare_lock;
std::list<std::vector<WorkingMemory::Line>> spare_memory;

}  // namespace

void run_tasks(i64 count, int threads, void (*task)(const void*, i64), const void* context) {
  Queue queue{count, task, context};
  if (threads <= 1 || count <= 1) {
    drain(&queue);
  } else if (gnu_parallel) {
    gnu_parallel(drain, &queue, threads, 0);
  } else if (intel.fork) {
    drain_on_intels_threads(queue, threads);
  } else {
    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
      for (i64 i = 1; i < std::min<i64>(threads, count); ++i) helpers.emplace_back(drain, &queue);
    } catch (const std::system_error&) {  // The threads that did start share the work.
    }
    drain(&queue);
    for (std::thread& helper : helpers) helper.join();
  }
  if (queue.failed) throw std::bad_alloc();
}

WorkingMemory::WorkingMemory() {
  const std::lock_guard<std::mutex> guard(spare_lock);
  if (spare_memory.empty())
    held.emplace_back();
  else
    held.splice(held.end(), spare_memory, spare_memory.begin());
}

WorkingMemory::~WorkingMemory() {
  const std::lock_guard<std::mutex> guard(spare_lock);
  spare_memory.splice(spare_memory.begin(), held);
}

char* WorkingMemory::with_room_for(std::size_t bytes) {
  std::vector<Line>& lines = held.front();
  lines.resize(std::max(lines.size(), bytes / sizeof(Line) + 1));
  return reinterpret_cast<char*>(lines.data());
}

void expect_fresh([[maybe_unused]] void* data, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t HUGE_PAGE = 2 << 20;
  const std::uintptr_t first = ((std::uintptr_t)data + HUGE_PAGE - 1) & -HUGE_PAGE;
  const std::uintptr_t last = ((std::uintptr_t)data + bytes) & -HUGE_PAGE;
  if (first < last) madvise((void*)first, last - first, MADV_HUGEPAGE);
#endif
}

EXPORT void use_gnu_openmp(GnuParallel parallel) { gnu_parallel = parallel; }

EXPORT void use_intel_openmp(decltype(intel.thread_number) thread_number,
                             decltype(intel.set_next_team_size) set_next_team_size,
                             decltype(intel.fork) fork) {
  intel = {thread_number, set_next_team_size, fork};
}

// How many of the builds after the baseline (AVX2, AVX-512) this processor can run. It asks the
// processor itself, because __builtin_cpu_supports is always false in the wheel's toolchain.
EXPORT int instruction_set_level() {
#ifdef __x86_64__
  const auto has_all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has_all(ecx, bit_OSXSAVE | bit_AVX | bit_FMA))
    return 0;
  if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) return 0;

  // The operating system must also keep the wide registers across a switch of tasks.
  constexpr unsigned YMM_REGISTERS = 0x06, ZMM_REGISTERS = 0xe6;
  unsigned kept, unused;
  asm volatile("xgetbv" : "=a"(kept), "=d"(unused) : "c"(0));
  if (!has_all(ebx, bit_AVX2) || !has_all(kept, YMM_REGISTERS)) return 0;
  return has_all(ebx, bit_AVX512F | bit_AVX512DQ) && has_all(kept, ZMM_REGISTERS) ? 2 : 1;
#else
  return 0;
#endif
}

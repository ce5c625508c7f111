// Threads and memory for the CPU kernels.
#pragma once
#include <cstddef>
#include <list>
#include <vector>

#include "simd.h"

// Runs task(context, 0..count-1) on up to `threads` threads, with denormals flushed to zero: a
// black background otherwise fills the blurs with them. Throws std::bad_alloc if a task did.
void run_tasks(i64 count, int threads, void (*task)(const void*, i64), const void* context);

template <class Task>
void parallel_for(i64 count, int threads, const Task& task) {
  run_tasks(count, threads, [](const void* t, i64 i) { (*static_cast<const Task*>(t))(i); }, &task);
}

// One worker's working memory. It is kept between calls, so that its pages are faulted in once.
class WorkingMemory {
 public:
  struct alignas(64) Line {
    float values[16];
  };

  WorkingMemory();
  ~WorkingMemory();
  WorkingMemory(const WorkingMemory&) = delete;

  // The memory starts at a cache line. It holds whatever its last user left there.
  char* with_room_for(std::size_t bytes);

 private:
  // This has one entry. It is a list so that giving the entry back cannot fail.
  std::list<std::vector<Line>> held;
};

// Asks for huge pages under a large buffer that is about to be written for the first time.
void expect_fresh(void* data, std::size_t bytes);

// An exported function's result: 0, or 1 if memory ran out.
template <class Work>
int status_of(const Work& work) {
  try {
    work();
    return 0;
  } catch (...) {
    return 1;
  }
}

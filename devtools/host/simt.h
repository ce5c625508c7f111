// Just enough of CUDA C++ to run cuda/, unchanged, on the host.
#pragma once
#include <cmath>
#include <cstddef>
#include <cstring>

#define __global__
#define __shared__
#define __launch_bounds__(...)

struct Index { unsigned x; };
#pragma GCC visibility push(default)
extern Index threadIdx, blockIdx, gridDim;

// Copied in one aligned 16-byte access, as on a GPU, so that the counters see it so.
struct alignas(16) float4 {
  typedef float Whole __attribute__((vector_size(16), may_alias));
  float x, y, z, w;

  float4() = default;
  float4(float x, float y, float z, float w) : x(x), y(y), z(z), w(w) {}
  __attribute__((always_inline)) float4(const float4& other) { *this = other; }
  __attribute__((always_inline)) void operator=(const float4& other) {
    *(volatile Whole*)this = *(const volatile Whole*)&other;
  }
};
inline float4 make_float4(float x, float y, float z, float w) { return {x, y, z, w}; }

// A barrier is known by the place of its call.
struct SourceLine {
  const char* file;
  int line;
};
void __syncthreads(const char* file = __builtin_FILE(), int line = __builtin_LINE());
bool __syncthreads_or(bool value, const char* file = __builtin_FILE(), int line = __builtin_LINE());

// A negative delta shuffles up.
double simt_shuffle_down(double value, int delta, int width = 32, int wavefront = 32);
#ifdef FOR_AMD  // wavefronts of 64; those of 32 do as NVIDIA's warps do
template <class T> T __shfl_down(T value, int delta, int width) { return simt_shuffle_down(value, delta, width, 64); }
template <class T> T __shfl_up(T value, int delta, int width) { return simt_shuffle_down(value, -delta, width, 64); }
#else
template <class T> T __shfl_down_sync(unsigned, T value, int delta, int width) { return simt_shuffle_down(value, delta, width); }
template <class T> T __shfl_up_sync(unsigned, T value, int delta, int width) { return simt_shuffle_down(value, -delta, width); }
#endif

struct Kernel {
  const char* name;
  void (*run)(const void* argument);
  std::size_t argument_bytes;
  unsigned max_threads;
  char* shared;
  std::size_t shared_bytes;
  const char *module_begin, *module_end;
  bool has_dynamic_shared;  // If so, a launch must provide its shared memory.
};

enum Order { FORWARD, REVERSE, SHUFFLED };

// Runs one block. False if its threads wait for one another for ever.
bool run_block(const Kernel& kernel, const void* argument, unsigned block, unsigned threads, Order order);
bool is_thread_stack(const void* address);

// counters.cpp
void count_launch(const Kernel& kernel);
void count_barrier();

// races.cpp
void check_shared_access(std::size_t offset, unsigned bytes, bool writes);
void order_shared_accesses(SourceLine barrier);
#pragma GCC visibility pop

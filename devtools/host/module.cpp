// One variant of the CUDA source as a host library: the stand-in driver's "module".
#include "simt.h"
// After the shim, which it needs.
#include "variant.cu"

extern "C" __attribute__((visibility("hidden"))) char __ehdr_start[], _end[];

template <void (*RUN)(KernelParams)>
static Kernel describe(const char* name, unsigned threads, void* shared, std::size_t shared_bytes,
                       bool has_dynamic_shared) {
  const auto run = [](const void* argument) {
    KernelParams params;
    std::memcpy(&params, argument, sizeof params);
    RUN(params);
  };
  return {name, run, sizeof(KernelParams), threads, (char*)shared, shared_bytes, __ehdr_start, _end,
          has_dynamic_shared};
}

#if DYNAMIC_SHARED_BYTES
ForwardShared one_pass_shared[1];  // On a GPU, the launch provides this.
#endif

extern "C" __attribute__((visibility("default"))) const Kernel* simt_kernels() {
  static const Kernel kernels[] = {
#include "kernels.inc"
      {}};
  return kernels;
}

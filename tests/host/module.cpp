// One variant of the CUDA source as a host library: the stand-in driver's "module".
#include "simt.h"
// After the shim, which it needs.
#include "ssim.cu"

extern "C" __attribute__((visibility("hidden"))) char __ehdr_start[], _end[];

template <void (*KERNEL)(Problem), class Shared>
static Kernel describe(const char* name, unsigned threads, Shared& shared) {
  const auto run = [](const void* argument) {
    Problem problem;
    std::memcpy(&problem, argument, sizeof problem);
    KERNEL(problem);
  };
  return {name, run, sizeof(Problem), threads, (char*)&shared, sizeof shared, __ehdr_start, _end};
}

extern "C" __attribute__((visibility("default"))) const Kernel* simt_kernels() {
  static const Kernel kernels[] = {
      describe<ssim_forward>("ssim_forward", THREADS, forward_shared),
      describe<ssim_finish>("ssim_finish", FINISH_THREADS, finish_shared),
#if X_FORMAT != 3
      describe<ssim_backward>("ssim_backward", THREADS, backward_shared),
#endif
      {}};
  return kernels;
}

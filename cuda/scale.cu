// ssim_scale is the backward pass of the one-pass kernel.
//
// ssim_one_pass saved the gradient for a grad_output of 1. This kernel multiplies it by the real
// one, and converts it to x's dtype. The saved gradient and the result are dense and laid out
// alike. They are often the same buffer, and a grad_output of 1 then leaves no work.
#include "pixel_gradient.h"
#include "results.h"

constexpr int SCALE_THREADS = 256;
typedef Storage<X_FORMAT>::type Stored;

INLINE Stored scale_element(float saved, Scales scales) {
  if (SAVES_SIGNS) return encode<X_FORMAT>(combine_terms<unsigned>(saved, scales));
  return encode<X_FORMAT>(scales.dssim * saved);
}

// Four elements of the gradient, aligned so that one instruction stores them.
struct alignas(4 * sizeof(Stored)) FourElements {
  Stored x, y, z, w;
};

extern "C" __global__ void __launch_bounds__(SCALE_THREADS) ssim_scale(const KernelParams params) {
  // 1. Read the grad_outputs. Doing that on the host would wait for the GPU.
  Scales scales = {group_grad_output(params.grad_output, 0, 0), 0};
  const bool is_in_place = params.saved == params.gradient.data;
  if (!SAVES_SIGNS && is_in_place && scales.dssim == 1) return;
  if (SAVES_SIGNS) {
    scales.l1 = group_grad_output(params.l1_grad_output, 0, 0) * params.inverse_elements;
  }

  const i64 count = params.planes() * params.height * params.width;
  const i64 thread = (i64)blockIdx.x * SCALE_THREADS + threadIdx.x;
  const i64 threads = (i64)gridDim.x * SCALE_THREADS;

  // 2. Scale the last few elements, which do not fill a group of four.
  if (thread < count % 4) {
    const i64 i = count - 1 - thread;
    static_cast<Stored*>(params.gradient.data)[i] = scale_element(params.saved[i], scales);
  }

  // 3. Scale the rest four at a time, in a grid-stride loop. It starts at the end, which the L2
  //    cache is the most likely still to hold.
  NO_UNROLL
  for (i64 i = count / 4 - 1 - thread; i >= 0; i -= threads) {
    const float4 saved = reinterpret_cast<const float4*>(params.saved)[i];
    FourElements four;
    four.x = scale_element(saved.x, scales);
    four.y = scale_element(saved.y, scales);
    four.z = scale_element(saved.z, scales);
    four.w = scale_element(saved.w, scales);
    static_cast<FourElements*>(params.gradient.data)[i] = four;
  }
}

// ssim_scale is the backward pass of the one-pass kernel.
//
// ssim_one_pass saved a gradient for the predicted grad_outputs. This kernel corrects it for those
// that have really come, and converts it to x's dtype. The saved gradient and the result are dense
// and laid out alike. They are often the same buffer, and a right prediction then leaves no work.
#include "pixel_gradient.h"
#include "results.h"

constexpr int SCALE_THREADS = 256;
typedef Storage<X_FORMAT>::type Stored;

INLINE bool was_predicted(const KernelParams& params, Scales grad_outputs) {
  if (grad_outputs.dssim != params.predicted.dssim) return false;
  if (!SAVES_SIGNS) return true;
  // If L1 has no weight, the sign bits would show where the gradient is 0. They must come off.
  return grad_outputs.l1 == params.predicted.l1 && params.predicted_pixel_scales.l1 != 0;
}

INLINE Stored correct_element(float saved, Correction correction) {
  if (SAVES_SIGNS) return encode<X_FORMAT>(corrected<unsigned>(saved, correction));
  return encode<X_FORMAT>(correction.factor * saved);
}

// Four elements of the gradient, aligned so that one instruction stores them.
struct alignas(4 * sizeof(Stored)) FourElements {
  Stored x, y, z, w;
};

extern "C" __global__ void __launch_bounds__(SCALE_THREADS) ssim_scale(const KernelParams params) {
  // 1. Compare the grad_outputs with the prediction. Doing that on the host would wait for the GPU.
  Scales grad_outputs;
  grad_outputs.dssim = group_grad_output(params.grad_output, 0, 0);
  grad_outputs.l1 = SAVES_SIGNS ? group_grad_output(params.l1_grad_output, 0, 0) : 0;
  const bool is_in_place = params.saved == params.gradient.data;
  if (is_in_place && was_predicted(params, grad_outputs)) return;

  const Correction correction = correction_for(params, grad_outputs, params.inverse_elements);
  const i64 count = params.planes() * params.height * params.width;
  const i64 thread = (i64)blockIdx.x * SCALE_THREADS + threadIdx.x;
  const i64 threads = (i64)gridDim.x * SCALE_THREADS;

  // 2. Correct the last few elements, which do not fill a group of four.
  if (thread < count % 4) {
    const i64 i = count - 1 - thread;
    static_cast<Stored*>(params.gradient.data)[i] = correct_element(params.saved[i], correction);
  }

  // 3. Correct the rest four at a time, in a grid-stride loop. It starts at the end, which the L2
  //    cache is the most likely still to hold.
  NO_UNROLL
  for (i64 i = count / 4 - 1 - thread; i >= 0; i -= threads) {
    const float4 saved = reinterpret_cast<const float4*>(params.saved)[i];
    FourElements four;
    four.x = correct_element(saved.x, correction);
    four.y = correct_element(saved.y, correction);
    four.z = correct_element(saved.z, correction);
    four.w = correct_element(saved.w, correction);
    static_cast<FourElements*>(params.gradient.data)[i] = four;
  }
}

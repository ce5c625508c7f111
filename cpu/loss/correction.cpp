// The backward pass for two terms. It turns the gradient that was saved for the predicted
// grad_outputs into that for the real ones, by each pixel's sign bits.
#include <algorithm>

#include "weights.h"

namespace {

constexpr i64 ELEMENTS_PER_TASK = 1 << 16;

Correction correction_of_plane(const KernelParams& params, const Sums* groups, int b, int c) {
  const Scales grad_outputs = {group_grad_output(params.grad_output, b, c),
                               group_grad_output(params.l1_grad_output, b, c)};
  const double l1_pixel_weight = inverse_or_zero(groups[params.group_of(b, c)].image_weight);
  return correction_for(params, grad_outputs, l1_pixel_weight);
}

// Corrects elements that lie side by side, and all take the same correction.
void correct_elements(const float* saved, float* gradient, i64 count, Correction correction) {
  i64 i = 0;
  for (; i + LANES <= count; i += LANES) {
    store(gradient + i, corrected<Bits>(load<Floats>(saved + i), correction));
  }
  for (; i < count; ++i) gradient[i] = corrected<unsigned>(saved[i], correction);
}

// Corrects one row of one plane, with any strides and with the mask.
void correct_row(const KernelParams& params, int b, int c, int row, Correction correction) {
  float* gradient = static_cast<float*>(params.gradient.data);
  for (int column = 0; column < params.width; ++column) {
    Correction own = correction;
    if (params.mask.data) {
      own.sign_weight *= mask_weight(params.mask, params.mask.at(b, 0, row, column));
    }
    const i64 offset = params.gradient.at(b, c, row, column);
    gradient[offset] = corrected<unsigned>(params.saved[offset], own);
  }
}

void correct_gradient(const KernelParams& params, int threads) {
  const std::vector<Sums> groups = group_weights(params, threads);
  float* gradient = static_cast<float*>(params.gradient.data);
  const i64 elements = params.planes() * params.height * params.width;
  if (gradient != params.saved) expect_fresh(gradient, elements * sizeof(float));

  if (groups.size() == 1 && !params.mask.data) {
    const Correction correction = correction_of_plane(params, groups.data(), 0, 0);
    parallel_for(ceil_div(elements, ELEMENTS_PER_TASK), threads, [&](i64 task) {
      const i64 first = task * ELEMENTS_PER_TASK;
      const i64 count = std::min(ELEMENTS_PER_TASK, elements - first);
      correct_elements(params.saved + first, gradient + first, count, correction);
    });
    return;
  }

  parallel_for((i64)params.batch * params.height, threads, [&](i64 task) {
    const int b = task / params.height;
    const int row = task % params.height;
    for (int c = 0; c < params.channels; ++c) {
      correct_row(params, b, c, row, correction_of_plane(params, groups.data(), b, c));
    }
  });
}

}  // namespace

// `saved` and `gradient` are dense float32 with the same strides. They may be the same buffer.
EXPORT int ssim_combine(const KernelParams* params, int threads) {
  return status_of([&] { correct_gradient(*params, threads); });
}

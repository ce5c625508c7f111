// The backward pass for two terms. It weighs SSIM's saved gradient, and adds L1's part by each
// pixel's sign bits.
#include <algorithm>

#include "weights.h"

namespace {

constexpr i64 ELEMENTS_PER_TASK = 1 << 16;

Scales scales_for(const KernelParams& params, const Sums* groups, int b, int c) {
  const double l1_pixel_weight = inverse_or_zero(groups[params.group_of(b, c)].image_weight);
  const double l1 = group_grad_output(params.l1_grad_output, b, c) * l1_pixel_weight;
  return {group_grad_output(params.grad_output, b, c), float(l1)};
}

// Takes elements that lie side by side, and all take the same scales.
void combine_elements(const float* saved, float* gradient, i64 count, Scales scales) {
  i64 i = 0;
  for (; i + LANES <= count; i += LANES) {
    store(gradient + i, combine_terms<Bits>(load<Floats>(saved + i), scales));
  }
  for (; i < count; ++i) gradient[i] = combine_terms<unsigned>(saved[i], scales);
}

// Takes one row of one plane, with any strides and with the mask.
void combine_row(const KernelParams& params, int b, int c, int row, Scales scales) {
  float* gradient = static_cast<float*>(params.gradient.data);
  for (int column = 0; column < params.width; ++column) {
    Scales own = scales;
    if (params.mask.data) {
      own.l1 *= mask_weight(params.mask, params.mask.at(b, 0, row, column));
    }
    const i64 offset = params.gradient.at(b, c, row, column);
    gradient[offset] = combine_terms<unsigned>(params.saved[offset], own);
  }
}

void combine_gradient(const KernelParams& params, int threads) {
  const std::vector<Sums> groups = group_weights(params, threads);
  float* gradient = static_cast<float*>(params.gradient.data);
  const i64 elements = params.planes() * params.height * params.width;
  if (gradient != params.saved) expect_fresh(gradient, elements * sizeof(float));

  if (groups.size() == 1 && !params.mask.data) {
    const Scales scales = scales_for(params, groups.data(), 0, 0);
    parallel_for(ceil_div(elements, ELEMENTS_PER_TASK), threads, [&](i64 task) {
      const i64 first = task * ELEMENTS_PER_TASK;
      const i64 count = std::min(ELEMENTS_PER_TASK, elements - first);
      combine_elements(params.saved + first, gradient + first, count, scales);
    });
    return;
  }

  parallel_for((i64)params.batch * params.height, threads, [&](i64 task) {
    const int b = task / params.height;
    const int row = task % params.height;
    for (int c = 0; c < params.channels; ++c) {
      combine_row(params, b, c, row, scales_for(params, groups.data(), b, c));
    }
  });
}

}  // namespace

// `saved` and `gradient` are dense float32 with the same strides. They may be the same buffer.
EXPORT int ssim_combine(const KernelParams* params, int threads) {
  return status_of([&] { combine_gradient(*params, threads); });
}

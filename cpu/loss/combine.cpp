// The backward pass of two terms: from the gradient that was saved for the expected upstreams, with
// each pixel's tag, to that for the upstreams that have really come.
#include <algorithm>

#include "weights.h"

namespace {

constexpr i64 CHUNK = 1 << 16;  // elements in a task

// `count` elements that lie side by side, and have one group and no mask.
void combine_run(const float* saved, float* gradient, i64 count, Correction scales) {
  i64 i = 0;
  for (; i + LANES <= count; i += LANES) store(gradient + i, corrected<Bits>(load<Floats>(saved + i), scales));
  for (; i < count; ++i) gradient[i] = corrected<unsigned>(saved[i], scales);
}

void combine(const KernelParams& p, int threads) {
  const std::vector<Sums> groups = group_weights(p, threads);
  const auto scales_of = [&](int b, int c) {
    const Sums& group = groups[p.group_of(b, c)];
    const Scales upstreams = {group_grad_output(p.grad_output, b, c), group_grad_output(p.l1_grad_output, b, c)};
    return correction_for(p, upstreams, inverse_or_zero(group.image_weight));
  };
  float* gradient = (float*)p.gradient.data;
  const i64 count = p.planes() * p.height * p.width;
  if (gradient != p.saved) expect_fresh(gradient, count * sizeof(float));

  if (groups.size() == 1 && !p.mask.data) {
    const Correction scales = scales_of(0, 0);
    parallel_for(ceil_div(count, CHUNK), threads, [&](i64 task) {
      const i64 first = task * CHUNK;
      combine_run(p.saved + first, gradient + first, std::min(CHUNK, count - first), scales);
    });
    return;
  }
  parallel_for((i64)p.batch * p.height, threads, [&](i64 task) {
    const int b = task / p.height, row = task % p.height;
    for (int c = 0; c < p.channels; ++c) {
      const Correction scales = scales_of(b, c);
      for (int column = 0; column < p.width; ++column) {
        const float weight = p.mask.data ? mask_weight(p.mask, p.mask.at(b, 0, row, column)) : 1;
        const i64 at = p.gradient.at(b, c, row, column);
        gradient[at] = corrected<unsigned>(p.saved[at], {scales.factor, weight * scales.sign_weight});
      }
    }
  });
}

}  // namespace

// `saved` and `gradient` are dense float32 and laid out alike, and may be one buffer.
EXPORT int ssim_combine(const KernelParams* problem, int threads) {
  return status_of([&] { combine(*problem, threads); });
}

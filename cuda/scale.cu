// ssim_scale: corrects what ssim_one_pass saved, for the upstreams that have really come. That and the
// gradient are dense and laid out alike, and may be one buffer. The expected upstreams then leave
// nothing to do.
//
// The threads stride through it from the end, which the L2 cache is likeliest still to hold.
#include "ssim_math.h"

constexpr int SCALE_THREADS = 256;
__shared__ char scale_shared;  // none is used

extern "C" __global__ void __launch_bounds__(SCALE_THREADS) ssim_scale(const Problem p) {
  const Scales upstreams = {group_upstream(p.upstream, 0, 0), SAVES_SIGNS ? group_upstream(p.l1_upstream, 0, 0) : 0};
  bool is_finished = upstreams.dssim == p.expected.dssim;
  // With no weight for L1 the tags must still come off, as they would show where the gradient is 0.
  if (SAVES_SIGNS) is_finished = is_finished && upstreams.l1 == p.expected.l1 && p.half_l1_scale != 0;
  if (is_finished && p.saved == p.gradient.data) return;
  const Scales by = corrections(p, upstreams, p.per_element);
  const auto finished = [&](float saved) { return SAVES_SIGNS ? corrected<unsigned>(saved, by) : by.dssim * saved; };
  auto* to = (Storage<X_FORMAT>::type*)p.gradient.data;
  const i64 count = p.planes() * p.height * p.width, first = (i64)blockIdx.x * SCALE_THREADS + threadIdx.x;
  if (first < count % 4) to[count - 1 - first] = encode<X_FORMAT>(finished(p.saved[count - 1 - first]));
  NO_UNROLL for (i64 i = count / 4 - 1 - first; i >= 0; i -= (i64)gridDim.x * SCALE_THREADS) {
    const float4 v = ((const float4*)p.saved)[i];
    const float scaled[] = {finished(v.x), finished(v.y), finished(v.z), finished(v.w)};
    if constexpr (X_FORMAT == FLOAT32) ((float4*)to)[i] = make_float4(scaled[0], scaled[1], scaled[2], scaled[3]);
    else UNROLL for (int j = 0; j < 4; ++j) to[4 * i + j] = encode<X_FORMAT>(scaled[j]);
  }
}

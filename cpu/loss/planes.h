// The planes that go through the kernel together, and the constants that each of them has.
#pragma once
#include "block.h"

inline float read_any_format(const Image& image, i64 offset, float byte_divisor) {
  if (image.format == FLOAT32) return read_element<FLOAT32>(image, offset);
  if (image.format == FLOAT16) return read_element<FLOAT16>(image, offset);
  if (image.format == BFLOAT16) return read_element<BFLOAT16>(image, offset);
  return read_element<UINT8>(image, offset, byte_divisor);
}

inline float shift_of_plane(const KernelParams& params, int b, int c) {
  return find_shift(params, [&](int row, int column, float& x, float& y) {
    x = read_any_format(params.x, params.x.at(b, c, row, column), params.byte_divisor);
    y = read_any_format(params.y, params.y.at(b, c, row, column), params.byte_divisor);
    if (params.clamps) x = clamped(x, params.data_range);
    if (params.y.format == UINT8) y = snap_to_other(y, x);
    return !params.mask.data || mask_weight(params.mask, params.mask.at(b, 0, row, column)) != 0;
  });
}

// The factors of one pixel's two terms in the gradient. A call with no grad_output takes 1
// for it. A MAP's grad_outputs are applied at each pixel instead.
inline Scales scales_of_plane(const KernelParams& params, const Sums* groups, int b, int c) {
  if (params.reduction == MAP) return map_scales(params);
  const Sums& group = groups[params.group_of(b, c)];
  double grad_output = 1;
  if (params.grad_output.data) grad_output = group_grad_output(params.grad_output, b, c);
  const double dssim = grad_output * params.dssim_weight;
  const double l1 = grad_output * params.l1_weight;
  return {float(dssim * inverse_or_zero(group.map_weight)),
          float(l1 * inverse_or_zero(group.image_weight))};
}

// One plane, or the three planes of an RGB image.
template <int CHANNELS>
struct Planes {
  int b, first_channel;
  PerElement<CHANNELS> shifts;
  PerElement<CHANNELS> dssim_scale, l1_scale;

  Planes(const KernelParams& params, const Sums* groups, int b, int first_channel)
      : b(b), first_channel(first_channel) {
    // The blurs of the maps leave a factor out. A mask's normaliser has already restored it.
    const float blur_scale = params.mask.data ? 1 : params.window.blur.scale;
    for (int c = 0; c < CHANNELS; ++c) {
      const Scales scales = scales_of_plane(params, groups, b, first_channel + c);
      shifts.set_channel(c, shift_of_plane(params, b, first_channel + c));
      dssim_scale.set_channel(c, blur_scale * scales.dssim);
      l1_scale.set_channel(c, scales.l1);
    }
  }
};

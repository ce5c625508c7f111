// The last step at each pixel: the gradient, from the three blurred maps and the pixel itself.
#pragma once
#include "moments.h"

// Takes away the factor that mirroring puts on the image's first and last rows and columns.
template <int CHANNELS>
NOINLINE void undo_edge_factors(const KernelParams& params, int top, int left, int element,
                                VectorColumn* blurred_maps) {
  Floats column_factors;
  for (int lane = 0; lane < LANES; ++lane) {
    const int column = left + (element + lane) / CHANNELS;
    column_factors[lane] = edge_factor(column, params.width, REFLECT);
  }
  for (int row = 0; row < BLOCK_SIDE; ++row) {
    const Floats factors = column_factors * edge_factor(top + row, params.height, REFLECT);
    for (int map = 0; map < MAPS; ++map) blurred_maps[map][row] /= factors;
  }
}

// Gives twice the sign of each lane, whose two highest bits are the sign bits of pixel_gradient.h.
INLINE Floats twice_the_sign(Floats value) {
  const Bits sign = bit_cast<Bits>(value) & 0x80000000u;
  const Floats signed_two = bit_cast<Floats>(sign | bit_cast<unsigned>(2.0f));
  return value != 0.0f ? signed_two : Floats{};
}

// Writes the gradient for one vector's width of a block. Only a MAP has `l1_grad_outputs`.
template <bool PLAIN, int CHANNELS, bool MASKED>
INLINE void write_gradient(const KernelParams& params, const BlockPixels<MASKED> block,
                           const Planes<CHANNELS>& planes, int element,
                           const VectorColumn* blurred_maps, Rows l1_grad_outputs, Rows to) {
  const bool is_map = !PLAIN && params.reduction == MAP;
  const bool saves_signs = !PLAIN && has_sign_bits(params);
  const Floats shift = planes.shifts.at(element);
  const Floats dssim_scale = planes.dssim_scale.at(element);
  const Floats half_l1_scale = 0.5f * planes.l1_scale.at(element);
  UNROLL_BY_TWO
  for (int row = 0; row < BLOCK_SIDE; ++row) {
    const PixelVector pixels = block.template at<PLAIN>(row, element);
    const Floats u = pixels.x + pixels.y - shift;
    const Floats d = pixels.x - pixels.y;
    Floats of_dssim =
        blurred_maps[MAP_M][row] + u * blurred_maps[MAP_U][row] + d * blurred_maps[MAP_D][row];
    // If the loss does not use the SSIM map, not even a NaN of it may reach the gradient.
    if (is_map) of_dssim = dssim_scale == 0.0f ? Floats{} : of_dssim;

    const Floats twice_sign = twice_the_sign(d);
    const Floats l1_weight = is_map ? l1_grad_outputs.at(row, element) : pixels.weight;
    const Floats of_l1 = half_l1_scale * l1_weight * twice_sign;
    Floats gradient = weighted<MASKED>(pixels, dssim_scale) * of_dssim + of_l1;
    if (MASKED) gradient = pixels.weight == 0.0f ? Floats{} : gradient;
    if (!PLAIN) gradient = pixels.was_clamped ? Floats{} : gradient;
    if (saves_signs) {
      const Bits sign_bits = bit_cast<Bits>(twice_sign) >> 30;
      gradient = with_sign_bits(gradient, pixels.was_clamped ? Bits{} + CLAMPED_BITS : sign_bits);
    }
    to.set(row, element, gradient);
  }
}

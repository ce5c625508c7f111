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

// Writes the gradient for one vector's width of a block.
template <bool PLAIN, int CHANNELS, bool MASKED>
INLINE void write_gradient(const BlockPixels<MASKED> block, const Planes<CHANNELS>& planes,
                           bool saves_signs, int element, const VectorColumn* blurred_maps,
                           Rows to) {
  const Floats shift = planes.shifts.at(element);
  const Floats dssim_scale = planes.dssim_scale.at(element);
  const Floats half_l1_scale = 0.5f * planes.l1_scale.at(element);
  UNROLL_BY_TWO
  for (int row = 0; row < BLOCK_SIDE; ++row) {
    const PixelVector pixels = block.template at<PLAIN>(row, element);
    const Floats u = pixels.x + pixels.y - shift;
    const Floats d = pixels.x - pixels.y;
    const Floats of_dssim =
        blurred_maps[MAP_M][row] + u * blurred_maps[MAP_U][row] + d * blurred_maps[MAP_D][row];
    const Floats twice_sign = twice_the_sign(d);
    Floats gradient = dssim_scale * of_dssim + half_l1_scale * twice_sign;
    if (MASKED) gradient = pixels.weight == 0.0f ? Floats{} : pixels.weight * gradient;
    if (!PLAIN) gradient = pixels.was_clamped ? Floats{} : gradient;
    if (!PLAIN && saves_signs) {
      const Bits sign_bits = bit_cast<Bits>(twice_sign) >> 30;
      gradient = with_sign_bits(gradient, pixels.was_clamped ? Bits{} + CLAMPED_BITS : sign_bits);
    }
    to.set(row, element, gradient);
  }
}

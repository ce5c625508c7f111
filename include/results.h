// Writes the loss's results, and reads the grad_outputs that come back for them.
#pragma once
#include "borders.h"
#include "formats.h"
#include "pixel_gradient.h"

// What a group of planes adds up to: each term, and the total weight of the pixels that it covers.
struct Sums {
  double dssim, map_weight, l1, image_weight;
};

// A mask may hide every pixel, and the mean is then 0.
INLINE double inverse_or_zero(double weight) { return weight == 0 ? 0 : 1 / weight; }

INLINE void write_results(const KernelParams& params, i64 group, const Sums& sums) {
  const double dssim = sums.dssim * inverse_or_zero(sums.map_weight);
  const double l1 = sums.l1 * inverse_or_zero(sums.image_weight);
  const double loss = params.offset + params.dssim_weight * dssim + params.l1_weight * l1;
  params.value[group] = (float)loss;
  if (params.l1) params.l1[group] = (float)l1;
  if (params.ssim) params.ssim[group] = (float)(1 - dssim);
}

// The grad_output of a plane's group. It is 0 for a term that the loss does not use.
INLINE float group_grad_output(const Image& grad_output, int b, int c) {
  if (!grad_output.data) return 0;
  return read_element<FLOAT32>(grad_output, grad_output.at(b, c, 0, 0));
}

// The rest is for a MAP. These functions take a pixel's place in the image, not in the map.

template <class F>
INLINE F map_value(const KernelParams& params, F dssim, F l1) {
  return params.offset + params.dssim_weight * dssim + params.l1_weight * l1;
}

INLINE void write_maps(const KernelParams& params, int b, int c, int row, int column, float dssim,
                       Pixel pixel) {
  const int margin = map_margin(params);
  const i64 offset = params.map.at(b, c, row - margin, column - margin);
  const float l1 = fabsf(pixel.x - pixel.y);
  static_cast<float*>(params.map.data)[offset] = map_value(params, dssim, l1);
  if (params.l1) params.l1[offset] = l1;
  if (params.ssim) params.ssim[offset] = 1 - dssim;
}

// The factors of both terms in the gradient. Each pixel's grad_outputs come on top of them.
INLINE Scales map_scales(const KernelParams& params) {
  return {params.dssim_weight, params.two_terms ? 1 : params.l1_weight};
}

// It is 0 where the map has no pixel.
INLINE float map_grad_output(const KernelParams& params, const Image& grad_output, int b, int c,
                             int row, int column) {
  const bool has_row = is_in_map(params, row, params.height);
  const bool has_column = is_in_map(params, column, params.width);
  if (!grad_output.data || !has_row || !has_column) return 0;
  const int margin = map_margin(params);
  return read_element<FLOAT32>(grad_output, grad_output.at(b, c, row - margin, column - margin));
}

// Writes the loss's results, and reads the grad_outputs that come back for them.
#pragma once
#include "borders.h"
#include "formats.h"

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

// The next two functions are for a MAP. They take a pixel's place in the image, not in the map.

INLINE void write_map(const KernelParams& params, int b, int c, int row, int column, float dssim) {
  const int margin = map_margin(params);
  const i64 offset = params.map.at(b, c, row - margin, column - margin);
  static_cast<float*>(params.map.data)[offset] = params.offset + params.dssim_weight * dssim;
}

INLINE float map_grad_output(const KernelParams& params, int b, int c, int row, int column) {
  const int margin = map_margin(params);
  const i64 offset = params.grad_output.at(b, c, row - margin, column - margin);
  return read_element<FLOAT32>(params.grad_output, offset);
}

// Finishes a column of the gradient from the blurred gradient maps, and stores it.
#pragma once
#include "global_memory.h"

// One column of the gradient, in the dtype FORMAT.
template <int FORMAT>
struct GradientColumn {
  typedef typename Storage<FORMAT>::type Stored;

  StridedColumn memory;
  Scales scales;

  // `pixel_scales` weigh one pixel's D-SSIM and L1 in the loss.
  INLINE GradientColumn(const KernelParams& params, const Tile& tile, const Column& column,
                        Scales pixel_scales)
      : memory(params.gradient, sizeof(Stored), tile.image, column.channel, column.x),
        scales(pixel_scales) {
    // The maps' blurs have left this factor out. With a mask, the maps themselves hold it.
    if (!MASKED) scales.dssim *= params.window.blur.scale;
    scales.dssim *= reciprocal(edge_factor(column.x, params.width, params.padding));
  }
};

// Stores the gradient, which is K*M + u K*U + d K*D and sign(x - y), each with its weights.
template <int FORMAT>
INLINE void write_gradient(const KernelParams& params, const Rows<GradientMaps<float>>& blurred,
                           const Rows<Pixel>& pixels, float shift, int first_row, RowSet wanted,
                           const GradientColumn<FORMAT>& column) {
  Rows<float> of_dssim;
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    const float u = pixels[r].x + pixels[r].y - shift;
    const float d = pixels[r].x - pixels[r].y;
    of_dssim[r] = column.scales.dssim * (blurred[r].M + u * blurred[r].U + d * blurred[r].D);
  }

  // Two cases are rare. A mirrored border halves the image's first and last row. And if the loss
  // does not use SSIM, not even a NaN of it may reach the gradient.
  const bool reaches_an_edge = first_row <= 0 || first_row + ROWS_PER_STEP >= params.height;
  const bool uses_ssim = column.scales.dssim != 0;
  if (reaches_an_edge || !uses_ssim) {
    UNROLL
    for (int r = 0; r < ROWS_PER_STEP; ++r) {
      if (edge_factor(first_row + r, params.height, params.padding) != 1) of_dssim[r] *= 0.5f;
      if (!uses_ssim) of_dssim[r] = 0;
    }
  }

  typedef typename Storage<FORMAT>::type Stored;
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    float gradient = pixel_gradient(pixels[r], of_dssim[r], column.scales.l1);
    if (SAVES_SIGNS) gradient = with_sign_bits(gradient, sign_bits_of(pixels[r]));
    if (!wanted.has(r)) continue;
    store_and_release(column.memory.template at<Stored>(first_row + r), encode<FORMAT>(gradient));
  }
}

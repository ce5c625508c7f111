// D-SSIM and its gradient maps for one channel of one band, which is 16 columns of LANES rows.
#pragma once
#include "moments.h"

// One channel of one band, in each of a block's signals.
template <int CHANNELS>
struct Band {
  TransposedBlock<CHANNELS>* signals;
  int index, channel;

  INLINE Floats& at(int signal, int column) const {
    return signals[signal].band(index)[CHANNELS * column + channel];
  }
};

// What weighs a band's pixels. Each array has a vector for each column.
struct BandWeights {
  const Floats* normalisers;   // With a mask, these are 1 / K*mask.
  const Floats* mask;          // With a mask, these are its values.
  const Floats* grad_outputs;  // The backward pass of a MAP has these.
  int top, left;               // These place the band in the image, for the border rule.
};

// Turns a column's blurs into weighted means.
template <bool MASKED, int CHANNELS>
INLINE Moments<Floats> means_at(Band<CHANNELS> band, const BandWeights& weights, float blur_scale,
                                int column) {
  const Moments<Floats> blurred = {band.at(SUM, column), band.at(DIFFERENCE, column),
                                   band.at(SUM_SQUARED, column),
                                   band.at(DIFFERENCE_SQUARED, column)};
  const Floats normaliser = MASKED ? weights.normalisers[column] : splat(blur_scale);
  return normaliser * blurred;
}

// Whether float32 is too inexact at any pixel of the band.
template <bool MASKED, int CHANNELS>
NOINLINE bool has_cancellation(const KernelParams& params, Band<CHANNELS> band,
                               const BandWeights& weights) {
  Floats worst = {};
  for (int column = 0; column < BLOCK_SIDE; ++column) {
    const Moments<Floats> means = means_at<MASKED>(band, weights, params.window.blur.scale, column);
    worst = maximum(cancellation(means, params.c2), worst);
  }
  return any(worst > 0.0f);
}

struct BandResult {
  Floats dssim;  // This is the weighted sum along each row.
  bool is_cancelled;
};

// Replaces a band's blurred moments with its weighted gradient maps. With no gradient, a MAP's
// D-SSIM replaces the first moment. INTERIOR promises a band away from the borders.
template <bool MASKED, bool WITH_GRADIENT, bool IS_MAP, bool INTERIOR, int CHANNELS>
NOINLINE BandResult compute_dssim(const KernelParams& params, Band<CHANNELS> band,
                                  const BandWeights& weights, float shift) {
  // These are copies, because a compiler would read the parameters again after each store.
  const float blur_scale = params.window.blur.scale;
  const float luminance = params.luminance;
  const float c1 = params.c1;
  const float c2 = params.c2;
  const float eps = IS_MAP ? params.eps : 0;

  // The divisions have a loop of their own, so that no other work waits for them.
  Statistics<Floats> statistics[BLOCK_SIDE];
  Floats largest_squares = {};
  UNROLL_BY_TWO
  for (int column = 0; column < BLOCK_SIDE; ++column) {
    const Moments<Floats> means = means_at<MASKED>(band, weights, blur_scale, column);
    statistics[column] = statistics_of(means, shift, luminance, c1, c2);
    largest_squares = maximum(means.uu + means.dd, largest_squares);
  }
  const bool may_be_cancelled = any(largest_squares > MAX_SQUARES_OVER_C2 * c2);
  const bool is_cancelled = may_be_cancelled && has_cancellation<MASKED>(params, band, weights);

  Floats is_row_in_map, row_weight;
  for (int i = 0; !INTERIOR && i < LANES; ++i) {
    is_row_in_map[i] = is_in_map(params, weights.top + i, params.height);
    row_weight[i] = border_weight(params, weights.top + i, params.height);
  }

  Floats sum = {};
  UNROLL_BY_TWO
  for (int column = 0; column < BLOCK_SIDE; ++column) {
    const Dssim<Floats> dssim = dssim_of(statistics[column], shift, eps);
    Floats value = dssim.value;
    Floats weight = splat(1);
    if (MASKED) {
      weight = weights.mask[column];
      if (IS_MAP) weight = weight > 0.0f ? splat(1) : weight;
      value = weight == 0.0f ? Floats{} : weight * value;
    }
    if (IS_MAP && !WITH_GRADIENT) band.at(0, column) = value;
    if (!INTERIOR) {
      const int image_column = weights.left + column;
      value *= is_row_in_map * float(is_in_map(params, image_column, params.width));
      weight *= row_weight * border_weight(params, image_column, params.width);
    }
    sum += value;

    if (!WITH_GRADIENT) continue;
    if (IS_MAP) weight *= weights.grad_outputs[column];
    if (MASKED) weight *= weights.normalisers[column];
    band.at(MAP_M, column) = weight * dssim.maps.M;
    band.at(MAP_U, column) = weight * dssim.maps.U;
    band.at(MAP_D, column) = weight * dssim.maps.D;
  }
  return {sum, is_cancelled};
}

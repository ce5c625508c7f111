// The first step at each pixel: the four moments that are to be blurred, and L1.
#pragma once
#include "blur_phases.h"
#include "pixels.h"
#include "planes.h"

// The order in which a block keeps its signals. The gradient maps later take the moments' places.
enum MomentIndex { SUM, DIFFERENCE, SUM_SQUARED, DIFFERENCE_SQUARED, MOMENTS };
enum MapIndex { MAP_M, MAP_U, MAP_D, MAPS };

template <bool MASKED>
INLINE Floats weighted(const PixelVector& pixels, Floats value) {
  return MASKED ? pixels.weight * value : value;
}

// Computes the moments for one vector's width of a block. Returns the sum of L1 down each lane.
template <bool PLAIN, int CHANNELS, bool MASKED>
INLINE Floats compute_moments(const BlockPixels<MASKED> block, const Planes<CHANNELS>& planes,
                              int element, VectorColumn (&moments)[MOMENTS]) {
  const Floats shift = planes.shifts.at(element);
  Floats l1 = {};
  UNROLL_BY_TWO
  for (int row = 0; row < BLOCK_SIDE; ++row) {
    const PixelVector pixels = block.template at<PLAIN>(row, element);
    const Floats u = pixels.x + pixels.y - shift;
    const Floats d = pixels.x - pixels.y;
    const Floats weighted_u = weighted<MASKED>(pixels, u);
    const Floats weighted_d = weighted<MASKED>(pixels, d);
    moments[SUM][row] = weighted_u;
    moments[DIFFERENCE][row] = weighted_d;
    moments[SUM_SQUARED][row] = weighted_u * u;
    moments[DIFFERENCE_SQUARED][row] = weighted_d * d;
    l1 += weighted<MASKED>(pixels, absolute(d));
  }
  return l1;
}

// Sums L1 down each lane like compute_moments, but without what lies outside the image.
template <int CHANNELS, bool MASKED>
NOINLINE Floats l1_inside_image(const KernelParams& params, const BlockPixels<MASKED>& block,
                                int top, int left, int element) {
  const int end_row = minimum(BLOCK_SIDE, params.height - top);
  Floats l1 = {};
  for (int row = maximum(0, -top); row < end_row; ++row) {
    const PixelVector pixels = block.at(row, element);
    l1 += weighted<MASKED>(pixels, absolute(pixels.x - pixels.y));
  }
  const Ints is_inside = lane_numbers() + element < CHANNELS * (params.width - left);
  return is_inside ? l1 : Floats{};
}

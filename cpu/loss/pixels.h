// The pixels of both images as the loss sees them: decoded, clamped and masked.
#pragma once
#include "reader.h"

// This is a Pixel of include/pixel_gradient.h for each lane.
struct PixelVector {
  Floats x, y, weight;
  Ints was_clamped;
};

// Whether the call has none of the options that cost work at each pixel. The loops over pixels are
// compiled once more for such calls, with PLAIN set.
INLINE bool is_plain_call(const KernelParams& params) {
  return !params.clamps && params.y.format != UINT8 && !params.two_terms && params.reduction != MAP;
}

// Whether the gradient is to hold the sign bits of include/pixel_gradient.h. A MAP needs none,
// because its gradient is computed only when its grad_outputs are known.
INLINE bool has_sign_bits(const KernelParams& params) {
  return params.two_terms && params.reduction != MAP;
}

// One block of x, y and the mask.
template <bool MASKED>
struct BlockPixels {
  Rows x, y, mask;
  bool clamps, y_is_bytes;
  float data_range;

  INLINE BlockPixels(const KernelParams& params, Rows x, Rows y, Rows mask)
      : x(x),
        y(y),
        mask(mask),
        clamps(params.clamps),
        y_is_bytes(params.y.format == UINT8),
        data_range(params.data_range) {}

  template <bool PLAIN = false>
  INLINE PixelVector at(int row, int element) const {
    const Floats stored_x = x.at(row, element);
    PixelVector pixels = {stored_x, y.at(row, element), splat(1), Ints{}};
    if (!PLAIN && clamps) {
      pixels.x = clamped(stored_x, data_range);
      pixels.was_clamped = pixels.x != stored_x;
    }
    if (!PLAIN && y_is_bytes) pixels.y = snap_to_other(pixels.y, pixels.x);
    if (MASKED) {
      pixels.weight = mask.at(row, element);
      const Ints is_hidden = pixels.weight == 0.0f;
      pixels.x = is_hidden ? Floats{} : pixels.x;
      pixels.y = is_hidden ? Floats{} : pixels.y;
      pixels.was_clamped &= ~is_hidden;
    }
    return pixels;
  }
};

INLINE Border image_border(const KernelParams& params) {
  return {params.height, params.width, params.padding};
}

// Zero padding counts as visible.
INLINE Border mask_border(const KernelParams& params) {
  return {params.height, params.width, params.padding, FULL_WEIGHT};
}

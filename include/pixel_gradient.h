// The last step of the gradient, in which D-SSIM's part meets L1, the mask and the clamp.
#pragma once
#include "params.h"

// One pixel of both images, as floats. All of it is 0 where the mask hides it.
struct Pixel {
  float x, y;
  float weight;      // This is the decoded mask, or 1 if there is no mask.
  bool was_clamped;  // The clamp has changed x, which therefore gets no gradient.
};

// Adds L1's part to D-SSIM's, which is K*M + u K*U + d K*D with its scale applied.
INLINE float pixel_gradient(Pixel pixel, float of_dssim, float l1_scale) {
  float gradient = of_dssim;
  const float difference = pixel.x - pixel.y;
  if (difference != 0) gradient += l1_scale * copysignf(1, difference);
  const bool has_gradient = pixel.weight != 0 && !pixel.was_clamped;
  return has_gradient ? pixel.weight * gradient : 0;
}

// With two terms, L1 and SSIM each have a grad_output, and the forward pass can only predict them.
// So it stores the sign of x - y in the two lowest bits of the gradient, which costs that 4e-7 of
// its value. The backward pass can then weigh the terms anew without reading the images.
//
// The sign bits are the two highest bits of the float 2 * sign: 00 for 0, 01 for 1 and 11 for -1.
// The fourth pattern, that of -0, marks a clamped pixel.
constexpr unsigned SIGN_BITS = 3;
constexpr unsigned CLAMPED_BITS = 2;

INLINE unsigned sign_bits_of(Pixel pixel) {
  if (pixel.was_clamped) return CLAMPED_BITS;
  return pixel.x < pixel.y ? 3 : pixel.x > pixel.y ? 1 : 0;
}

template <class U, class F>
INLINE F with_sign_bits(F value, U sign_bits) {
  return bit_cast<F>((bit_cast<U>(value) & ~SIGN_BITS) | sign_bits);
}

template <class U, class F>
INLINE F twice_the_sign_in(F value) {
  return bit_cast<F>(bit_cast<U>(value) << 30);
}

// What turns a gradient for the predicted grad_outputs into that for the real ones.
struct Correction {
  float factor;       // The saved gradient is multiplied by this.
  float sign_weight;  // Then this many times the sign of x - y is added.
};

// `l1_pixel_weight` is the weight of one pixel in L1's mean.
INLINE Correction correction_for(const KernelParams& params, Scales grad_outputs,
                                 float l1_pixel_weight) {
  const float factor = grad_outputs.dssim * params.inverse_predicted_dssim;
  const float missing_l1 = grad_outputs.l1 - factor * params.predicted.l1;
  return {factor, missing_l1 * l1_pixel_weight};
}

// Corrects a gradient that was saved with its sign bits.
template <class U, class F>
INLINE F corrected(F saved, Correction correction) {
  const F without_sign_bits = with_sign_bits(saved, U{});
  const F of_sign = 0.5f * correction.sign_weight * twice_the_sign_in<U>(saved);
  return scaled_or_zero(correction.factor, without_sign_bits) + of_sign;
}

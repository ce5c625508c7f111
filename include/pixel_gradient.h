// The last step of the gradient, in which D-SSIM's part meets L1, the mask and the clamp.
#pragma once
#include "params.h"

// One pixel of both images, as floats. All of it is 0 where the mask hides it.
struct Pixel {
  float x, y;
  float weight;      // This is the decoded mask, or 1 if there is no mask.
  float l1_weight;   // In a mean this is the mask too. In a MAP it is L1's grad_output.
  bool was_clamped;  // The clamp has changed x, which therefore gets no gradient.
};

// Adds L1's part to D-SSIM's, which is K*M + u K*U + d K*D with its scale applied.
INLINE float pixel_gradient(Pixel pixel, float of_dssim, float l1_scale) {
  float gradient = pixel.weight * of_dssim;
  const float difference = pixel.x - pixel.y;
  if (difference != 0) gradient += l1_scale * pixel.l1_weight * copysignf(1, difference);
  const bool has_gradient = pixel.weight != 0 && !pixel.was_clamped;
  return has_gradient ? gradient : 0;
}

// With two terms, L1 and SSIM each have a grad_output, which the forward pass cannot know. So it
// saves SSIM's gradient, with the sign of x - y in its two lowest bits. That costs it 4e-7 of its
// value. The backward pass can then add L1's part without reading the images.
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

// Weighs both terms, from a gradient that was saved with its sign bits. `scales` are SSIM's
// grad_output, and the factor of sign(x - y) at this pixel.
template <class U, class F>
INLINE F combine_terms(F saved, Scales scales) {
  const F without_sign_bits = with_sign_bits(saved, U{});
  const F of_sign = 0.5f * scales.l1 * twice_the_sign_in<U>(saved);
  return scaled_or_zero(scales.dssim, without_sign_bits) + of_sign;
}

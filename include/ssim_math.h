// D-SSIM and its gradient at one pixel. docs/kernels.md derives the formulas, with these symbols.
//
// K* is the blur. The textbook blurs five images: x, y, x², y² and xy. We work with the sum
// u = x + y and the difference d = x - y, and then need only four: u, d, u² and d².
#pragma once
#include "params.h"

// Chooses a plane's shift, which is a constant that is subtracted from u before it is squared. On
// paper any shift gives the same variance. One near the data keeps K*u² - (K*u)² from cancelling,
// so this takes the middle of four samples. d has no shift, so that it is exactly 0 wherever the
// images are equal. `read(row, column, x, y)` fetches a pixel, and says if it is visible.
template <class Read>
INLINE float find_shift(const KernelParams& params, Read read) {
  const float limit = 2 * params.data_range;
  float lowest = limit;
  float highest = -limit;
  for (int sample = 0; sample < 4; ++sample) {
    const int row = (sample < 2 ? 1 : 3) * (i64)params.height / 4;
    const int column = (sample % 2 == 0 ? 1 : 3) * (i64)params.width / 4;
    float x, y;
    if (!read(row, column, x, y)) continue;
    const float u = x + y;
    const bool is_in_range = fabsf(u) <= limit;  // A NaN is not.
    if (!is_in_range) continue;
    lowest = fminf(lowest, u);
    highest = fmaxf(highest, u);
  }
  return 0.5f * (lowest + highest);  // This is 0 if no sample was of use.
}

// The shifted u, and d, with their squares. It also holds the blurs of those four.
template <class F>
struct Moments {
  F u, d, uu, dd;
};

template <class F>
INLINE Moments<F> operator+(Moments<F> a, Moments<F> b) {
  return {a.u + b.u, a.d + b.d, a.uu + b.uu, a.dd + b.dd};
}
template <class Factor, class F>
INLINE Moments<F> operator*(Factor factor, Moments<F> a) {
  return {factor * a.u, factor * a.d, factor * a.uu, factor * a.dd};
}

// The three gradient maps. D-SSIM's gradient for x is K*M + u K*U + d K*D, with the shifted u.
template <class F>
struct GradientMaps {
  F M, U, D;
};

template <class F>
INLINE GradientMaps<F> operator+(GradientMaps<F> a, GradientMaps<F> b) {
  return {a.M + b.M, a.U + b.U, a.D + b.D};
}
template <class Factor, class F>
INLINE GradientMaps<F> operator*(Factor factor, GradientMaps<F> a) {
  return {factor * a.M, factor * a.U, factor * a.D};
}

// 1 - SSIM at one pixel, and the gradient maps there.
template <class F>
struct Dssim {
  F value;
  GradientMaps<F> maps;
};

// Rounding may leave a variance slightly negative, so it is clamped. A NaN pixel may be lost here,
// but it still shows through the means.
template <class F>
INLINE F variance(F mean, F mean_of_squares) {
  return not_below_zero(mean_of_squares - mean * mean);
}

// Where d is flat, float32's rounding leaves a variance of up to this share of K*d².
constexpr float FLAT_VARIANCE = 7 * 0x1p-23f;

// d's variance is the numerator of q, so its rounding would go straight into the result, and with
// the same sign over a whole flat region. A variance that rounding could have made counts as 0.
template <class F>
INLINE F variance_of_d(const Moments<F>& means) {
  const F raw = means.dd - means.d * means.d;
  return raw > FLAT_VARIANCE * means.dd ? raw : F{};
}
INLINE double variance_of_d(const Moments<double>& means) { return variance(means.d, means.dd); }

// Gives 1 / K*mask, which renormalises a window over its visible pixels. It is finite even if the
// window has none.
template <class F>
INLINE F inverse_coverage(F blurred_mask) {
  return reciprocal(blurred_mask + 1e-36f);
}

// A window's statistics, with the reciprocals of SSIM's two denominators:
//   z = (mean_u² + mean_d²) / 2 + C1        t = (variance_u + variance_d) / 2 + C2
// They are a step of their own so that the CPU can do other work while its divisions finish.
template <class F>
struct Statistics {
  F shifted_mean_u, mean_d, variance_d, inverse_z, inverse_t;
};

// With a `luminance` of 0, inverse_z is 0, and SSIM is left with contrast and structure.
template <class F>
INLINE Statistics<F> statistics_of(Moments<F> means, float shift, float luminance, float c1,
                                   float c2) {
  const F mean_u = means.u + shift;
  const F variance_u = variance(means.u, means.uu);
  const F variance_d = variance_of_d(means);
  const F twice_z = mean_u * mean_u + (means.d * means.d + 2 * c1);
  const F t = 0.5f * variance_d + (0.5f * variance_u + c2);
  return {means.u, means.d, variance_d, fast_divide(2 * luminance, twice_z), reciprocal(t)};
}

template <class F>
INLINE Dssim<F> dssim_of(const Statistics<F>& window, float shift, float eps) {
  const F mean_u = window.shifted_mean_u + shift;
  const F mean_d = window.mean_d;

  // SSIM is (1 - p)(1 - q), where p is the error in luminance and q that in contrast and structure.
  F p = mean_d * mean_d * window.inverse_z;
  F q = window.variance_d * window.inverse_t;
  F value = p + (q - p * q);

  // These are the value's derivatives by the numerators of p and of q.
  F gp = window.inverse_z - q * window.inverse_z;
  F gq = window.inverse_t - p * window.inverse_t;

  // Adding eps to the denominator z t takes a share of eps / (z t + eps) away from SSIM.
  if (eps != 0) {
    const F ratio = eps * window.inverse_z * window.inverse_t;
    const F share = ratio * reciprocal(1.0f + ratio);
    value += (1.0f - value) * share;
    gp -= gp * share;
    gq -= gq * share;
    p += (1.0f - p) * share;
    q += (1.0f - q) * share;
  }

  const F U = -gq * q;
  const F D = 2.0f * gq + U;
  const F through_luminance = gp * (mean_d + mean_d - p * (mean_d + mean_u));
  const F M = through_luminance - U * window.shifted_mean_u - D * mean_d;
  return {value, {M, U, D}};
}

// Far outside the data range no shift suits a whole plane, and the variances cancel. float32 rounds
// K*u² and K*d², and all of that error lands in SSIM's numerator, t - variance_d. The numerator is
// good to 5e-4 while the two squares are under this many times its size.
constexpr float MAX_SQUARES_OVER_NUMERATOR = 6144;
// The squares may always be this many times C2. Images within twice the range stay under 17,778.
constexpr float MAX_SQUARES_OVER_C2 = 3 * MAX_SQUARES_OVER_NUMERATOR;

// This is positive where cancellation has made float32 too inexact, and float64 must take over.
template <class F>
INLINE F cancellation(const Moments<F>& means, float c2) {
  const F variance_u = variance(means.u, means.uu);
  const F variance_d = variance(means.d, means.dd);
  const F numerator = absolute((0.5f * variance_u + c2) - 0.5f * variance_d);
  const F least_numerator = F{} + MAX_SQUARES_OVER_C2 / MAX_SQUARES_OVER_NUMERATOR * c2;
  return means.uu + means.dd - MAX_SQUARES_OVER_NUMERATOR * maximum(numerator, least_numerator);
}

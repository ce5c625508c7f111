// The blur, the borders and the per-pixel mathematics, for the CUDA and CPU kernels alike.
// F is float or a vector of floats. docs/kernels.md derives the formulas.
#pragma once
#include "formats.h"

constexpr int RADIUS = 5, HALO = 2 * RADIUS;

// The blur of at(0)..at(10), over the middle tap. Left unscaled and with mirrored taps paired, it is
// five additions and five multiply-adds; as a tree, they wait less for one another than in a chain.
template <class At> INLINE auto unscaled_blur(const Window& window, At at) {
  const float* ratios = window.ratios;
  const auto outer = (at(0) + at(10)) * ratios[0] + (at(1) + at(9));
  const auto inner = (at(2) + at(8)) * ratios[1] + (at(3) + at(7));
  return (outer * ratios[2] + inner) * ratios[3] + ((at(4) + at(6)) * ratios[4] + at(5));
}

// Which of n rows (or columns) position i shows; -1 for zero padding. Mirroring needs n > the radius.
INLINE int source(int i, int n, int padding) {
  if (padding == REFLECT) {
    if (i < 0) i = -i;
    if (i >= n) i = 2 * (n - 1) - i;
    if (i < 0) i = -i;
  }
  return i >= 0 && i < n ? i : -1;
}

INLINE int map_margin(const Problem& p) { return p.padding == VALID ? p.window.radius : 0; }
INLINE bool in_map(const Problem& p, int i, int n) { return i >= map_margin(p) && i < n - map_margin(p); }

// A MAP's value and upstream gradient, by the pixel's place in the image.
INLINE void put_map(const Problem& p, int b, int c, int row, int column, float dssim) {
  ((float*)p.map.data)[p.map.at(b, c, row - map_margin(p), column - map_margin(p))] = p.offset + p.dssim_weight * dssim;
}
INLINE float map_upstream(const Problem& p, int b, int c, int row, int column) {
  return pixel_as<FLOAT32>(p.upstream, p.upstream.at(b, c, row - map_margin(p), column - map_margin(p)), 1);
}

// The upstream gradient of a plane's group; 0 for a term that the loss does not use.
INLINE float group_upstream(const Image& upstream, int b, int c) {
  return upstream.data ? pixel_as<FLOAT32>(upstream, upstream.at(b, c, 0, 0), 1) : 0;
}

// The adjoint of the mirrored blur is the mirrored blur itself, with the first and last row and
// column of its input multiplied by this factor and those of its output divided by it.
INLINE float edge_factor(int i, int n, int padding) {
  return padding == REFLECT && (i == 0 || i == n - 1) ? 2.0f : 1.0f;
}

// The weight of a map's row or column in the backward blur. Beyond a mirrored edge the maps come out
// mirrored by themselves, as the inputs are.
INLINE float map_weight(const Problem& p, int i, int n) {
  return p.padding == REFLECT ? edge_factor(source(i, n, REFLECT), n, REFLECT) : in_map(p, i, n);
}

// A term that the loss does not use adds nothing to the gradient, even where its own is NaN.
template <class F> INLINE F weighed(float scale, F term) { return scale == 0 ? F{} : scale * term; }

// As torch's clamp, which keeps a NaN.
template <class F> INLINE F clamped(F x, float limit) { return x < 0.0f ? F{} : x > limit ? F{} + limit : x; }

// A pixel's tag says what its gradient needs to know of it: the two highest bits of -2, 0 or 2 for the
// sign of x - y, or those of -0 if x was clamped. It travels in the two lowest bits of x + y, and
// for two terms in those of the saved gradient, which costs either 4e-7 of its value. The centred
// x - y would not do, since a tiny difference is lost in it. U is F's unsigned twin.
constexpr unsigned TAG_BITS = 3, CLAMPED_TAG = 2;

// The product is 2 or more in size for any normal difference. Adding 0 makes 0 of -0.
template <class U, class F> INLINE U tag_for(F difference) { return same_bits<U>(difference * 0x1p127f + 0.0f) >> 30; }
template <class U, class F> INLINE U tag_in(F v) { return same_bits<U>(v) & TAG_BITS; }
template <class U, class F> INLINE F with_tag(F v, U tag) { return same_bits<F>((same_bits<U>(v) & ~TAG_BITS) | tag); }
template <class U, class F> INLINE F doubled_sign_in(F v) { return same_bits<F>(same_bits<U>(v) << 30); }

// What turns a gradient that was saved for the expected upstreams into that for the real ones.
// `l1_scale` is the weight of one pixel in L1.
INLINE Scales corrections(const Problem& p, Scales upstreams, float l1_scale) {
  const float ratio = upstreams.dssim * p.per_expected_dssim;
  return {ratio, (upstreams.l1 - ratio * p.expected.l1) * l1_scale};
}

// The gradient of both terms, from one that was saved with its tag.
template <class U, class F> INLINE F corrected(F saved, Scales by) {
  return weighed(by.dssim, with_tag(saved, U{})) + 0.5f * by.l1 * doubled_sign_in<U>(saved);
}

struct Pixel {  // all 0 where the mask hides it
  float x, y, weight;
  bool was_clamped;

  INLINE unsigned tag() const { return was_clamped ? CLAMPED_TAG : tag_for<unsigned>(x - y); }
};

// Constants taken off a plane's u = x + y and d = x - y before they are squared. Any constants
// give the same result on paper; ones near the data stop K*u² - (K*u)² from cancelling, which in
// float32 costs a bright flat pair its fourth digit.
struct Centre { float u, d; };

// read(row, column, x, y) fetches a pixel of the plane and says whether it is visible.
// u's centre is the middle of four samples. d's is the sample nearest 0, or 0 if their signs
// differ, so that an outlier cannot blunt the tiny differences of the rest.
template <class Read> INLINE Centre find_centre(const Problem& p, Read read) {
  const float limit = 2 * p.data_range;
  float u_low = limit, u_high = -limit, d_low = limit, d_high = -limit;
  for (int i = 0; i < 4; ++i) {
    float x, y;
    const int row = (i / 2 * 2 + 1) * (i64)p.height / 4;
    const int column = (i % 2 * 2 + 1) * (i64)p.width / 4;
    if (!read(row, column, x, y)) continue;
    const float u = x + y, d = x - y;
    if (!(u >= -limit && u <= limit && d >= -limit && d <= limit)) continue;
    u_low = u < u_low ? u : u_low, u_high = u > u_high ? u : u_high;
    d_low = d < d_low ? d : d_low, d_high = d > d_high ? d : d_high;
  }
  if (u_low > u_high) return {0, 0};
  return {0.5f * (u_low + u_high), d_low > 0 ? d_low : d_high < 0 ? d_high : 0};
}

// The window's means of u, d, u² and d², for centred u and d.
template <class F> struct Moments { F u, d, uu, dd; };

// 1 - SSIM at one pixel, and its three gradient maps: the gradient for x is
// K*M + u K*U + d K*D, again with centred u and d.
template <class F> struct Dssim { F value, M, U, D; };

template <class F> INLINE F not_below_zero(F v) { return v < 0.0f ? F{} : v; }
INLINE float absolute(float v) { return fabsf(v); }
INLINE float maximum(float a, float b) { return fmaxf(a, b); }
INLINE float not_below_zero(float v) { return fmaxf(v, 0); }  // a NaN pixel still shows, through the means
INLINE double not_below_zero(double v) { return same_bits<i64>(v) < 0 ? 0 : v; }  // by its sign bit, to spare the float64 unit

// 1 / K*m, which renormalises a window over its visible pixels; finite if there is none.
template <class F> INLINE F per_coverage(F coverage) { return reciprocal(coverage + 1e-30f); }

// The pixel's mathematics comes in two halves, up to the divisions and after them. The CPU runs
// each over a whole block, which gives it other work to do while a division is under way.
template <class F> struct Ratios { F u, d, vd, per_z, per_t; };

template <class F>
INLINE Ratios<F> ratios_at(Moments<F> m, Centre centre, float luminance, float c1, float c2) {
  const F mu = m.u + centre.u, md = m.d + centre.d;
  const F vu = not_below_zero(m.uu - m.u * m.u), vd = not_below_zero(m.dd - m.d * m.d);
  return {m.u, m.d, vd, over(2 * luminance, mu * mu + (md * md + 2 * c1)), reciprocal(0.5f * vd + (0.5f * vu + c2))};
}

// float32 rounds K*u² and K*d², and their error is all in SSIM's numerator, t - vd. While they are
// under this many times that, it is good to 5e-4.
constexpr float MAX_CANCELLATION = 6144;
// They may always be this many times C2. Images within twice the range stay under 17,778.
constexpr float MAX_OVER_C2 = 3 * MAX_CANCELLATION;

// Positive where the digits are lost, and exact.h must take over.
template <class F> INLINE F cancellation(const Moments<F>& m, float c2) {
  const F vu = not_below_zero(m.uu - m.u * m.u), vd = not_below_zero(m.dd - m.d * m.d);
  const F numerator = absolute((0.5f * vu + c2) - 0.5f * vd);
  return m.uu + m.dd - MAX_CANCELLATION * maximum(numerator, F{} + MAX_OVER_C2 / MAX_CANCELLATION * c2);
}

template <class F> INLINE Dssim<F> dssim_at(const Ratios<F>& m, Centre centre, float eps) {
  const F mu = m.u + centre.u, md = m.d + centre.d, per_z = m.per_z, per_t = m.per_t;
  F p = md * md * per_z, q = m.vd * per_t;
  F gp = per_z - q * per_z, gq = per_t - p * per_t;
  F value = p + (q - p * q);
  if (eps != 0) {
    const F ratio = eps * per_z * per_t, lost = ratio * reciprocal(1.0f + ratio);
    value += (1.0f - value) * lost;
    gp -= gp * lost, gq -= gq * lost;
    p += (1.0f - p) * lost, q += (1.0f - q) * lost;
  }
  const F U = -gq * q, D = 2.0f * gq + U;
  return {value, gp * (md + md - p * (md + mu)) - U * m.u - D * m.d, U, D};
}

// What a group of planes adds up to: each term, and the weight of the pixels that it covers.
struct Sums { double dssim, map_weight, l1, image_weight; };

INLINE double per_weight(double weight) { return weight == 0 ? 0 : 1 / weight; }

INLINE void write_results(const Problem& p, i64 group, const Sums& sums) {
  const double dssim = sums.dssim * per_weight(sums.map_weight);
  const double l1 = sums.l1 * per_weight(sums.image_weight);
  p.value[group] = (float)(p.offset + p.dssim_weight * dssim + p.l1_weight * l1);
  if (p.l1) p.l1[group] = (float)l1;
  if (p.ssim) p.ssim[group] = (float)(1 - dssim);
}

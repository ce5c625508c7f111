// The slow way to D-SSIM and its gradient, in float64, for a box of pixels around those where float32
// has lost its digits. The CUDA and CPU kernels share it.
//
// Most cards run float64 at a 64th of float32's rate, so its instructions are what this saves. It
// takes several rows of the maps at a time: each input is then converted once for all of them,
// and a narrow box still fills whole warps.
#pragma once
#include "ssim_math.h"

// Rows from `top` up to `bottom`, and columns from `left` up to `right`.
struct Box {
  int top, bottom, left, right;

  INLINE static int least(int a, int b) { return a < b ? a : b; }
  INLINE static int most(int a, int b) { return a > b ? a : b; }

  INLINE bool is_empty() const { return top >= bottom || left >= right; }
  INLINE Box grown(int by) const { return is_empty() ? *this : Box{top - by, bottom + by, left - by, right + by}; }
  INLINE Box clipped(Box to) const {
    return {most(top, to.top), least(bottom, to.bottom), most(left, to.left), least(right, to.right)};
  }
  // The smallest box that holds both.
  INLINE Box joined(Box other) const {
    if (is_empty()) return other;
    if (other.is_empty()) return *this;
    return {least(top, other.top), most(bottom, other.bottom), least(left, other.left), most(right, other.right)};
  }
};

struct ExactMaps { double M, U, D; };

// The working memory for a box up to WIDTH wide, which is taken ROWS_AT_ONCE rows at a time.
template <int WIDTH_, int ROWS_AT_ONCE_, bool HAS_MASK_> struct ExactScratch {
  static constexpr int WIDTH = WIDTH_, ROWS_AT_ONCE = ROWS_AT_ONCE_;
  static constexpr bool HAS_MASK = HAS_MASK_;

  union {
    struct {
      Moments<double> moments[ROWS_AT_ONCE][WIDTH + 2 * HALO];
      double coverage[ROWS_AT_ONCE][HAS_MASK ? WIDTH + 2 * HALO : 1];
    } columns;                                    // blurred down
    ExactMaps blurred_maps[ROWS_AT_ONCE][WIDTH];  // blurred across, once `columns` has been used
  };
  ExactMaps maps[ROWS_AT_ONCE][WIDTH + HALO];
  float unfinished[HALO + ROWS_AT_ONCE][WIDTH];  // a ring of the gradient's rows
  float sums[ROWS_AT_ONCE][WIDTH];
};

// One box of one plane. The `plane` has these members:
//   each(rows, columns, work)      work(r, j) for every pair, in any order; then waits for all
//   read(row, column)              a Pixel, padded without end
//   upstream(row, column)          of a MAP, at a pixel inside the image
//   put_value(row, column, value)  takes weighted D-SSIM, and returns what to add to the sum
//   put_gradient(row, column, g)   for each pixel of the box, if `with_gradient`
template <class Scratch, class Plane> struct ExactBox {
  static constexpr int ROWS_AT_ONCE = Scratch::ROWS_AT_ONCE;
  static constexpr bool HAS_MASK = Scratch::HAS_MASK;

  const Problem& p;
  const Plane& plane;
  Scratch& scratch;
  Box box;
  bool with_gradient;
  bool with_signs;  // whether the gradient is saved for two terms
  Scales scales;

  // Returns the sum of what put_value returns.
  INLINE float run() const {
    const int width = box.right - box.left, end = box.bottom + reach();
    plane.each(ROWS_AT_ONCE, width, [&](int r, int j) { scratch.sums[r][j] = 0; });
    NO_UNROLL for (int row = box.top - reach(); row < end; row += ROWS_AT_ONCE) {
      const int rows = Box::least(ROWS_AT_ONCE, end - row);
      plane.each(1, width + 2 * reach() + HALO, [&](int, int j) { blur_down(row, rows, j); });
      plane.each(rows, width + 2 * reach(), [&](int r, int j) { make_maps(row, r, j); });
      if (!with_gradient) continue;
      plane.each(rows, width, [&](int r, int j) { blur_maps(r, j); });
      plane.each(rows + HALO, width, [&](int i, int j) { add_to_gradient(row, rows, i, j); });
    }
    plane.each(ROWS_AT_ONCE, 1, [&](int r, int) {
      NO_UNROLL for (int j = 1; j < width; ++j) scratch.sums[r][0] += scratch.sums[r][j];
    });
    float sum = 0;
    UNROLL for (int r = 0; r < ROWS_AT_ONCE; ++r) sum += scratch.sums[r][0];
    plane.each(0, 1, [](int, int) {});  // all have read the sums before the scratch is used again
    return sum;
  }

  // How far beyond the box the maps are needed.
  INLINE int reach() const { return with_gradient ? RADIUS : 0; }
  INLINE double tap(int k) const { return p.window.exact_taps[k < RADIUS ? RADIUS - k : k - RADIUS]; }

  INLINE void add_moments(Moments<double>& to, double weight, const Moments<double>& m) const {
    to.u += weight * m.u;
    to.d += weight * m.d;
    to.uu += weight * m.uu;
    to.dd += weight * m.dd;
  }

  // The vertical blurs of column j, at `rows` rows from `row` on.
  INLINE void blur_down(int row, int rows, int j) const {
    Moments<double> sums[ROWS_AT_ONCE] = {};
    double coverage[ROWS_AT_ONCE] = {};
    NO_UNROLL for (int i = 0; i < rows + HALO; ++i) {
      const Pixel at = plane.read(row - RADIUS + i, box.left - reach() - RADIUS + j);
      const double x = at.x, y = at.y, weight = HAS_MASK ? at.weight : 1;
      const double u = x + y, d = x - y;
      const Moments<double> m = {weight * u, weight * d, weight * u * u, weight * d * d};
      UNROLL for (int r = 0; r < ROWS_AT_ONCE; ++r) {
        if (r >= rows || i < r || i > r + HALO) continue;
        add_moments(sums[r], tap(i - r), m);
        if (HAS_MASK) coverage[r] += tap(i - r) * weight;
      }
    }
    UNROLL for (int r = 0; r < ROWS_AT_ONCE; ++r) {
      scratch.columns.moments[r][j] = sums[r];
      if (HAS_MASK) scratch.columns.coverage[r][j] = coverage[r];
    }
  }

  // The value and the three weighted maps of one pixel.
  INLINE void make_maps(int first_row, int r, int j) const {
    const int row = first_row + r, column = box.left - reach() + j;
    const bool is_map = p.reduction == MAP;
    const float border = map_weight(p, row, p.height) * map_weight(p, column, p.width);
    scratch.maps[r][j] = {0, 0, 0};
    if (border == 0) return;

    Moments<double> m = {0, 0, 0, 0};
    double coverage = 1e-30;
    UNROLL for (int k = 0; k <= HALO; ++k) {
      add_moments(m, tap(k), scratch.columns.moments[r][j + k]);
      if (HAS_MASK) coverage += tap(k) * scratch.columns.coverage[r][j + k];
    }
    const double norm = HAS_MASK ? 1 / coverage : 1;
    m = {m.u * norm, m.d * norm, m.uu * norm, m.dd * norm};
    const Centre none = {-0.0f, -0.0f};  // a compiler may leave out adding -0, but not adding 0
    const Dssim<double> at = dssim_at(ratios_at(m, none, p.luminance, p.c1, p.c2), none, is_map ? p.eps : 0);

    float weight = HAS_MASK ? plane.read(row, column).weight : 1;
    if (is_map && weight > 0) weight = 1;
    const bool is_in_box = row >= box.top && row < box.bottom && column >= box.left && column < box.right;
    if (is_in_box)
      scratch.sums[r][column - box.left] += plane.put_value(row, column, weight == 0 ? 0 : weight * (float)at.value);
    if (weight == 0 || !with_gradient) return;
    if (is_map) {
      const int shown_row = source(row, p.height, p.padding), shown_column = source(column, p.width, p.padding);
      if (shown_row < 0 || shown_column < 0) return;  // beyond the mirror image of a very short side
      weight *= plane.upstream(shown_row, shown_column);
    }
    const double factor = norm * (weight * border);
    scratch.maps[r][j] = {factor * at.M, factor * at.U, factor * at.D};
  }

  INLINE void blur_maps(int r, int j) const {
    ExactMaps sum = {0, 0, 0};
    UNROLL for (int k = 0; k <= HALO; ++k) {
      const ExactMaps& maps = scratch.maps[r][j + k];
      sum.M += tap(k) * maps.M;
      sum.U += tap(k) * maps.U;
      sum.D += tap(k) * maps.D;
    }
    scratch.blurred_maps[r][j] = sum;
  }

  // Adds the share of the maps' `rows` rows to pixel j of the i-th row of the gradient that they reach.
  INLINE void add_to_gradient(int first_row, int rows, int i, int j) const {
    const int row = first_row - RADIUS + i, column = box.left + j;
    if (row < box.top || row >= box.bottom) return;
    const Pixel at = plane.read(row, column);
    const double x = at.x, y = at.y;
    double share = 0;
    NO_UNROLL for (int r = Box::most(0, i - HALO); r < rows && r <= i; ++r) {
      const ExactMaps& maps = scratch.blurred_maps[r][j];
      share += tap(i - r) * (maps.M + (x + y) * maps.U + (x - y) * maps.D);
    }
    // The large terms have cancelled by now, so float32 will do.
    float& sum = scratch.unfinished[(unsigned)row % (HALO + ROWS_AT_ONCE)][j];
    const bool is_first_share = i >= HALO, is_last_share = i < rows;
    sum = (is_first_share ? 0 : sum) + (float)share;
    if (!is_last_share) return;
    const float edges = edge_factor(row, p.height, p.padding) * edge_factor(column, p.width, p.padding);
    const float sign = 0.5f * same_bits<float>(at.tag() << 30);
    const float both = weighed(scales.dssim * reciprocal(edges), sum) + scales.l1 * sign;
    const float gradient = at.weight == 0 || at.was_clamped ? 0 : at.weight * both;
    plane.put_gradient(row, column, with_signs ? with_tag(gradient, at.tag()) : gradient);
  }
};

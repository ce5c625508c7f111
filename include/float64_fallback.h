// The float64 fallback: D-SSIM and its gradient once more, for a box of pixels in which float32's
// variances have cancelled. It is rare and slow, and the CUDA and CPU kernels share it.
//
// Most GPUs run float64 at a 64th of float32's rate, so this saves float64 instructions above all.
// It takes several rows of the maps at a time. Each input is then converted once for all of them,
// and a narrow box still fills whole warps.
#pragma once
#include "borders.h"
#include "box.h"
#include "pixel_gradient.h"
#include "ssim_math.h"

// The working memory for a box of up to MAX_WIDTH columns, taken ROWS_AT_ONCE rows at a time.
template <int MAX_WIDTH_, int ROWS_AT_ONCE_, bool HAS_MASK_>
struct Float64Scratch {
  static constexpr int MAX_WIDTH = MAX_WIDTH_;
  static constexpr int ROWS_AT_ONCE = ROWS_AT_ONCE_;
  static constexpr bool HAS_MASK = HAS_MASK_;
  static constexpr int MAP_WIDTH = MAX_WIDTH + 2 * RADIUS;
  static constexpr int INPUT_WIDTH = MAP_WIDTH + 2 * RADIUS;
  static constexpr int GRADIENT_ROWS = ROWS_AT_ONCE + 2 * RADIUS;

  union {
    struct {
      Moments<double> moments[ROWS_AT_ONCE][INPUT_WIDTH];
      double mask[ROWS_AT_ONCE][HAS_MASK ? INPUT_WIDTH : 1];
    } blurred_vertically;
    GradientMaps<double> blurred_maps[ROWS_AT_ONCE][MAX_WIDTH];
  };
  GradientMaps<double> maps[ROWS_AT_ONCE][MAP_WIDTH];
  float unfinished_gradient[GRADIENT_ROWS][MAX_WIDTH];  // Its rows form a ring.
  float sums[ROWS_AT_ONCE][MAX_WIDTH];
};

// Recomputes one box of one plane. Each kernel brings its own Plane, with these members:
//
//   for_each(rows, columns, work)       calls work(r, j) for every pair, and waits for them all
//   read(row, column)                   gives a Pixel of the padded images
//   grad_output(map, row, column)       reads a grad_output of a MAP, at a pixel inside the image
//   take_value(row, column, value)      takes weighted D-SSIM, and returns what to add to the sum
//   write_gradient(row, column, value)  is called for each pixel of the box, if `with_gradient`
template <class Scratch, class Plane>
struct Float64Fallback {
  static constexpr int ROWS_AT_ONCE = Scratch::ROWS_AT_ONCE;
  static constexpr bool HAS_MASK = Scratch::HAS_MASK;

  const KernelParams& params;
  const Plane& plane;
  Scratch& scratch;
  Box box;
  bool with_gradient;
  bool saves_signs;
  Scales scales;

  // Returns the sum of what take_value has returned.
  INLINE float run() const {
    const int width = box.right - box.left;
    const Box maps = map_box();
    const int map_width = maps.right - maps.left;

    // Wait until no thread needs what the scratch's memory held before. Then clear the sums.
    plane.for_each(0, 1, [](int, int) {});
    plane.for_each(ROWS_AT_ONCE, width, [&](int r, int j) { scratch.sums[r][j] = 0; });

    NO_UNROLL
    for (int top = maps.top; top < maps.bottom; top += ROWS_AT_ONCE) {
      const int rows = minimum(ROWS_AT_ONCE, maps.bottom - top);

      // 1. Blur the moments vertically.
      plane.for_each(1, map_width + 2 * RADIUS, [&](int, int j) { blur_column(top, rows, j); });

      // 2. Blur them horizontally, and compute D-SSIM and its gradient maps.
      plane.for_each(rows, map_width, [&](int r, int j) { compute_dssim(top, r, j); });
      if (!with_gradient) continue;

      // 3. Blur the maps horizontally.
      plane.for_each(rows, width, [&](int r, int j) { blur_maps(r, j); });

      // 4. Blur them vertically, by adding them to each row of the gradient that they reach.
      const int reached = rows + 2 * RADIUS;
      plane.for_each(reached, width, [&](int i, int j) { add_to_gradient(top, rows, i, j); });
    }
    return total_of_sums(width);
  }

  // The pixels at which D-SSIM is needed. The gradient needs the maps around the box too.
  INLINE Box map_box() const {
    const int reach = with_gradient ? RADIUS : 0;
    return {box.top - reach, box.bottom + reach, box.left - reach, box.right + reach};
  }

  // The window's k-th tap, counted from one end.
  INLINE double tap(int k) const {
    return params.window.taps[k < RADIUS ? RADIUS - k : k - RADIUS];
  }

  // Blurs column j of the inputs, for `rows` rows from `top`. float64 needs no shift.
  INLINE void blur_column(int top, int rows, int j) const {
    const int column = map_box().left - RADIUS + j;
    Moments<double> moments[ROWS_AT_ONCE] = {};
    double mask[ROWS_AT_ONCE] = {};
    NO_UNROLL
    for (int i = 0; i < rows + 2 * RADIUS; ++i) {
      const Pixel pixel = plane.read(top - RADIUS + i, column);
      const double weight = HAS_MASK ? pixel.weight : 1;
      const double u = (double)pixel.x + pixel.y;
      const double d = (double)pixel.x - pixel.y;
      const Moments<double> input = {weight * u, weight * d, weight * u * u, weight * d * d};
      UNROLL
      for (int r = 0; r < ROWS_AT_ONCE; ++r) {
        const int k = i - r;
        if (r >= rows || k < 0 || k >= TAPS) continue;
        moments[r] = moments[r] + tap(k) * input;
        if (HAS_MASK) mask[r] += tap(k) * weight;
      }
    }
    UNROLL
    for (int r = 0; r < ROWS_AT_ONCE; ++r) {
      scratch.blurred_vertically.moments[r][j] = moments[r];
      if (HAS_MASK) scratch.blurred_vertically.mask[r][j] = mask[r];
    }
  }

  // Hands over the value at row r and column j of the maps, and keeps its weighted gradient maps.
  INLINE void compute_dssim(int top, int r, int j) const {
    const int row = top + r;
    const int column = map_box().left + j;
    const float row_weight = border_weight(params, row, params.height);
    const float column_weight = border_weight(params, column, params.width);
    const float border = row_weight * column_weight;
    scratch.maps[r][j] = {0, 0, 0};
    if (border == 0) return;

    Moments<double> sums = {0, 0, 0, 0};
    double mask = 1e-100;
    UNROLL
    for (int k = 0; k < TAPS; ++k) {
      sums = sums + tap(k) * scratch.blurred_vertically.moments[r][j + k];
      if (HAS_MASK) mask += tap(k) * scratch.blurred_vertically.mask[r][j + k];
    }
    const double normaliser = HAS_MASK ? 1 / mask : 1;
    const bool is_map = params.reduction == MAP;
    const float no_shift = -0.0f;  // A compiler may leave out adding -0, but not adding 0.
    const Statistics<double> window =
        statistics_of(normaliser * sums, no_shift, params.luminance, params.c1, params.c2);
    const Dssim<double> dssim = dssim_of(window, no_shift, is_map ? params.eps : 0);

    float weight = HAS_MASK ? plane.read(row, column).weight : 1;
    if (is_map && weight > 0) weight = 1;
    if (box.contains(row, column)) {
      const float value = scaled_or_zero(weight, (float)dssim.value);
      scratch.sums[r][column - box.left] += plane.take_value(row, column, value);
    }

    if (weight == 0 || !with_gradient) return;
    if (is_map) {
      const int source_row = source_index(row, params.height, params.padding);
      const int source_column = source_index(column, params.width, params.padding);
      if (source_row < 0 || source_column < 0) return;  // A very short side has a short mirror.
      weight *= plane.grad_output(params.grad_output, source_row, source_column);
    }
    scratch.maps[r][j] = normaliser * (weight * border) * dssim.maps;
  }

  INLINE void blur_maps(int r, int j) const {
    GradientMaps<double> sum = {0, 0, 0};
    UNROLL
    for (int k = 0; k < TAPS; ++k) sum = sum + tap(k) * scratch.maps[r][j + k];
    scratch.blurred_maps[r][j] = sum;
  }

  // Adds the share of `rows` rows of the maps to column j of the i-th gradient row that they reach.
  // It writes the pixel once that has all its shares.
  INLINE void add_to_gradient(int top, int rows, int i, int j) const {
    const int row = top - RADIUS + i;
    const int column = box.left + j;
    if (!box.has_row(row)) return;

    Pixel pixel = plane.read(row, column);
    const double u = (double)pixel.x + pixel.y;
    const double d = (double)pixel.x - pixel.y;
    double share = 0;
    NO_UNROLL
    for (int r = maximum(0, i - 2 * RADIUS); r < rows && r <= i; ++r) {
      const GradientMaps<double>& maps = scratch.blurred_maps[r][j];
      share += tap(i - r) * (maps.M + u * maps.U + d * maps.D);
    }

    // The large terms have cancelled by now, so float32 is enough for the rest.
    float& sum = scratch.unfinished_gradient[(unsigned)row % Scratch::GRADIENT_ROWS][j];
    const bool is_first_share = i >= 2 * RADIUS;
    const bool is_last_share = i < rows;
    sum = (is_first_share ? 0 : sum) + (float)share;
    if (!is_last_share) return;

    const float row_factor = edge_factor(row, params.height, params.padding);
    const float column_factor = edge_factor(column, params.width, params.padding);
    const float dssim_scale = scales.dssim * reciprocal(row_factor * column_factor);
    if (params.reduction == MAP) {
      pixel.l1_weight = plane.grad_output(params.l1_grad_output, row, column);
    }
    float gradient = pixel_gradient(pixel, scaled_or_zero(dssim_scale, sum), scales.l1);
    if (saves_signs) gradient = with_sign_bits(gradient, sign_bits_of(pixel));
    plane.write_gradient(row, column, gradient);
  }

  // Adds up the sums in a fixed order.
  INLINE float total_of_sums(int width) const {
    plane.for_each(ROWS_AT_ONCE, 1, [&](int r, int) {
      NO_UNROLL
      for (int j = 1; j < width; ++j) scratch.sums[r][0] += scratch.sums[r][j];
    });
    float total = 0;
    UNROLL
    for (int r = 0; r < ROWS_AT_ONCE; ++r) total += scratch.sums[r][0];
    return total;
  }
};

// The CPU loss's inner pipeline: one sweep, left to right, over LANES rows of one plane of a strip.
//
//   read -> vertical blur -> transpose -> horizontal blur -> D-SSIM and its three maps
//        -> horizontal blur -> transpose -> vertical blur -> gradient
//
// Between the transposes a vector holds LANES rows of one column, so every blur combines whole,
// aligned vectors that slide through registers. A blur along the lanes would instead need eleven
// unaligned loads per output. Each stage trails the one before it by a block or so, so the maps
// live in the L1 cache and never reach memory.
#pragma once
#include "blur.h"
#include "lost.h"
#include "prefetch.h"

struct Plane {
  int image, channel;
  Shift shift;
  Scales scales;
};

struct Strip {
  int left, blocks;         // its own columns
  Staging *x, *y, *result;  // null unless it holds an RGB image's three channels
};

struct Totals { double dssim, l1; };

// How far down the pipeline a sweep goes: a strip's first sweeps only fill the windows.
enum Depth { INPUTS, MAPS, GRADIENT };

// The sweep at `top` reads the rows from top + 10, makes the maps of those from top + 5, and
// finishes the gradient (and L1) of those from `top`.
template <bool MASKED, bool BACKWARD> class Sweep {
 public:
  static constexpr int MARGIN = (BACKWARD ? 2 : 1) * LAG;  // blocks read on either side

  Sweep(const KernelParams& p, const Strip& strip, const Plane& plane, const Carried<MASKED, BACKWARD>& windows,
        LostBlocks& lost, int top)
      : p(p), strip(strip), plane(plane), windows(windows), lost(lost), top(top), margin(map_margin(p)) {
    const auto reader = [&](const Image& image, float outside, Staging* staging) {
      return BlockReader(image, plane.image, plane.channel, top + HALO, p.height, p.width, p.padding,
                         outside, p.byte_divisor, staging);
    };
    const auto ahead_of = [&](const Image& image, int first_row, int first_block) {
      return Lookahead(p, image, plane.image, plane.channel, first_row, left_of(first_block), strip.blocks + 2 * MARGIN);
    };
    x = reader(p.x, 0, strip.x), next_x = ahead_of(p.x, top + HALO, 0);
    y = reader(p.y, 0, strip.y), next_y = ahead_of(p.y, top + HALO, 0);
    if (MASKED) mask = reader(p.mask, 1, nullptr), next_mask = ahead_of(p.mask, top + HALO, 0);
    const int map_top = top + RADIUS - margin, map_height = p.height - 2 * margin, map_width = p.width - 2 * margin;
    if (p.reduction == MAP) {
      next_map = ahead_of(BACKWARD ? p.grad_output : p.map, map_top, -LAG);
      if (BACKWARD) upstream = BlockReader(p.grad_output, plane.image, plane.channel, map_top, map_height, map_width, p.padding, 0, 1);
      else out = BlockWriter(p.map, plane.image, plane.channel, map_top, map_height, map_width, strip.result);
    }
    if (BACKWARD) {
      out = BlockWriter(p.gradient, plane.image, plane.channel, top, p.height, p.width, strip.result);
      next_gradient = ahead_of(p.gradient, top, -2 * LAG);
    }
    for (int i = 0; i < LANES; ++i) {
      row_counted[i] = is_in_map(p, top + RADIUS + i, p.height);
      row_weight[i] = border_weight(p, top + RADIUS + i, p.height);
    }
  }

  // Blocks are counted from the left margin. The prefetches are spread between the blurs, or they
  // would wait for one another.
  NOINLINE void run(Depth depth, int first_block, int end_block) {
    for (int j = first_block; j < end_block; ++j) {
      if (p.clamps) read_inputs<true>(j);
      else read_inputs<false>(j);
      UNROLL for (const auto& input : windows.inputs) prefetch<HALO>(input.at(j + 1));
      if (depth == INPUTS) continue;
      if (!BACKWARD && owns(j) && top >= 0) add_l1(j);
      if (MASKED && p.mask.format != BOOL) blur_inputs<MASKED>(j);
      else blur_inputs<false>(j);  // hidden pixels are 0 already
      if (j < 2 * LAG) continue;
      if (is_plain(j - LAG)) make_maps<true>(j - LAG);
      else make_other_maps(j - LAG);
      if (!BACKWARD || j < 4 * LAG) continue;
      UNROLL for (const auto& map : windows.maps) prefetch<HALO>(map.at(j - 2 * LAG + 1));
      blur_maps(j - 2 * LAG);
      if (depth != GRADIENT) continue;
      if (p.two_terms) finish_gradient_with_signs(j - 2 * LAG);
      else finish_gradient<false>(j - 2 * LAG);
    }
  }

  Totals totals() const { return {lane_sum(dssim_sum), lane_sum(l1_sum)}; }

 private:
  // What is inlined and unrolled was settled by timing: other choices are up to a tenth slower.
  INLINE int left_of(int j) const { return strip.left + (j - MARGIN) * LANES; }
  INLINE bool owns(int j) const { return j >= MARGIN && j < MARGIN + strip.blocks; }

  INLINE static bool is_interior(int first, int n, int inset) { return first > inset && first + LANES < n - inset; }

  // Whether every pixel of the block counts, with no weight but the mask's.
  INLINE bool is_plain(int j) const {
    return p.reduction != MAP && is_interior(top + RADIUS, p.height, margin) &&
           is_interior(left_of(j), p.width, margin);
  }

  INLINE Floats* mask_window(int j) const {
    if constexpr (MASKED) return windows.inputs[2].at(j);
    return nullptr;
  }

  // The WINDOW columns of a ring that block j's horizontal blur reads.
  template <int N> INLINE static auto across(const Floats (&ring)[RING][N][LANES], int j, int which) {
    const Floats* blocks[2 * LAG + 1];
    UNROLL for (int i = 0; i <= 2 * LAG; ++i) blocks[i] = ring[(j - LAG + i) & (RING - 1)][which];
    return [blocks](int i) INLINED {
      const int column = i - RADIUS + LAG * LANES;
      return blocks[column / LANES][column % LANES];
    };
  }

  template <bool CLAMPS> INLINE void read_inputs(int j) {
    const int left = left_of(j);
    if (MASKED) mask.read(left, mask_window(j) + HALO);
    Floats x_spare[LANES], y_spare[LANES];
    const Rows x_row = x.rows_at(left, x_spare);
    Rows y_row = y.rows_at(left, y_spare);
    const float limit = p.data_range;
    const auto shown = [&](Floats v) INLINED { return CLAMPS ? clamped(v, limit) : v; };
    if (p.y.format == UINT8) {
      for (int i = 0; i < LANES; ++i) y_spare[i] = snap_to_other(y_row(i), shown(x_row(i)));
      y_row = y_spare;
    }
    Floats *u = windows.inputs[0].at(j), *d = windows.inputs[1].at(j);
    const Floats* m = mask_window(j);
    const Shift shift = plane.shift;
    for (int i = HALO; i < WINDOW; ++i) {
      const Floats stored = x_row(i - HALO), a = shown(stored), b = y_row(i - HALO);
      Bits tag = bit_cast<Bits>((a - b) * 0x1p127f + 0.0f) >> 30;  // denormals are flushed
      if (CLAMPS) tag = a != stored ? Bits{} + CLAMPED_BITS : tag;
      const Floats sum = with_sign_bits(a + b - shift.u, tag), difference = a - b - shift.d;
      const Ints hidden = MASKED ? m[i] == 0.0f : Ints{};
      u[i] = hidden ? Floats{} : sum, d[i] = hidden ? Floats{} : difference;
    }
  }

  INLINE void add_l1(int j) {
    const Floats *d = windows.inputs[1].at(j), *m = mask_window(j);
    const auto term = [&](int i) INLINED {
      const Floats size = absolute(d[i] + plane.shift.d);
      return MASKED ? m[i] * size : size;
    };
    Floats sum = term(0);
    if (top + LANES <= p.height) UNROLL for (int i = 1; i < LANES; ++i) sum += term(i);
    else for (int i = 1; i < p.height - top; ++i) sum += term(i);
    l1_sum += lane_numbers() < p.width - left_of(j) ? sum : Floats{};
  }

  INLINE void fetch_inputs(int j, int part) const {
    next_x.eighth(j, part);
    next_y.eighth(j, part);
    if (MASKED) next_mask.eighth(j, part);
  }

  template <bool WEIGHTED> INLINE void blur_inputs(int j) {
    const Floats* m = mask_window(j);
    auto& to = moments[j & (RING - 1)];
    for (int which = 0; which < 2; ++which) {
      const Floats* f = windows.inputs[which].at(j);
      const auto weighted = [&](int i) INLINED { return WEIGHTED ? m[i] * f[i] : f[i]; };
      fetch_inputs(j, 2 * which);
      blur_and_turn(p.window, weighted, to[which]);
      fetch_inputs(j, 2 * which + 1);
      blur_and_turn(p.window, [&](int i) INLINED { return weighted(i) * f[i]; }, to[2 + which]);
    }
    if constexpr (MASKED) {
      blur_and_turn(p.window, Rows(m), to[4]);
      transpose(Rows(m + RADIUS), to[5]);
    }
  }

  template <bool PLAIN> INLINE void make_maps(int j) {
    Floats blurred[5][LANES], values[LANES], upstream_weights[LANES];
    for (int which = 0; which < 4 + MASKED; ++which) {
      fetch_inputs(j + LAG, 4 + which);
      if (!PLAIN) next_map.quarter(j + LAG, which);
      blur_block(p.window, across(moments, j, which), [&](int i, Floats v) INLINED { blurred[which][i] = v; });
    }

    const int left = left_of(j);
    const bool is_map = !PLAIN && p.reduction == MAP;
    if (is_map && BACKWARD) {
      upstream.read(left - margin, values);
      transpose(Rows(values), upstream_weights);
    }
    auto& to = maps[j & (RING - 1)];
    const Shift shift = plane.shift;
    const float luminance = p.luminance, c1 = p.c1, c2 = p.c2, eps = PLAIN ? 0 : p.eps, scale = p.window.scale;
    Statistics<Floats> ratios[LANES];
    Floats squares = {};
    Floats norms[LANES];  // the mask's blur is unscaled too, so these hold the window's scale
    if (MASKED) UNROLL for (int i = 0; i < LANES; ++i) norms[i] = inverse_coverage(blurred[4][i]);
    for (int i = 0; i < LANES; ++i) {
      const auto mean = [&](int which) INLINED { return blurred[which][i] * (MASKED ? norms[i] : splat(scale)); };
      const Moments<Floats> means = {mean(0), mean(1), mean(2), mean(3)};
      ratios[i] = statistics_of(means, shift, luminance, c1, c2);
      squares = maximum(means.uu + means.dd, squares);
    }
    Floats sum = {};
    for (int i = 0; i < LANES; ++i) {
      Floats weight = splat(1);
      if constexpr (MASKED) weight = moments[j & (RING - 1)][5][i];
      if (MASKED && is_map) weight = weight > 0.0f ? splat(1) : weight;
      const Dssim<Floats> s = dssim_of(ratios[i], shift, eps);
      Floats value = MASKED ? (weight == 0.0f ? Floats{} : weight * s.value) : s.value;
      if (!PLAIN) {
        values[i] = p.offset + p.dssim_weight * value;
        value *= row_counted * (float)is_in_map(p, left + i, p.width);
        weight *= row_weight * border_weight(p, left + i, p.width);
        if (is_map && BACKWARD) weight *= upstream_weights[i];
      }
      sum += value;
      if (MASKED) weight *= norms[i];
      if (BACKWARD) to[0][i] = weight * s.maps.M, to[1][i] = weight * s.maps.U, to[2][i] = weight * s.maps.D;
    }
    if (!owns(j)) return;
    if (any(squares > MAX_SQUARES_OVER_C2 * c2) && is_lost(blurred)) lost.add(plane.image, plane.channel, top + RADIUS, left);
    else dssim_sum += sum;
    if (is_map && !BACKWARD) {
      transpose(Rows(values), blurred[0]);
      out.write(left - margin, Rows(blurred[0]));
    }
  }

  NOINLINE void make_other_maps(int j) { make_maps<false>(j); }

  NOINLINE bool is_lost(const Floats (*blurred)[LANES]) const {
    Floats worst = {};
    for (int i = 0; i < LANES; ++i) {
      const Floats norm = MASKED ? inverse_coverage(blurred[4][i]) : splat(p.window.scale);
      const Moments<Floats> means = {norm * blurred[0][i], norm * blurred[1][i], norm * blurred[2][i], norm * blurred[3][i]};
      worst = maximum(cancellation(means, p.c2), worst);
    }
    return any(worst > 0.0f);
  }

  INLINE void blur_maps(int j) {
    for (int which = 0; which < 3; ++which) {
      next_gradient.quarter(j + 2 * LAG, which);
      blur_and_turn(p.window, across(maps, j, which), windows.maps[which].at(j) + HALO);
    }
    next_gradient.quarter(j + 2 * LAG, 3);
  }

  NOINLINE void finish_gradient_with_signs(int j) { finish_gradient<true>(j); }

  template <bool WITH_SIGNS> INLINE void finish_gradient(int j) {
    Floats blurred[3][LANES];
    for (int which = 0; which < 3; ++which)
      blur_block(p.window, Rows(windows.maps[which].at(j)), [&](int i, Floats v) INLINED { blurred[which][i] = v; });
    const int left = left_of(j);
    if (p.padding == REFLECT && !(is_interior(top, p.height, 0) && is_interior(left, p.width, 0))) {
      Floats columns;
      for (int i = 0; i < LANES; ++i) columns[i] = edge_factor(left + i, p.width, REFLECT);
      for (auto& map : blurred)
        for (int i = 0; i < LANES; ++i) map[i] /= columns * edge_factor(top + i, p.height, REFLECT);
    }
    const Floats *u = windows.inputs[0].at(j), *d = windows.inputs[1].at(j), *m = mask_window(j);
    const float scale = MASKED ? plane.scales.dssim : plane.scales.dssim * p.window.scale;
    const float l1_scale = 0.5f * plane.scales.l1, shift = plane.shift.d;
    Floats l1 = {};
    out.write(left, [&](int i) INLINED {
      const Floats size = absolute(d[i] + shift);
      l1 += MASKED ? m[i] * size : size;
      const Bits tag = bit_cast<Bits>(u[i]) & SIGN_BITS;
      const Floats of_ssim = blurred[0][i] + u[i] * blurred[1][i] + d[i] * blurred[2][i];
      Floats gradient = scale * of_ssim + l1_scale * twice_the_sign_in<Bits>(u[i]);
      if (MASKED) gradient = m[i] == 0.0f ? Floats{} : m[i] * gradient;
      gradient = tag == CLAMPED_BITS ? Floats{} : gradient;
      return WITH_SIGNS ? with_sign_bits(gradient, tag) : gradient;
    });
    if (top + LANES <= p.height && left + LANES <= p.width) l1_sum += l1;
    else add_l1(j);
  }

  const KernelParams& p;
  const Strip strip;
  const Plane plane;
  const Carried<MASKED, BACKWARD> windows;
  LostBlocks& lost;
  const int top, margin;
  BlockReader x, y, mask, upstream;
  BlockWriter out;
  Lookahead next_x, next_y, next_mask, next_map, next_gradient;
  Floats row_counted, row_weight, dssim_sum = {}, l1_sum = {};
  alignas(CACHE_LINE) Floats moments[RING][MASKED ? 6 : 4][LANES];  // u, d, u², d²; the mask blurred, and as it is
  Floats maps[RING][3][LANES];
};

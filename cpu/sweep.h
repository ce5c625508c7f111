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
#include "blocks.h"

constexpr int round_up(int n, int step) { return (n + step - 1) / step * step; }

constexpr int LAG = round_up(RADIUS, LANES) / LANES;  // blocks that a horizontal blur trails by
constexpr int RING = LAG == 1 ? 4 : 8;                // blocks kept for it: 2 * LAG + 1 or more
constexpr int WINDOW = HALO + LANES;                  // rows that a block's vertical blur reads

// The last WINDOW rows of every block of a strip, contiguous for each block. Every sweep moves all
// the windows LANES vectors on through one array, so rows are neither copied nor wrapped around.
// With PITCH = HALO a block's new rows land on its left neighbour's spent ones, still in cache.
template <int PITCH> struct Windows {
  Floats* first;

  static constexpr int size(int blocks, int sweeps) { return blocks * PITCH + sweeps * LANES + WINDOW; }
  INLINE Floats* at(int block) const { return first - block * PITCH; }

  void take(Floats*& memory, int blocks, int sweeps) {
    first = memory + blocks * PITCH;
    memory += size(blocks, sweeps);
  }
};

// What one plane of a strip carries from sweep to sweep.
struct Plane {
  int image, channel;
  Centre centre;
  float dssim_scale, l1_scale;  // of the gradient
  Windows<WINDOW> inputs[3];    // centred u and d, and the mask
  Windows<HALO> maps[3];

  static constexpr int size(int blocks, int sweeps) {
    return 3 * (Windows<WINDOW>::size(blocks, sweeps) + Windows<HALO>::size(blocks, sweeps));
  }
  void take(Floats*& memory, int blocks, int sweeps) {
    for (auto& windows : inputs) windows.take(memory, blocks, sweeps);
    for (auto& windows : maps) windows.take(memory, blocks, sweeps);
  }
  void advance() {
    for (auto& windows : inputs) windows.first += LANES;
    for (auto& windows : maps) windows.first += LANES;
  }
};

struct Strip {
  int left, blocks;  // its own columns
  bool owns_pixels;  // it holds all the channels
};

struct Totals { double dssim, l1; };

// How far down the pipeline a sweep goes: a strip's first sweeps only fill the windows.
enum Depth { INPUTS, MAPS, GRADIENT };

// The sweep at `top` reads the rows from top + 10, makes the maps of those from top + 5, and
// finishes the gradient (and L1) of those from `top`.
template <bool MASKED, bool BACKWARD> class Sweep {
 public:
  static constexpr int MARGIN = (BACKWARD ? 2 : 1) * LAG;  // blocks read on either side

  Sweep(const Problem& p, const Strip& strip, const Plane& plane, int top)
      : p(p), strip(strip), plane(plane), top(top), margin(map_margin(p.padding)) {
    const auto reader = [&](const Image& image, float outside) {
      return BlockReader(image, plane.image, plane.channel, top + HALO, p.height, p.width, p.padding,
                         outside, p.byte_divisor);
    };
    x = reader(p.x, 0), y = reader(p.y, 0);
    if (MASKED) mask = reader(p.mask, 1);
    const int map_top = top + RADIUS - margin, map_height = p.height - 2 * margin;
    if (p.reduction == MAP && BACKWARD)
      upstream = BlockReader(p.upstream, plane.image, plane.channel, map_top, map_height,
                             p.width - 2 * margin, p.padding, 0, 1);
    if (BACKWARD)
      out = BlockWriter(p.gradient, plane.image, plane.channel, top, p.height, p.width, strip.owns_pixels);
    else if (p.reduction == MAP)
      out = BlockWriter(p.map, plane.image, plane.channel, map_top, map_height, p.width - 2 * margin,
                        strip.owns_pixels);
    for (int i = 0; i < LANES; ++i) {
      row_counted[i] = in_map(top + RADIUS + i, p.height, p.padding);
      row_weight[i] = map_weight(top + RADIUS + i, p.height);
    }
  }

  Totals run(Depth depth) {
    for (int j = 0; j < strip.blocks + 2 * MARGIN; ++j) {
      read_inputs(j);
      if (depth == INPUTS) continue;
      if (owns(j) && top >= 0) add_l1(j);
      blur_inputs(j);
      if (j < 2 * LAG) continue;
      if (is_plain(j - LAG)) make_maps<true>(j - LAG);
      else make_maps<false>(j - LAG);
      if (!BACKWARD || j < 4 * LAG) continue;
      blur_maps(j - 2 * LAG);
      if (depth == GRADIENT) finish_gradient(j - 2 * LAG);
    }
    return {lane_sum(dssim_sum), lane_sum(l1_sum)};
  }

 private:
  INLINE int left_of(int j) const { return strip.left + (j - MARGIN) * LANES; }
  INLINE bool owns(int j) const { return j >= MARGIN && j < MARGIN + strip.blocks; }

  // The weight of a map row or column in the backward blur. Beyond a mirrored edge the maps come
  // out mirrored by themselves, as the inputs are.
  INLINE float map_weight(int i, int n) const {
    return p.padding == REFLECT ? edge_factor(source(i, n, REFLECT), n, REFLECT) : in_map(i, n, p.padding);
  }

  INLINE static bool is_interior(int first, int n, int inset) { return first > inset && first + LANES < n - inset; }

  // Whether every pixel of the block counts, with no weight but the mask's.
  INLINE bool is_plain(int j) const {
    return p.reduction != MAP && is_interior(top + RADIUS, p.height, margin) &&
           is_interior(left_of(j), p.width, margin);
  }

  // Column i of block j in a ring, where i may reach into the neighbouring blocks.
  template <int N>
  INLINE static Floats across(const Floats (&ring)[RING][N][LANES], int j, int which, int i) {
    const int shifted = i + LAG * LANES;
    return ring[(j - LAG + shifted / LANES) & (RING - 1)][which][shifted % LANES];
  }

  INLINE void read_inputs(int j) {
    Floats a[LANES], b[LANES];
    Floats* __restrict u = plane.inputs[0].at(j) + HALO;
    Floats* __restrict d = plane.inputs[1].at(j) + HALO;
    Floats* m = plane.inputs[2].at(j) + HALO;
    x.read(left_of(j), a), y.read(left_of(j), b);
    if (MASKED) mask.read(left_of(j), m);
    const Centre centre = plane.centre;
    UNROLL for (int i = 0; i < LANES; ++i) {
      const Floats sum = a[i] + b[i] - centre.u, difference = a[i] - b[i] - centre.d;
      u[i] = MASKED ? (m[i] == 0.0f ? Floats{} : sum) : sum;
      d[i] = MASKED ? (m[i] == 0.0f ? Floats{} : difference) : difference;
    }
  }

  INLINE void add_l1(int j) {
    const Floats *d = plane.inputs[1].at(j), *m = plane.inputs[2].at(j);
    Floats sum = {};
    UNROLL for (int i = 0; i < LANES; ++i) {
      const Floats size = absolute(d[i] + plane.centre.d);
      if (top + i < p.height) sum += MASKED ? m[i] * size : size;
    }
    l1_sum += lane_numbers() < p.width - left_of(j) ? sum : Floats{};
  }

  template <class Row> INLINE static void blur_and_turn(Row row, Floats* to) {
    Floats rows[WINDOW];
    UNROLL for (int i = 0; i < WINDOW; ++i) rows[i] = row(i);
    transpose([&](int i) INLINED { return blur([&](int k) INLINED { return rows[i + k]; }); }, to);
  }

  INLINE void blur_inputs(int j) {
    const Floats* m = plane.inputs[2].at(j);
    auto& to = moments[j & (RING - 1)];
    for (int which = 0; which < 2; ++which) {
      const Floats* f = plane.inputs[which].at(j);
      const auto weighted = [&](int i) INLINED { return MASKED ? m[i] * f[i] : f[i]; };
      blur_and_turn(weighted, to[which]);
      blur_and_turn([&](int i) INLINED { return weighted(i) * f[i]; }, to[2 + which]);
    }
    if constexpr (MASKED) {
      blur_and_turn([&](int i) INLINED { return m[i]; }, to[4]);
      transpose([&](int i) INLINED { return m[RADIUS + i]; }, to[5]);
    }
  }

  template <bool PLAIN> INLINE void make_maps(int j) {
    Floats blurred[5][LANES], values[LANES], upstream_weights[LANES];
    for (int which = 0; which < 4 + MASKED; ++which)
      UNROLL for (int i = 0; i < LANES; ++i)
        blurred[which][i] = blur([&](int k) INLINED { return across(moments, j, which, i + k - RADIUS); });

    const int left = left_of(j);
    const bool is_map = !PLAIN && p.reduction == MAP;
    if (is_map && BACKWARD) {
      upstream.read(left - margin, values);
      transpose([&](int i) INLINED { return values[i]; }, upstream_weights);
    }
    auto& to = maps[j & (RING - 1)];
    const Centre centre = plane.centre;
    const float luminance = p.luminance, c1 = p.c1, c2 = p.c2, eps = PLAIN ? 0 : p.eps;
    Ratios<Floats> ratios[LANES];
    Floats* norms = blurred[4];
    for (int i = 0; MASKED && i < LANES; ++i) norms[i] = per_coverage(norms[i]);
    for (int i = 0; i < LANES; ++i) {
      const auto mean = [&](int which) INLINED { return MASKED ? blurred[which][i] * norms[i] : blurred[which][i]; };
      ratios[i] = ratios_at<Floats>({mean(0), mean(1), mean(2), mean(3)}, centre, luminance, c1, c2);
    }
    Floats sum = {};
    for (int i = 0; i < LANES; ++i) {
      Floats weight = splat(1);
      if constexpr (MASKED) weight = moments[j & (RING - 1)][5][i];
      if (MASKED && is_map) weight = weight > 0.0f ? splat(1) : weight;
      const Dssim<Floats> s = dssim_at(ratios[i], centre, eps);
      Floats value = MASKED ? (weight == 0.0f ? Floats{} : weight * s.value) : s.value;
      if (!PLAIN) {
        values[i] = p.offset + p.dssim_weight * value;
        value *= row_counted * (float)in_map(left + i, p.width, p.padding);
        weight *= row_weight * map_weight(left + i, p.width);
        if (is_map && BACKWARD) weight *= upstream_weights[i];
      }
      sum += value;
      if (MASKED) weight *= norms[i];
      if (BACKWARD) to[0][i] = weight * s.M, to[1][i] = weight * s.U, to[2][i] = weight * s.D;
    }
    if (!owns(j)) return;
    dssim_sum += sum;
    if (is_map && !BACKWARD) {
      transpose([&](int i) INLINED { return values[i]; }, blurred[0]);
      out.write(left - margin, blurred[0]);
    }
  }

  INLINE void blur_maps(int j) {
    for (int which = 0; which < 3; ++which)
      transpose([&](int i) INLINED { return blur([&](int k) INLINED { return across(maps, j, which, i + k - RADIUS); }); },
                plane.maps[which].at(j) + HALO);
  }

  INLINE void finish_gradient(int j) {
    Floats blurred[3][LANES];
    for (int which = 0; which < 3; ++which) {
      const Floats* rows = plane.maps[which].at(j);
      UNROLL for (int i = 0; i < LANES; ++i) blurred[which][i] = blur([&](int k) INLINED { return rows[i + k]; });
    }
    const int left = left_of(j);
    if (p.padding == REFLECT && !(is_interior(top, p.height, 0) && is_interior(left, p.width, 0))) {
      Floats columns;
      for (int i = 0; i < LANES; ++i) columns[i] = edge_factor(left + i, p.width, REFLECT);
      for (auto& map : blurred)
        for (int i = 0; i < LANES; ++i) map[i] /= columns * edge_factor(top + i, p.height, REFLECT);
    }
    const Floats *u = plane.inputs[0].at(j), *d = plane.inputs[1].at(j), *m = plane.inputs[2].at(j);
    Floats gradient[LANES];
    UNROLL for (int i = 0; i < LANES; ++i) {
      const Floats sum = plane.dssim_scale * (blurred[0][i] + u[i] * blurred[1][i] + d[i] * blurred[2][i]) +
                         times_sign(plane.l1_scale, d[i] + plane.centre.d);
      gradient[i] = MASKED ? (m[i] == 0.0f ? Floats{} : m[i] * sum) : sum;
    }
    out.write(left, gradient);
  }

  const Problem& p;
  const Strip strip;
  const Plane plane;
  const int top, margin;
  BlockReader x, y, mask, upstream;
  BlockWriter out;
  Floats row_counted, row_weight, dssim_sum = {}, l1_sum = {};
  Floats moments[RING][MASKED ? 6 : 4][LANES];  // u, d, u², d²; the mask blurred, and as it is
  Floats maps[RING][3][LANES];
};

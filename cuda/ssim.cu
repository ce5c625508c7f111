// Fused D-SSIM + L1: ssim_forward, ssim_finish and ssim_backward. No system headers, so that
// NVRTC compiles it alone. splat_ssim/backends/cuda/variant.py defines
//   X_FORMAT, Y_FORMAT       the images' formats
//   MASKED                   whether there is a mask
//   GROUP                    channels per block: 1 for planar memory, 3 for channels-last
//   THREADS, TILE_W, TILE_H  the block and its tile
//
// A block walks down its tile four rows at a time. Each thread owns one column of one channel and
// blurs it vertically in registers, straight from global memory, while the next rows are on their
// way. Only the vertical blurs pass through shared memory, on their way to the horizontal ones.
#include "formats.h"
#include "ssim_math.h"

constexpr int ROWS = 4;  // rows per step; one float4 holds them, or a row's four moments
constexpr int RUN = 4;   // neighbouring pixels that one thread finishes in the forward pass
constexpr int LEAD = 8;  // the left halo rounded up, so that warps start on a 32-byte sector
constexpr int COLUMNS = THREADS / GROUP;
constexpr int RUNS = TILE_W / RUN * ROWS;  // per channel and step
constexpr int FINISH_THREADS = 256;
constexpr int MIN_BLOCKS = (512 + THREADS - 1) / THREADS;  // caps registers: 16 warps stay resident
static_assert(LEAD + TILE_W + RADIUS <= COLUMNS && TILE_W % 8 == 0 && TILE_H % ROWS == 0, "tile");

// Both pitches spread each eight lanes' float4 accesses over all the banks.
constexpr int ROW_PITCH = THREADS + 1;
constexpr int CHANNEL_PITCH = (COLUMNS + 4) / 8 * 8 + 3;

struct ForwardShared {
  float4 moments[ROWS][ROW_PITCH];
#if MASKED
  float coverage[ROWS][ROW_PITCH], weight[ROWS][ROW_PITCH];
#endif
  float sums[MASKED ? 4 : 2][THREADS];
  Centre centre[GROUP];
};
struct FinishShared { Sums warps[FINISH_THREADS / 32]; };
struct BackwardShared { float4 maps[3][GROUP * CHANNEL_PITCH]; };

__shared__ ForwardShared forward_shared;
__shared__ FinishShared finish_shared;
__shared__ BackwardShared backward_shared;

// Problem::saved holds the maps M, U and D as [B*C, 3, H, pitch], then each plane's Centre, then
// each group's Scales. Problem::partials holds a float4 of Sums for each plane and tile.
struct Scales { float dssim, l1; };

INLINE int saved_pitch(const Problem& p) { return (p.width + 7) / 8 * 8; }
INLINE i64 saved_size(const Problem& p) { return (i64)p.height * saved_pitch(p); }
INLINE float* saved_maps(const Problem& p, i64 plane) { return p.saved + 3 * plane * saved_size(p); }
INLINE Centre* saved_centres(const Problem& p) { return (Centre*)saved_maps(p, p.planes()); }
INLINE Scales* saved_scales(const Problem& p) { return (Scales*)(saved_centres(p) + p.planes()); }

INLINE unsigned tiles_across(const Problem& p) { return (p.width + TILE_W - 1) / TILE_W; }
INLINE unsigned tiles_per_plane(const Problem& p) {
  return tiles_across(p) * ((p.height + TILE_H - 1) / TILE_H);
}

// The grid has one dimension, since y and z stop at 65,535.
struct Tile {
  int image, channel, index, left, top, bottom;

  INLINE explicit Tile(const Problem& p) {
    const unsigned stack = blockIdx.x / tiles_per_plane(p);
    const unsigned stacks_per_image = (p.channels + GROUP - 1) / GROUP;
    image = stack / stacks_per_image;
    channel = stack % stacks_per_image * GROUP;
    index = blockIdx.x % tiles_per_plane(p);
    left = index % tiles_across(p) * TILE_W;
    top = index / tiles_across(p) * TILE_H;
    bottom = top + TILE_H < p.height ? top + TILE_H : p.height;
  }
  INLINE i64 plane(const Problem& p, int c) const { return (i64)image * p.channels + c; }

  // The image column that slot `slot` of a row of COLUMNS shows; -1 if none is needed.
  INLINE int source_column(const Problem& p, int slot) const {
    const int x = left - LEAD + slot;
    const bool needed = x >= left - RADIUS && x < left + TILE_W + RADIUS && x < p.width + RADIUS;
    return needed ? source(x, p.width, p.padding) : -1;
  }
};

INLINE void add_scaled(float4& sum, float k, const float4& v) {
  sum.x += k * v.x, sum.y += k * v.y, sum.z += k * v.z, sum.w += k * v.w;
}

INLINE float part(const float4& v, int i) { return i == 0 ? v.x : i == 1 ? v.y : i == 2 ? v.z : v.w; }

template <class T> INLINE T warp_sum(T v) {
#pragma unroll
  for (int step = 16; step > 0; step /= 2) v += __shfl_down_sync(0xffffffffu, v, step);
  return v;
}

// A pixel as stored. Decoding waits until it is used, so that the load stays in flight meanwhile.
struct Stored { unsigned x, y, mask; };
struct Sample { float u, d, weight; };  // centred; all 0 where the mask hides it

// One column of x, y and the mask. Column or row -1 is the zero padding, which is visible.
struct Column {
  i64 x, y, mask;
  bool inside;

  INLINE Column(const Problem& p, int b, int c, int column)
      : x(p.x.at(b, c, 0, column)), y(p.y.at(b, c, 0, column)),
        mask(p.mask.at(b, 0, 0, column)), inside(column >= 0 && c < p.channels) {}

  INLINE Stored fetch(const Problem& p, int row) const {
    const bool bytes = p.mask.format == BOOL;
    Stored s = {0, 0, bytes ? 1u : encode<FLOAT32>(1)};
    if (inside && row >= 0) {
      s.x = raw_pixel<X_FORMAT>(p.x, x + row * p.x.row);
      s.y = raw_pixel<Y_FORMAT>(p.y, y + row * p.y.row);
      const i64 at = mask + row * p.mask.row;
      if (MASKED) s.mask = bytes ? raw_pixel<BOOL>(p.mask, at) : raw_pixel<FLOAT32>(p.mask, at);
    }
    return s;
  }
};

INLINE Sample decode_sample(const Problem& p, Stored s, Centre centre) {
  const float x = decode<X_FORMAT, float>(s.x, 255 / p.data_range);
  const float y = decode<Y_FORMAT, float>(s.y, 255 / p.data_range);
  const float weight = !MASKED ? 1 : p.mask.format == BOOL ? s.mask : same_bits<float>(s.mask);
  if (weight == 0) return {0, 0, 0};
  return {x + y - centre.u, x - y - centre.d, weight};
}

INLINE Centre plane_centre(const Problem& p, int b, int c) {
  return find_centre(p, [&](int row, int column, float& x, float& y) {
    x = pixel_as<X_FORMAT>(p.x, p.x.at(b, c, row, column), 255 / p.data_range);
    y = pixel_as<Y_FORMAT>(p.y, p.y.at(b, c, row, column), 255 / p.data_range);
    return !MASKED || mask_weight(p.mask, p.mask.at(b, 0, row, column)) != 0;
  });
}

// Finishes the RUN pixels from (y, x) of channel c, whose vertical blurs start at slot `first` of
// shared row `row`: horizontal blur, D-SSIM, and the maps that were asked for.
INLINE void finish_run(const Problem& p, const Tile& tile, int c, int y, int x, int row, int first,
                       float& dssim_sum, float& weight_sum) {
  const ForwardShared& shared = forward_shared;
  float4 blurred[RUN] = {};
  float coverage[RUN] = {};
#pragma unroll
  for (int k = 0; k < RUN + HALO; ++k) {
    const float4 v = shared.moments[row][first + k * GROUP];
#if MASKED
    const float n = shared.coverage[row][first + k * GROUP];
#else
    const float n = 0;
#endif
#pragma unroll
    for (int i = 0; i < RUN; ++i)
      if (k >= i && k <= i + HALO) add_scaled(blurred[i], tap(k - i), v), coverage[i] += tap(k - i) * n;
  }

  const Centre centre = shared.centre[c - tile.channel];
  float M[RUN], U[RUN], D[RUN];
#pragma unroll
  for (int i = 0; i < RUN; ++i) {
    const bool counted = in_map(y, p.height, p.padding) && in_map(x + i, p.width, p.padding);
    float weight = counted;
#if MASKED
    weight *= shared.weight[row][first + (i + RADIUS) * GROUP];
    if (p.reduction == MAP && weight > 0) weight = 1;
#endif
    const float norm = MASKED ? per_coverage(coverage[i]) : 1;
    const float4& b = blurred[i];
    const Dssim<float> s = dssim_at<float>({b.x * norm, b.y * norm, b.z * norm, b.w * norm}, centre,
                                           p.luminance, p.c1, p.c2, p.eps);
    const float value = weight == 0 ? 0 : weight * s.value;
    dssim_sum += value, weight_sum += weight;
    if (p.reduction == MAP && counted) {
      const int margin = map_margin(p.padding);
      static_cast<float*>(p.map.data)[p.map.at(tile.image, c, y - margin, x + i - margin)] =
          p.offset + p.dssim_weight * value;
    }
    weight *= norm * edge_factor(y, p.height, p.padding) * edge_factor(x + i, p.width, p.padding);
    M[i] = weight * s.M, U[i] = weight * s.U, D[i] = weight * s.D;
  }
  if (p.saved) {
    float* to = saved_maps(p, tile.plane(p, c)) + (i64)y * saved_pitch(p) + x;
    *(float4*)to = make_float4(M[0], M[1], M[2], M[3]);
    *(float4*)(to + saved_size(p)) = make_float4(U[0], U[1], U[2], U[3]);
    *(float4*)(to + 2 * saved_size(p)) = make_float4(D[0], D[1], D[2], D[3]);
  }
}

// Warp c adds up channel c's threads, in a fixed order, and writes the tile's partial sums.
INLINE void write_partials(const Problem& p, const Tile& tile) {
  const ForwardShared& shared = forward_shared;
  const int c = threadIdx.x / 32, lane = threadIdx.x % 32;
  if (c >= GROUP || tile.channel + c >= p.channels) return;
  float dssim = 0, l1 = 0, map_weight = 0, image_weight = 0;
  for (int i = lane; i < RUNS; i += 32) {
    dssim += shared.sums[0][c * RUNS + i], l1 += shared.sums[1][(LEAD + i) * GROUP + c];
#if MASKED
    map_weight += shared.sums[2][c * RUNS + i], image_weight += shared.sums[3][(LEAD + i) * GROUP + c];
#endif
  }
  dssim = warp_sum(dssim), l1 = warp_sum(l1);
  if (MASKED) map_weight = warp_sum(map_weight), image_weight = warp_sum(image_weight);
  if (lane == 0)
    ((float4*)p.partials)[tile.plane(p, tile.channel + c) * tiles_per_plane(p) + tile.index] =
        make_float4(dssim, map_weight, l1, image_weight);
}

// Sums D-SSIM and L1 over a tile and saves its three gradient maps.
extern "C" __global__ void __launch_bounds__(THREADS, MIN_BLOCKS) ssim_forward(const Problem p) {
  ForwardShared& shared = forward_shared;
  const Tile tile(p);
  const int t = threadIdx.x;
  // Vertical work follows the images' memory order: consecutive threads, consecutive elements.
  const Column column(p, tile.image, tile.channel + t % GROUP, tile.source_column(p, t / GROUP));
  const bool owns_column = tile.left - LEAD + t / GROUP < p.width;
  // Horizontal work follows the saved maps': eight neighbouring runs in each of four rows a warp.
  const int run_row = t % ROWS, run_left = t % RUNS / ROWS * RUN, run_channel = t / RUNS;
  const bool has_run = run_channel < GROUP && tile.channel + run_channel < p.channels &&
                       tile.left + run_left < p.width;

  Stored stored[HALO + ROWS];
#pragma unroll
  for (int i = 0; i < HALO + ROWS; ++i)
    stored[i] = column.fetch(p, source(tile.top - RADIUS + i, p.height, p.padding));
  if (t < GROUP) {
    const bool exists = tile.channel + t < p.channels;
    const Centre centre = exists ? plane_centre(p, tile.image, tile.channel + t) : Centre{0, 0};
    shared.centre[t] = centre;
    if (exists && p.saved && tile.index == 0) saved_centres(p)[tile.plane(p, tile.channel + t)] = centre;
  }
  __syncthreads();  // the centres are known

  const Centre centre = shared.centre[t % GROUP];
  Sample window[HALO + ROWS];
#pragma unroll
  for (int i = 0; i < HALO; ++i) window[i] = decode_sample(p, stored[i], centre);

  float dssim = 0, map_weight = 0, l1 = 0, image_weight = 0;
#pragma unroll 1
  for (int y = tile.top; y < tile.bottom; y += ROWS) {
#pragma unroll
    for (int i = HALO; i < HALO + ROWS; ++i) {
      window[i] = decode_sample(p, stored[i], centre);
      if (y + ROWS < tile.bottom)
        stored[i] = column.fetch(p, source(y + ROWS - RADIUS + i, p.height, p.padding));
    }
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
      const Sample* w = window + r;
      shared.moments[r][t] = make_float4(blur([&](int k) { return w[k].weight * w[k].u; }),
                                         blur([&](int k) { return w[k].weight * w[k].d; }),
                                         blur([&](int k) { return w[k].weight * w[k].u * w[k].u; }),
                                         blur([&](int k) { return w[k].weight * w[k].d * w[k].d; }));
#if MASKED
      shared.coverage[r][t] = blur([&](int k) { return w[k].weight; });
      shared.weight[r][t] = w[RADIUS].weight;
#endif
      if (owns_column && y + r < p.height)
        l1 += w[RADIUS].weight * fabsf(w[RADIUS].d + centre.d), image_weight += w[RADIUS].weight;
    }
#pragma unroll
    for (int i = 0; i < HALO; ++i) window[i] = window[i + ROWS];
    __syncthreads();  // the moments are written

    if (has_run && y + run_row < p.height)
      finish_run(p, tile, tile.channel + run_channel, y + run_row, tile.left + run_left, run_row,
                 (LEAD - RADIUS + run_left) * GROUP + run_channel, dssim, map_weight);
    __syncthreads();  // the moments are read
  }

  if (p.reduction == MAP) return;
  shared.sums[0][t] = dssim, shared.sums[1][t] = l1;
#if MASKED
  shared.sums[2][t] = map_weight, shared.sums[3][t] = image_weight;
#endif
  __syncthreads();  // the sums are written
  write_partials(p, tile);
}

// One block per group: adds its tiles' sums in float64, in a fixed order.
extern "C" __global__ void __launch_bounds__(FINISH_THREADS) ssim_finish(const Problem p) {
  const i64 count = p.planes_per_group() * tiles_per_plane(p);
  const float4* partials = (const float4*)p.partials + blockIdx.x * count;
  Sums sums = {0, 0, 0, 0};
  for (i64 i = threadIdx.x; i < count; i += FINISH_THREADS) {
    const float4 v = partials[i];
    sums.dssim += v.x, sums.map_weight += v.y, sums.l1 += v.z, sums.image_weight += v.w;
  }
  sums.dssim = warp_sum(sums.dssim), sums.l1 = warp_sum(sums.l1);
  if (MASKED) sums.map_weight = warp_sum(sums.map_weight), sums.image_weight = warp_sum(sums.image_weight);
  if (threadIdx.x % 32 == 0) finish_shared.warps[threadIdx.x / 32] = sums;
  __syncthreads();  // the warps' sums are written
  if (threadIdx.x != 0) return;

  for (int i = 1; i < FINISH_THREADS / 32; ++i) {
    const Sums& warp = finish_shared.warps[i];
    sums.dssim += warp.dssim, sums.l1 += warp.l1;
    sums.map_weight += warp.map_weight, sums.image_weight += warp.image_weight;
  }
  if (!MASKED) {
    const int border = 2 * map_margin(p.padding);
    sums.map_weight = (double)p.planes_per_group() * (p.height - border) * (p.width - border);
    sums.image_weight = (double)p.planes_per_group() * p.height * p.width;
  }
  write_results(p, blockIdx.x, sums);
  if (p.saved)
    saved_scales(p)[blockIdx.x] = {(float)(p.dssim_weight * per_weight(sums.map_weight)),
                                   (float)(p.l1_weight * per_weight(sums.image_weight))};
}

#if X_FORMAT != 3  // bytes have no gradient

// One column of the saved maps, with the upstream weight of each pixel when the value is a map.
struct MapColumn {
  struct Entry { float map[3], weight; };
  const float* maps;
  i64 upstream;
  bool inside;

  INLINE MapColumn(const Problem& p, const Tile& tile, int c, int column)
      : inside(in_map(column, p.width, p.padding) && c < GROUP && tile.channel + c < p.channels) {
    const int margin = map_margin(p.padding);
    maps = inside ? saved_maps(p, tile.plane(p, tile.channel + c)) + column : nullptr;
    upstream = p.upstream.at(tile.image, tile.channel + c, -margin, column - margin);
  }

  INLINE Entry fetch(const Problem& p, int y) const {
    const int row = source(y, p.height, p.padding);
    Entry entry = {{0, 0, 0}, 1};
    if (inside && in_map(row, p.height, p.padding)) {
#pragma unroll
      for (int m = 0; m < 3; ++m) entry.map[m] = maps[m * saved_size(p) + (i64)row * saved_pitch(p)];
      if (p.reduction == MAP) entry.weight = pixel_as<FLOAT32>(p.upstream, upstream + row * p.upstream.row, 1);
    }
    return entry;
  }
};

// gradient = upstream * m * (dssim scale * (K*M + u K*U + d K*D) + l1 scale * sign(d))
extern "C" __global__ void __launch_bounds__(THREADS, MIN_BLOCKS) ssim_backward(const Problem p) {
  BackwardShared& shared = backward_shared;
  const Tile tile(p);
  const int t = threadIdx.x;
  // Vertical work follows the saved maps' memory order, and horizontal work the images'.
  const MapColumn maps(p, tile, t / COLUMNS, tile.source_column(p, t % COLUMNS));
  const int slot = t / COLUMNS * CHANNEL_PITCH + t % COLUMNS;
  const int x = tile.left + t / GROUP, c = tile.channel + t % GROUP;
  const int first = t % GROUP * CHANNEL_PITCH + LEAD - RADIUS + t / GROUP;
  const Column column(p, tile.image, c, t / GROUP < TILE_W && x < p.width ? x : -1);

  MapColumn::Entry next[ROWS];
  float window[3][HALO + ROWS];
#pragma unroll
  for (int i = 0; i < HALO; ++i) {
    const MapColumn::Entry entry = maps.fetch(p, tile.top - RADIUS + i);
#pragma unroll
    for (int m = 0; m < 3; ++m) window[m][i] = entry.weight * entry.map[m];
  }
#pragma unroll
  for (int r = 0; r < ROWS; ++r) next[r] = maps.fetch(p, tile.top + RADIUS + r);

  Centre centre = {0, 0};
  Scales scales = {p.dssim_weight, 0};
  if (column.inside) {
    centre = saved_centres(p)[tile.plane(p, c)];
    if (p.reduction != MAP) {
      const i64 group = p.reduction == MEAN ? 0 : p.reduction == PER_IMAGE ? tile.image : tile.plane(p, c);
      const float upstream = pixel_as<FLOAT32>(p.upstream, p.upstream.at(tile.image, c, 0, 0), 1);
      scales = saved_scales(p)[group];
      scales.dssim *= upstream, scales.l1 *= upstream;
    }
    scales.dssim /= edge_factor(x, p.width, p.padding);
  }

#pragma unroll 1
  for (int y = tile.top; y < tile.bottom; y += ROWS) {
    Stored stored[ROWS];
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
#pragma unroll
      for (int m = 0; m < 3; ++m) window[m][HALO + r] = next[r].weight * next[r].map[m];
      stored[r] = column.fetch(p, y + r < p.height ? y + r : -1);
      if (y + ROWS < tile.bottom) next[r] = maps.fetch(p, y + ROWS + RADIUS + r);
    }
#pragma unroll
    for (int m = 0; m < 3; ++m) {
      const float* w = window[m];
      if (t < GROUP * COLUMNS)
        shared.maps[m][slot] = make_float4(blur([&](int k) { return w[k]; }), blur([&](int k) { return w[k + 1]; }),
                                           blur([&](int k) { return w[k + 2]; }), blur([&](int k) { return w[k + 3]; }));
#pragma unroll
      for (int i = 0; i < HALO; ++i) window[m][i] = window[m][i + ROWS];
    }
    __syncthreads();  // the maps are written

    if (column.inside) {
      float4 blurred[3] = {};
#pragma unroll
      for (int m = 0; m < 3; ++m)
#pragma unroll
        for (int k = 0; k <= HALO; ++k) {
          const float4 v = shared.maps[m][first + k];
          add_scaled(blurred[m], tap(k), v);
        }
#pragma unroll
      for (int r = 0; r < ROWS; ++r) {
        if (y + r >= p.height) break;
        const Sample s = decode_sample(p, stored[r], centre);
        const float dssim = part(blurred[0], r) + s.u * part(blurred[1], r) + s.d * part(blurred[2], r);
        const float sum = scales.dssim / edge_factor(y + r, p.height, p.padding) * dssim +
                          scales.l1 * sign(s.d + centre.d);
        static_cast<Storage<X_FORMAT>::type*>(p.gradient.data)[p.gradient.at(tile.image, c, y + r, x)] =
            encode<X_FORMAT>(s.weight == 0 ? 0 : s.weight * sum);
      }
    }
    __syncthreads();  // the maps are read
  }
}

#endif

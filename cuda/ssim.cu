// Fused D-SSIM + L1: ssim_forward, ssim_finish and ssim_backward. No system headers, so that
// NVRTC compiles it alone. splat_ssim/backends/cuda/variant.py defines
//   X_FORMAT, Y_FORMAT       the images' formats
//   MASKED                   whether there is a mask
//   IS_MAP                   whether the value is a map, and so its upstream gradient too
//   GROUP                    channels per block: 1 for planar memory, 3 for channels-last
//   THREADS, TILE_W, TILE_H  the block and its tile
//
// A block walks down its tile four rows at a time. Each thread owns one column of one channel and
// blurs it vertically in registers, straight from global memory, while the next rows are on their
// way. Only the vertical blurs pass through shared memory, on their way to the horizontal ones.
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

// Problem::saved holds the maps M, U and D as [B*C, H, chunks, 3, CHUNK], so that one address
// reaches all three; then each plane's Centre; then each group's Scales.
// Problem::partials holds a float4 of Sums for each plane and tile.
constexpr int CHUNK = 32;
struct Scales { float dssim, l1; };

INLINE int saved_pitch(const Problem& p) { return (p.width + CHUNK - 1) / CHUNK * 3 * CHUNK; }
INLINE float* saved_maps(const Problem& p, i64 plane) { return p.saved + plane * p.height * saved_pitch(p); }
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

// Four neighbouring blurs of fourteen inputs, each of which is used once and then forgotten.
struct FourBlurs {
  float4 moments[4] = {};
  float coverage[4] = {};

  INLINE void add(int k, const float4& v, float weight) {
#pragma unroll
    for (int i = 0; i < 4; ++i)
      if (k >= i && k <= i + HALO) add_scaled(moments[i], tap(k - i), v), coverage[i] += tap(k - i) * weight;
  }
};

INLINE float sign(float v) { return v > 0 ? 1 : v < 0 ? -1 : v; }

INLINE float part(const float4& v, int i) { return i == 0 ? v.x : i == 1 ? v.y : i == 2 ? v.z : v.w; }

// Hides a value's origin from the optimiser, which would otherwise hoist all that derives from it
// out of the row loop, and spill registers to hold addresses that are cheap to work out again.
INLINE int afresh(int v) {
  asm volatile("" : "+r"(v));
  return v;
}

template <class T> INLINE T warp_sum(T v) {
#pragma unroll
  for (int step = 16; step > 0; step /= 2) v += __shfl_down_sync(0xffffffffu, v, step);
  return v;
}

// A pixel as stored. Decoding waits until it is used, so that the load stays in flight meanwhile.
struct Stored { unsigned x, y, mask; };
struct Sample { float u, d, weight; };  // centred; all 0 where the mask hides it

// A column of one image. With a 32-bit step in bytes, a row's address is one wide multiply-add.
struct Line {
  char* top;
  int step;

  INLINE Line(void* top, int step) : top((char*)top), step(step) {}
  INLINE Line(const Image& image, int bytes, int b, int c, int row, int column)
      : Line((char*)image.data + bytes * image.at(b, c, row, column), bytes * image.row) {}
  template <class T> INLINE T& at(int row, int after = 0) const { return ((T*)(top + (i64)row * step))[after]; }
};

INLINE Line saved_column(const Problem& p, i64 plane, unsigned x) {
  return Line(saved_maps(p, plane) + x / CHUNK * 3 * CHUNK + x % CHUNK, sizeof(float) * saved_pitch(p));
}

// source() for the rows of one column, without a branch: every load goes through this.
struct Rows {
  int above, below, first;  // twice the mirrors' positions, far away if there are none
  unsigned count;           // 0 for a column outside the image

  INLINE Rows(const Problem& p, bool inside, int margin)
      : above(p.padding == REFLECT ? 0 : -4 * HALO), below(2 * (p.height + (p.padding == REFLECT ? -1 : 2 * HALO))),
        first(margin), count(inside ? p.height - 2 * margin : 0) {}

  INLINE int source(int y) const {
    const int row = y > above - y ? y : above - y;
    return row < below - y ? row : below - y;
  }
  INLINE bool has(int row) const { return (unsigned)(row - first) < count; }
};

typedef Storage<X_FORMAT>::type X;
typedef Storage<Y_FORMAT>::type Y;

// One column of x, y and the mask; -1 is the zero padding, which is visible.
struct Column {
  Line x, y, mask;
  Rows rows;

  INLINE Column(const Problem& p, int b, int c, int column)
      : x(p.x, sizeof(X), b, c, 0, column), y(p.y, sizeof(Y), b, c, 0, column),
        mask(p.mask, p.mask.format == BOOL ? 1 : 4, b, 0, 0, column), rows(p, column >= 0 && c < p.channels, 0) {}

  INLINE Stored fetch(const Problem& p, int row) const {
    const bool exists = rows.has(row), bytes = p.mask.format == BOOL;
    Stored s = {0, 0, bytes ? 1u : encode<FLOAT32>(1)};
    if (exists) s.x = x.at<X>(row), s.y = y.at<Y>(row);
    if (MASKED && exists && bytes) s.mask = mask.at<unsigned char>(row);
    if (MASKED && exists && !bytes) s.mask = mask.at<unsigned>(row);
    return s;
  }
};

INLINE Sample decode_sample(const Problem& p, Stored s, Centre centre) {
  const float x = decode<X_FORMAT, float>(s.x, p.byte_divisor);
  const float y = decode<Y_FORMAT, float>(s.y, p.byte_divisor);
  const float weight = !MASKED ? 1 : p.mask.format == BOOL ? decode<BOOL, float>(s.mask, 1) : same_bits<float>(s.mask);
  if (weight == 0) return {0, 0, 0};
  return {x + y - centre.u, x - y - centre.d, weight};
}

INLINE Centre plane_centre(const Problem& p, int b, int c) {
  return find_centre(p, [&](int row, int column, float& x, float& y) {
    x = pixel_as<X_FORMAT>(p.x, p.x.at(b, c, row, column), p.byte_divisor);
    y = pixel_as<Y_FORMAT>(p.y, p.y.at(b, c, row, column), p.byte_divisor);
    return !MASKED || mask_weight(p.mask, p.mask.at(b, 0, row, column)) != 0;
  });
}

// Finishes the RUN pixels from (y, x) of channel c, whose vertical blurs start at slot `first` of
// shared row `row`: horizontal blur, D-SSIM, and the maps that were asked for.
INLINE void finish_run(const Problem& p, const Tile& tile, int c, int y, int x, int row, int first,
                       float& dssim_sum, float& weight_sum) {
  const ForwardShared& shared = forward_shared;
  FourBlurs blurs;
#pragma unroll
  for (int k = 0; k < RUN + HALO; ++k) {
    const float4 v = shared.moments[row][first + k * GROUP];
#if MASKED
    blurs.add(k, v, shared.coverage[row][first + k * GROUP]);
#else
    blurs.add(k, v, 1);
#endif
  }

  const Centre centre = shared.centre[c - tile.channel];
  float M[RUN], U[RUN], D[RUN];
#pragma unroll
  for (int i = 0; i < RUN; ++i) {
    const bool counted = in_map(y, p.height, p.padding) && in_map(x + i, p.width, p.padding);
    float weight = counted;
#if MASKED
    weight *= shared.weight[row][first + (i + RADIUS) * GROUP];
    if (IS_MAP && weight > 0) weight = 1;
#endif
    const float norm = MASKED ? per_coverage(blurs.coverage[i]) : 1;
    const float4& b = blurs.moments[i];
    const Moments<float> means = {b.x * norm, b.y * norm, b.z * norm, b.w * norm};
    const Dssim<float> s = dssim_at(ratios_at(means, centre, p.luminance, p.c1, p.c2), centre, IS_MAP ? p.eps : 0);
    const float value = weight == 0 ? 0 : weight * s.value;
    dssim_sum += value, weight_sum += weight;
    if (IS_MAP && counted) {
      const int margin = map_margin(p.padding);
      static_cast<float*>(p.map.data)[p.map.at(tile.image, c, y - margin, x + i - margin)] =
          p.offset + p.dssim_weight * value;
    }
    weight *= norm * edge_factor(y, p.height, p.padding) * edge_factor(x + i, p.width, p.padding);
    M[i] = weight * s.M, U[i] = weight * s.U, D[i] = weight * s.D;
  }
  if (X_FORMAT != UINT8 && p.saved) {  // bytes have no gradient, and can use the registers
    const Line to = saved_column(p, tile.plane(p, c), x);
    to.at<float4>(y) = make_float4(M[0], M[1], M[2], M[3]);
    to.at<float4>(y, CHUNK / 4) = make_float4(U[0], U[1], U[2], U[3]);
    to.at<float4>(y, 2 * CHUNK / 4) = make_float4(D[0], D[1], D[2], D[3]);
  }
}

// `term` is 0 for D-SSIM and 1 for L1.
INLINE void add_to_sums(int term, float value, float weight) {
  if (IS_MAP) return;
  forward_shared.sums[term][threadIdx.x] += value;
  if (MASKED) forward_shared.sums[2 * MASKED + term][threadIdx.x] += weight;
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

  Stored stored[HALO + ROWS];
  const auto fetch_rows = [&](int y, int first) {
#pragma unroll
    for (int i = first; i < HALO + ROWS; ++i) stored[i] = column.fetch(p, column.rows.source(y - RADIUS + i));
  };
  // All fourteen first rows are in flight while the centres are found. With a mask that would
  // spill registers, so the row loop starts early and fills the window four rows at a time.
  const int first_step = MASKED ? tile.top - 3 * ROWS : tile.top;
  fetch_rows(first_step, MASKED ? HALO : 0);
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
  for (int i = 0; i < HALO; ++i) window[i] = MASKED ? Sample{} : decode_sample(p, stored[i], centre);

  const auto advance = [&](int y) {
#pragma unroll
    for (int i = 0; i < HALO; ++i) window[i] = window[i + ROWS];
    if (y + ROWS < tile.bottom) fetch_rows(y + ROWS, HALO);
  };

  // The running sums stay in shared memory: with a mask, the window takes the last registers.
  for (auto& sums : shared.sums) sums[t] = 0;
#pragma unroll 1
  for (int y = first_step; y < tile.bottom; y += ROWS) {
    float dssim = 0, map_weight = 0, l1 = 0, image_weight = 0;
#pragma unroll
    for (int i = HALO; i < HALO + ROWS; ++i) window[i] = decode_sample(p, stored[i], centre);
    if (MASKED && y < tile.top) {
      advance(y);
      continue;
    }
    FourBlurs blurs;
#pragma unroll
    for (int k = 0; k < HALO + ROWS; ++k) {
      const Sample& s = window[k];
      const float u = s.weight * s.u, d = s.weight * s.d;
      blurs.add(k, make_float4(u, d, u * s.u, d * s.d), s.weight);
    }
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
      const Sample& s = window[RADIUS + r];
      shared.moments[r][t] = blurs.moments[r];
#if MASKED
      shared.coverage[r][t] = blurs.coverage[r], shared.weight[r][t] = s.weight;
#endif
      if (tile.left - LEAD + afresh(t) / GROUP < p.width && y + r < p.height)
        l1 += s.weight * fabsf(s.d + centre.d), image_weight += s.weight;
    }
    advance(y);
    add_to_sums(1, l1, image_weight);
    __syncthreads();  // the moments are written

    // Horizontal work follows the saved maps': a warp has eight neighbouring runs in each row.
    const unsigned run = afresh(t);
    const int run_row = run % ROWS, run_left = run % RUNS / ROWS * RUN, run_channel = run / RUNS;
    if (run_channel < GROUP && tile.channel + run_channel < p.channels && y + run_row < p.height &&
        tile.left + run_left < p.width)
      finish_run(p, tile, tile.channel + run_channel, y + run_row, tile.left + run_left, run_row,
                 (LEAD - RADIUS + run_left) * GROUP + run_channel, dssim, map_weight);
    add_to_sums(0, dssim, map_weight);
    __syncthreads();  // the moments are read
  }

  if (!IS_MAP) write_partials(p, tile);
}

// One block per group: adds its tiles' sums in float64, in a fixed order.
extern "C" __global__ void __launch_bounds__(FINISH_THREADS) ssim_finish(const Problem p) {
  const i64 count = p.planes_per_group() * tiles_per_plane(p);
  const float4* partials = (const float4*)p.partials + blockIdx.x * count;
  Sums sums = {0, 0, 0, 0};
#pragma unroll 4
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
  Line maps, upstream;
  Rows rows;

  INLINE MapColumn(const Problem& p, const Tile& tile, int c, int column, int margin)
      : maps(saved_column(p, tile.plane(p, c), column < 0 ? 0 : column)),
        upstream(p.upstream, sizeof(float), tile.image, c, -margin, column - margin),
        rows(p, in_map(column, p.width, p.padding) && c < tile.channel + GROUP && c < p.channels, margin) {}

  INLINE Entry fetch(int y) const {
    const int row = rows.source(y);
    Entry entry = {{0, 0, 0}, 1};
#pragma unroll
    for (int m = 0; m < 3; ++m)
      if (rows.has(row)) entry.map[m] = maps.at<float>(row, m * CHUNK);
    if (IS_MAP && rows.has(row)) entry.weight = upstream.at<float>(row);
    return entry;
  }
};

// gradient = upstream * m * (dssim scale * (K*M + u K*U + d K*D) + l1 scale * sign(d))
extern "C" __global__ void __launch_bounds__(THREADS, MIN_BLOCKS) ssim_backward(const Problem p) {
  BackwardShared& shared = backward_shared;
  const Tile tile(p);
  const int t = threadIdx.x;
  // Vertical work follows the saved maps' memory order, and horizontal work the images'.
  const MapColumn maps(p, tile, tile.channel + t / COLUMNS, tile.source_column(p, t % COLUMNS), map_margin(p.padding));
  const int slot = t / COLUMNS * CHANNEL_PITCH + t % COLUMNS;
  const int x = tile.left + t / GROUP, c = tile.channel + t % GROUP;
  const int first = t % GROUP * CHANNEL_PITCH + LEAD - RADIUS + t / GROUP;
  const Column column(p, tile.image, c, t / GROUP < TILE_W && x < p.width ? x : -1);
  const Line gradient(p.gradient, sizeof(X), tile.image, c, 0, x);

  MapColumn::Entry next[ROWS];
  float window[3][HALO + ROWS];
#pragma unroll
  for (int i = 0; i < HALO; ++i) {
    const MapColumn::Entry entry = maps.fetch(tile.top - RADIUS + i);
#pragma unroll
    for (int m = 0; m < 3; ++m) window[m][i] = entry.weight * entry.map[m];
  }
#pragma unroll
  for (int r = 0; r < ROWS; ++r) next[r] = maps.fetch(tile.top + RADIUS + r);

  Centre centre = {0, 0};
  Scales scales = {p.dssim_weight, 0};
  if (column.rows.count) {
    centre = saved_centres(p)[tile.plane(p, c)];
    if (!IS_MAP) {
      const i64 group = p.reduction == MEAN ? 0 : p.reduction == PER_IMAGE ? tile.image : tile.plane(p, c);
      const float upstream = pixel_as<FLOAT32>(p.upstream, p.upstream.at(tile.image, c, 0, 0), 1);
      scales = saved_scales(p)[group];
      scales.dssim *= upstream, scales.l1 *= upstream;
    }
    scales.dssim *= reciprocal(edge_factor(x, p.width, p.padding));
  }

#pragma unroll 1
  for (int y = tile.top; y < tile.bottom; y += ROWS) {
    Stored stored[ROWS];
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
#pragma unroll
      for (int m = 0; m < 3; ++m) window[m][HALO + r] = next[r].weight * next[r].map[m];
      stored[r] = column.fetch(p, y + r);
      if (y + ROWS < tile.bottom) next[r] = maps.fetch(y + ROWS + RADIUS + r);
    }
#pragma unroll
    for (int m = 0; m < 3; ++m) {
      const auto down = [&](int r) { return unscaled_blur([&](int k) { return window[m][r + k]; }); };
      if (t < GROUP * COLUMNS) shared.maps[m][slot] = make_float4(down(0), down(1), down(2), down(3));
#pragma unroll
      for (int i = 0; i < HALO; ++i) window[m][i] = window[m][i + ROWS];
    }
    __syncthreads();  // the maps are written

    if (column.rows.count) {
      float4 blurred[3] = {};
#pragma unroll
      for (int m = 0; m < 3; ++m)
#pragma unroll
        for (int k = 0; k <= HALO; ++k) {
          const float4 v = shared.maps[m][first + k];
          add_scaled(blurred[m], tap(k) * tap(RADIUS), v);  // with the scale that the first blur left out
        }
#pragma unroll
      for (int r = 0; r < ROWS; ++r) {
        if (y + r >= p.height) break;
        const Sample s = decode_sample(p, stored[r], centre);
        const float dssim = part(blurred[0], r) + s.u * part(blurred[1], r) + s.d * part(blurred[2], r);
        const float sum = scales.dssim * reciprocal(edge_factor(y + r, p.height, p.padding)) * dssim +
                          scales.l1 * sign(s.d + centre.d);
        gradient.at<X>(y + r) = encode<X_FORMAT>(s.weight == 0 ? 0 : s.weight * sum);
      }
    }
    __syncthreads();  // the maps are read
  }
}

#endif

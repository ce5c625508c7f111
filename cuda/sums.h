// Problem::partials holds a float4 of Sums for each plane and tile, which ssim_finish adds up.
#pragma once
#include "tile.h"

// A warp here is 32 threads, also where AMD runs two of them as one wavefront.
template <class T> INLINE T warp_sum(T v) {
  UNROLL for (int step = 16; step > 0; step /= 2) {
#ifdef FOR_AMD
    v += __shfl_down(v, step, 32);
#else
    v += __shfl_down_sync(0xffffffffu, v, step);
#endif
  }
  return v;
}

INLINE float4& partial(const Problem& p, const Tile& tile, int c) {
  return ((float4*)p.partials)[tile.plane(p, c) * tiles_per_plane(p) + tile.down * p.tiles_across + tile.across];
}

// Each thread's sums: the first two of its run, and the last two of its column.
struct ThreadSums { float dssim[THREADS], map_weight[THREADS], l1[THREADS], image_weight[THREADS]; };

// Warp c adds up channel c's, which has RUNS a row, in a fixed order.
template <int RUNS> INLINE void write_partials(const Problem& p, const Tile& tile, const ThreadSums& sums) {
  const int c = threadIdx.x / 32, lane = threadIdx.x % 32;
  if (c >= GROUP || tile.channel + c >= p.channels) return;
  float dssim = 0, map_weight = 0, l1 = 0, image_weight = 0;
  for (int i = c * ROWS * RUNS + lane; i < (c + 1) * ROWS * RUNS; i += 32) {
    dssim += sums.dssim[i];
    if (MASKED) map_weight += sums.map_weight[i];
  }
  for (int i = lane * GROUP + c; i < TILE_W * GROUP; i += 32 * GROUP) {
    l1 += sums.l1[i];
    if (MASKED) image_weight += sums.image_weight[i];
  }
  dssim = warp_sum(dssim), l1 = warp_sum(l1);
  if (MASKED) map_weight = warp_sum(map_weight), image_weight = warp_sum(image_weight);
  if (lane == 0) partial(p, tile, tile.channel + c) = make_float4(dssim, map_weight, l1, image_weight);
}

// Adds up D-SSIM and L1 over a tile. ssim_finish later adds up the tiles. Every sum has a fixed
// order and none uses atomics, so the bits are the same on every run.
#pragma once
#include "blur_phases.h"

// The sums of one column, or of one channel of a tile. Only a mask makes the weights matter.
struct alignas(16) TileSums {
  float dssim, map_weight, l1, image_weight;
};

// KernelParams::tile_sums has these for each plane and tile.
INLINE TileSums& sums_of_tile(const KernelParams& params, const Tile& tile, int channel) {
  const i64 plane = (i64)tile.image * params.channels + channel;
  const int tile_in_plane = tile.down * params.tiles_across + tile.across;
  TileSums* all = reinterpret_cast<TileSums*>(params.tile_sums);
  return all[plane * tiles_per_plane(params) + tile_in_plane];
}

INLINE void add_l1(const Rows<Pixel>& pixels, RowSet counted, TileSums& sums) {
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    if (!counted.has(r)) continue;
    sums.l1 += pixels[r].weight * fabsf(pixels[r].x - pixels[r].y);
    if (MASKED) sums.image_weight += pixels[r].weight;
  }
}

// Puts a column's sums into its first pixel of shared memory. A barrier must follow.
INLINE void share_column_sums(TileSums sums, const Column& column, SharedPixels& shared) {
  if (!column.is_in_tile) sums = {};
  shared.at(column, 0) = make_float4(sums.dssim, sums.map_weight, sums.l1, sums.image_weight);
}

// Warp c adds up the columns of the block's channel c.
INLINE void write_tile_sums(const KernelParams& params, const Tile& tile, SharedPixels& shared) {
  const int warp = threadIdx.x / 32;
  const int lane = threadIdx.x % 32;
  const int channel = tile.first_channel + warp;
  if (warp >= CHANNELS || channel >= params.channels) return;

  TileSums sums = {};
  UNROLL
  for (int first = 0; first < COLUMNS; first += 32) {
    Column column = {};
    column.index = first + lane;
    column.channel_index = warp;
    const float4 of_column = shared.at(column, 0);
    sums.dssim += of_column.x;
    sums.map_weight += of_column.y;
    sums.l1 += of_column.z;
    sums.image_weight += of_column.w;
  }
  sums.dssim = warp_sum(sums.dssim);
  sums.l1 = warp_sum(sums.l1);
  if (MASKED) {
    sums.map_weight = warp_sum(sums.map_weight);
    sums.image_weight = warp_sum(sums.image_weight);
  }
  if (lane == 0) sums_of_tile(params, tile, channel) = sums;
}

// D-SSIM and its three gradient maps, for the pixels of one row segment.
#pragma once
#include "blur_phases.h"

struct SegmentDssim {
  float values[SEGMENT_WIDTH];
  GradientMaps<float> maps[SEGMENT_WIDTH];
};

// Unless the segment `counts`, its values are 0. The fallback or another tile will add them.
INLINE SegmentDssim compute_dssim(const KernelParams& params, const SegmentWindows& windows,
                                  float shift, bool counts) {
  SegmentDssim segment;
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) {
    const Statistics<float> window =
        statistics_of(windows.means[i], shift, params.luminance, params.c1, params.c2);
    const Dssim<float> dssim = dssim_of(window, shift, IS_MAP ? params.eps : 0);
    segment.values[i] = counts ? dssim.value : 0;
    segment.maps[i] = dssim.maps;
  }
  return segment;
}

// The border_weight of each of a block's columns.
struct alignas(16) ColumnWeights {
  float weights[COLUMNS];

  // A barrier must follow.
  INLINE void fill(const KernelParams& params, const Column& column) {
    if (column.channel_index != 0) return;
    weights[column.index] = border_weight(params, column.x, params.width);
  }
};

// Whether the border rule affects any pixel of the maps that a step makes from `first_row` on.
INLINE bool is_near_border(const KernelParams& params, const Tile& tile, int first_row) {
  const int last_row = first_row + ROWS_PER_STEP - 1;
  const bool has_inner_rows = first_row > RADIUS && last_row < params.height - 1 - RADIUS;
  const bool has_inner_columns = tile.left > 2 * RADIUS && tile.right < params.width - 2 * RADIUS;
  return !(has_inner_rows && has_inner_columns);
}

// Sets the values and the maps to 0 where the SSIM map has no pixel, and doubles the maps on a
// mirrored edge, for the backward blur.
INLINE void apply_border_weights(const KernelParams& params, const Segment& segment, int row,
                                 const ColumnWeights& columns, SegmentDssim& dssim) {
  const float row_weight = border_weight(params, row, params.height);
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) {
    const float column_weight = columns.weights[segment.index * SEGMENT_WIDTH + i];
    const float weight = row_weight * column_weight;
    dssim.maps[i] = weight * dssim.maps[i];
    if (weight == 0) dssim.values[i] = 0;
  }
}

// Hands a segment's results to the threads that own its columns.
INLINE void store_segment(const SegmentDssim& dssim, const Segment& segment, SharedPixels& shared) {
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) {
    shared.at(segment, i) = pack(dssim.maps[i], dssim.values[i]);
  }
}

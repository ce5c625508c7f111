// Notes the row segments in which float32's variances have cancelled. That happens only far outside
// the data range. fallback.h then computes the pixels around them again, in float64.
#pragma once
#include "segment_dssim.h"

INLINE bool has_cancellation(const KernelParams& params, const SegmentWindows& windows) {
  // This quick test clears every image that is within twice the data range.
  float largest_squares = 0;
  UNROLL
  for (const Moments<float>& means : windows.means) {
    largest_squares = maximum(largest_squares, means.uu + means.dd);
  }
  if (largest_squares <= MAX_SQUARES_OVER_C2 * params.c2) return false;

  float worst = 0;
  UNROLL
  for (const Moments<float>& means : windows.means) {
    worst = maximum(worst, cancellation(means, params.c2));
  }
  return worst > 0;
}

// Each thread has a bit for each step, which says whether its segment had cancellation.
struct CancelledSegments {
  typedef unsigned long long StepBits;
  static_assert(MAX_STEPS <= 8 * sizeof(StepBits), "Each step needs a bit.");
  StepBits steps[CHANNELS][ROWS_PER_STEP][SEGMENTS_PER_ROW];

  INLINE StepBits& steps_of(const Segment& segment) {
    return steps[segment.channel_index][segment.row_in_step][segment.index];
  }

  INLINE void clear(const Segment& segment) { steps_of(segment) = 0; }
  INLINE void mark(const Segment& segment, int step) { steps_of(segment) |= 1ull << step; }
  INLINE bool had_any(const Segment& segment) { return steps_of(segment) != 0; }

  // Whether segment `index` was marked in this row of the image.
  INLINE bool has(const Tile& tile, int channel_index, int index, int row) const {
    const unsigned from_first = row - first_row(tile);
    const unsigned step = from_first / ROWS_PER_STEP;
    return steps[channel_index][from_first % ROWS_PER_STEP][index] >> step & 1;
  }

  // The smallest box that holds the marked segments of this index.
  INLINE Box box_around(const Tile& tile, int channel_index, int index) const {
    const int left = tile.left - HALO + index * SEGMENT_WIDTH;
    Box box = {};
    NO_UNROLL
    for (int r = 0; r < ROWS_PER_STEP; ++r) {
      int row = first_row(tile) + r;
      NO_UNROLL
      for (StepBits bits = steps[channel_index][r][index]; bits != 0; bits >>= 1) {
        if (bits & 1) box = box.joined({row, row + 1, left, left + SEGMENT_WIDTH});
        row += ROWS_PER_STEP;
      }
    }
    return box;
  }

  // The first row at which step 0 has its windows.
  INLINE static int first_row(const Tile& tile) { return tile.input_row(0) - RADIUS; }
};

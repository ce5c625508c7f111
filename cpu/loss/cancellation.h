// Records the bands in which float32's variances have cancelled, for the float64 fallback.
#pragma once
#include <atomic>
#include <vector>

#include "block.h"

// It has a flag for each band of each plane. The bands lie on the same grid whichever thread
// computes them, so the flags do not depend on the threads.
class CancelledBands {
 public:
  explicit CancelledBands(const KernelParams& params)
      : channels(params.channels),
        image({0, params.height, 0, params.width}),
        bands_down(ceil_div(params.height - FIRST_ROW, LANES)),
        bands_across(ceil_div(params.width - FIRST_COLUMN, BLOCK_SIDE)),
        flags(params.planes() * bands_down * bands_across) {}

  NOINLINE void mark(int b, int c, int top, int left) {
    if (top >= image.bottom || left >= image.right) return;
    flags[index_of(b, c, top, left)].store(true, std::memory_order_relaxed);
    has_any.store(true, std::memory_order_relaxed);
  }

  bool any() const { return has_any; }

  bool contain(int b, int c, int row, int column) const {
    return flags[index_of(b, c, row, column)];
  }

  // The part of a box that lies within `reach` pixels of a cancelled band. It may be empty.
  Box part_near(int b, int c, Box box, int reach) const {
    const Box around = box.grown(reach).clipped(image);
    const int first_top = around.top - (around.top - FIRST_ROW) % LANES;
    const int first_left = around.left - (around.left - FIRST_COLUMN) % BLOCK_SIDE;
    Box cancelled = {};
    for (int top = first_top; top < around.bottom; top += LANES) {
      for (int left = first_left; left < around.right; left += BLOCK_SIDE) {
        const Box band = {top, top + LANES, left, left + BLOCK_SIDE};
        if (contain(b, c, top, left)) cancelled = cancelled.joined(band);
      }
    }
    return cancelled.grown(reach).clipped(box);
  }

 private:
  // The first band starts here, because the maps are offset from the blocks of the image.
  static constexpr int FIRST_ROW = RADIUS - BLOCK_SIDE;
  static constexpr int FIRST_COLUMN = -RADIUS;

  i64 index_of(int b, int c, int row, int column) const {
    const i64 plane = (i64)b * channels + c;
    const i64 band_row = plane * bands_down + (row - FIRST_ROW) / LANES;
    return band_row * bands_across + (column - FIRST_COLUMN) / BLOCK_SIDE;
  }

  const int channels;
  const Box image;
  const int bands_down, bands_across;
  std::vector<std::atomic<bool>> flags;
  std::atomic<bool> has_any{false};
};

// The blocks of the maps in which a sweep's float32 has lost its digits.
#pragma once
#include <atomic>
#include <vector>

#include "windows.h"
// After simd.h, whose overloads its templates must see.
#include "float64_fallback.h"

// Sweeps lie on one grid whichever thread runs them, so this does not depend on the threads.
class LostBlocks {
 public:
  explicit LostBlocks(const KernelParams& p)
      : channels(p.channels), down(ceil_div(p.height, LANES) + LAG), across(ceil_div(p.width, LANES)),
        flags(p.planes() * down * across) {}

  NOINLINE void add(int b, int c, int row, int column) {
    if (row < FIRST_ROW) return;  // a sweep that only warms up, above the image
    flags[index(b, c, row, column)].store(true, std::memory_order_relaxed);
    is_empty.store(false, std::memory_order_relaxed);
  }
  bool has(int b, int c, int row, int column) const { return flags[index(b, c, row, column)]; }
  bool empty() const { return is_empty; }

  // The part of `tile` that lies within `reach` of a lost block. It may be empty.
  Box near(const KernelParams& p, int b, int c, Box tile, int reach) const {
    Box box = {0, 0, 0, 0};
    const int top = (std::max(tile.top - reach, 0) - FIRST_ROW) / LANES * LANES + FIRST_ROW;
    const int left = std::max(tile.left - reach, 0) / LANES * LANES;
    for (int row = top; row < std::min(tile.bottom + reach, p.height); row += LANES)
      for (int column = left; column < std::min(tile.right + reach, p.width); column += LANES)
        if (has(b, c, row, column)) box = box.joined({row, row + LANES, column, column + LANES});
    return box.grown(reach).clipped(tile);
  }

 private:
  static constexpr int FIRST_ROW = RADIUS - LAG * LANES;

  i64 index(int b, int c, int row, int column) const {
    return (((i64)b * channels + c) * down + (row - FIRST_ROW) / LANES) * across + column / LANES;
  }

  const int channels, down, across;
  std::vector<std::atomic<bool>> flags;
  std::atomic<bool> is_empty{true};
};

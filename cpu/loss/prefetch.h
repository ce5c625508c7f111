// Fetches pixels from memory ahead of a sweep, which follows more rows at once than the processor's
// own prefetcher does.
#pragma once
#include <cstdint>

#include "blocks.h"

// Each step takes one of the sweep's rows, in turn, LANES blocks further, and the last steps go on to
// the next sweep's. That keeps few misses under way at once, and within one page. Interleaved
// channels share their cache lines, so each fetches its share, and a turn earlier.
class Lookahead {
 public:
  Lookahead() = default;

  // For a sweep of `blocks` that starts at row `top` and column `left`, which may lie outside the image.
  Lookahead(const Image& image, int b, int c, int channels, int top, int left, int blocks) {
    if (!image.data || image.column > 4) return;
    const bool shared = is_interleaved(image);
    const int size = pixel_bytes(image.format), lead = LEAD + shared * TURN / LANES;
    pitch = image.row * size, block_bytes = LANES * image.column * size;
    run = LANES * block_bytes / (shared ? channels : 1);
    first = (std::uintptr_t)image.data + image.at(b, shared ? 0 : c, top, left + lead * LANES) * size +
            shared * c * run + CACHE_LINE;
    wrap = blocks - lead - LANES / 2, jump = LANES * pitch - blocks * block_bytes;
  }

  // Called four times a step, with arithmetic between. A processor has room for only a dozen misses, so
  // AVX-512's sixteen come in parts, which saves 6 % of the time. Narrower vectors would lose by it.
  INLINE void step(unsigned block, int part) const {
    if (part >= PARTS) return;
    const std::uintptr_t from = first + block % LANES * pitch + block * block_bytes + ((int)block < wrap ? 0 : jump);
    if (run == LANES * sizeof(Floats))  // float32: no loop
      return prefetch<LANES / PARTS, OUTER_CACHE>((const Floats*)from + part * (LANES / PARTS));
    for (int i = part * CACHE_LINE; i < run; i += PARTS * CACHE_LINE)
      __builtin_prefetch((const void*)(from + i), 0, OUTER_CACHE);
  }

 private:
  static constexpr int PARTS = LANES == 16 ? 4 : 1;
  static constexpr int LEAD = 2;  // the fewest blocks between a pixel's prefetch and its use

  std::uintptr_t first = 0;
  i64 pitch = 0, block_bytes = 0, jump = 0;
  int run = 0;   // bytes a step
  int wrap = 0;  // the first step that jumps to the next sweep
};

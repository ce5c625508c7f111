// Fetches pixels from memory ahead of a sweep, which follows more rows at once than the processor's
// own prefetcher does.
#pragma once
#include <cstdint>

#include "blocks.h"

// Each step takes one of the sweep's rows, in turn, LANES blocks further, and the last steps go on to
// the next sweep's. That keeps few misses under way at once, and within one page. Interleaved channels
// that take turns share their cache lines, so each fetches its share, and a turn earlier.
class Lookahead {
 public:
  Lookahead() = default;

  // For a sweep of `blocks` that starts at row `top` and column `left`, which may lie outside the image.
  Lookahead(const KernelParams& p, const Image& image, int b, int c, int top, int left, int blocks) {
    if (!image.data || image.column > 4) return;
    const bool shared = is_interleaved(image) && takes_turns(p);
    const int size = pixel_bytes(image.format), lead = LEAD + shared * TURN / LANES;
    pitch = image.row * size, block_bytes = LANES * image.column * size;
    run = LANES * block_bytes / (shared ? p.channels : 1);
    first = (std::uintptr_t)image.data + image.at(b, shared ? 0 : c, top, left + lead * LANES) * size +
            shared * c * run + CACHE_LINE;
    wrap = blocks - lead - LANES / 2, jump = LANES * pitch - blocks * block_bytes;
  }

  // A step is asked for in eighths or in quarters, with arithmetic between them. A processor has room for
  // only a dozen misses, and AVX-512's sixteen at once cost 6 % of the time. Narrower vectors would
  // lose by parts, so they take the whole step with the first.
  INLINE void eighth(unsigned block, int part) const {
    if (part >= PARTS) return;
    const std::uintptr_t from = first + block % LANES * pitch + block * block_bytes + ((int)block < wrap ? 0 : jump);
    if (run == LANES * sizeof(Floats)) return fetch_vectors<LANES / PARTS>(from, part);  // float32: no loop
    if (run == 3 * LANES * sizeof(Floats)) return fetch_vectors<3 * LANES / PARTS>(from, part);
    for (int i = part * CACHE_LINE; i < run; i += PARTS * CACHE_LINE)
      __builtin_prefetch((const void*)(from + i), 0, OUTER_CACHE);
  }

  INLINE void quarter(unsigned block, int part) const {
    eighth(block, 2 * part);
    eighth(block, 2 * part + 1);
  }

 private:
  static constexpr int PARTS = LANES == 16 ? 8 : 1;
  static constexpr int LEAD = 2;  // the fewest blocks between a pixel's prefetch and its use

  template <int VECTORS> INLINE static void fetch_vectors(std::uintptr_t from, int part) {
    prefetch<VECTORS, OUTER_CACHE>((const Floats*)from + part * VECTORS);
  }

  std::uintptr_t first = 0;
  i64 pitch = 0, block_bytes = 0, jump = 0;
  int run = 0;   // bytes a step
  int wrap = 0;  // the first step that jumps to the next sweep
};

// Cuts the images into strips. A thread goes down a strip one sweep at a time.
#pragma once
#include "block.h"

// The columns from `left` up to `right`, in whole blocks.
struct Strip {
  int left, right;
  bool is_last;

  INLINE int blocks() const { return (right - left) / BLOCK_SIDE; }

  // Whether the step that reads the block at `column` counts in this strip's sums. The maps trail
  // the inputs, so the image's last ones come with the block beyond it.
  INLINE bool sums_step_at(int column) const {
    return column >= left && (column < right || is_last);
  }
};

// The tiling depends only on the images, and never on the threads.
class Tiling {
 public:
  explicit Tiling(const KernelParams& params)
      : channels(has_interleaved_rgb(params) ? 3 : 1),
        sweeps(ceil_div(params.height, BLOCK_SIDE)),
        blocks_across(ceil_div(params.width, BLOCK_SIDE)),
        strips_across(ceil_div(blocks_across, channels == 3 ? MAX_RGB_BLOCKS : MAX_BLOCKS)),
        strips(params.planes() / channels * strips_across) {}

  // These two take a strip's number among all the planes' strips.
  i64 first_plane_of(i64 strip) const { return strip / strips_across * channels; }

  Strip columns_of(i64 strip) const {
    const i64 index = strip % strips_across;
    const int first_block = index * blocks_across / strips_across;
    const int end_block = (index + 1) * blocks_across / strips_across;
    return {first_block * BLOCK_SIDE, end_block * BLOCK_SIDE, end_block == blocks_across};
  }

  // Each sweep of each plane has a slot for its sums. The first maps come with sweep -1.
  i64 slots_per_plane() const { return (i64)strips_across * (sweeps + 1); }

  i64 slot_of(i64 strip, int sweep, int c) const {
    const i64 plane = first_plane_of(strip) + c;
    return plane * slots_per_plane() + strip % strips_across * (sweeps + 1) + sweep + 1;
  }

  const int channels;  // This many planes go through the kernel together.
  const int sweeps;
  const int blocks_across, strips_across;
  const i64 strips;

 private:
  // What a strip carries from sweep to sweep must stay in the L2 cache, beside its pixels. Strips
  // twice as wide took a tenth longer with 1 MB of L2. Narrower ones gained nothing, because each
  // strip also reads one more block on either side.
  static constexpr int MAX_BLOCKS = 30;
  static constexpr int MAX_RGB_BLOCKS = 15;

  static bool has_interleaved_rgb(const KernelParams& params) {
    return params.channels == 3 && params.x.channel == 1 && params.x.column > 1;
  }
};

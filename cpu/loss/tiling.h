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

// Whether a pixel's channels lie side by side in memory, so that they share cache lines.
inline bool is_interleaved(const Image& image) { return image.channel == 1 && image.column > 1; }

constexpr int FLOATS_PER_LINE = CACHE_LINE / sizeof(float);

// Some neighbouring channels of one image, which go down a strip together.
struct Bundle {
  int b, first_channel, channels;
};

// The tiling depends only on the images, and never on the threads.
//
// A sweep takes one plane, or all three planes of channels-last RGB. If other channels are
// interleaved, their planes take turns at each row of blocks. A cache line is then fetched from
// memory once, and not once for each of its channels.
class Tiling {
 public:
  explicit Tiling(const KernelParams& params)
      : sweeps_rgb(params.channels == 3 && is_interleaved(params.x)),
        sweeps(ceil_div(params.height, BLOCK_SIDE)),
        channels(params.channels),
        bundle_size(bundle_size_for(params)),
        bundles_per_image(ceil_div(channels, bundle_size)),
        blocks_across(ceil_div(params.width, BLOCK_SIDE)),
        strips_across(ceil_div(blocks_across, bundle_size == 1 ? MAX_BLOCKS : MAX_BUNDLE_BLOCKS)) {}

  i64 strips(int batch) const { return (i64)batch * bundles_per_image * strips_across; }

  // These two take a strip's number among all the images' strips.
  Bundle bundle_of(i64 strip) const {
    const i64 bundle = strip / strips_across;
    const int b = bundle / bundles_per_image;
    const int first_channel = bundle % bundles_per_image * bundle_size;
    return {b, first_channel, minimum(bundle_size, channels - first_channel)};
  }

  Strip columns_of(i64 strip) const {
    const i64 index = strip % strips_across;
    const int first_block = index * blocks_across / strips_across;
    const int end_block = (index + 1) * blocks_across / strips_across;
    return {first_block * BLOCK_SIDE, end_block * BLOCK_SIDE, end_block == blocks_across};
  }

  // Each sweep of each plane has a slot for its sums. The first maps come with sweep -1.
  i64 slots_per_plane() const { return (i64)strips_across * (sweeps + 1); }

  i64 slot_of(i64 strip, int sweep, int b, int c) const {
    const i64 plane = (i64)b * channels + c;
    return plane * slots_per_plane() + strip % strips_across * (sweeps + 1) + sweep + 1;
  }

  const bool sweeps_rgb;
  const int sweeps;

 private:
  // What a strip carries from sweep to sweep must stay in the L2 cache, beside its pixels.
  static constexpr int MAX_BLOCKS = 30;
  static constexpr int MAX_BUNDLE_BLOCKS = 15;

  static int bundle_size_for(const KernelParams& params) {
    // Three planes are too few to gain by turns what the narrower strips would lose.
    if (params.channels == 3) return is_interleaved(params.x) ? 3 : 1;
    if (!is_interleaved(params.x) && !is_interleaved(params.y)) return 1;
    return minimum(params.channels, FLOATS_PER_LINE);
  }

  const int channels, bundle_size, bundles_per_image;
  const int blocks_across, strips_across;
};

// A block's tile, and how its threads share it. README.md draws both.
//
// splat_ssim/backends/cuda/source.py compiles each variant of the kernels with these macros:
//
//   X_FORMAT, Y_FORMAT  the two images' dtypes
//   MASKED              whether there is a mask
//   IS_MAP              whether the result is a map, so that its grad_output is one too
//   CLAMPS              whether x is clamped
//   SAVES_SIGNS         whether the one-pass kernel stores sign bits in the gradient
//   CHANNELS            the channels that one block takes: 1 for CHW, and 3 for channels-last
//   COLUMNS             the columns that it reads, the halo included
//   MAX_STEPS           the most steps that a tile may take
//   HALO                the halo's width: RADIUS for each blur that the kernel chains
#pragma once
#include "borders.h"
#include "box.h"

constexpr int THREADS = COLUMNS * CHANNELS;
constexpr int TILE_WIDTH = COLUMNS - 2 * HALO;
constexpr int ROWS_PER_STEP = 8;
constexpr int SEGMENT_WIDTH = 8;
constexpr int SEGMENTS_PER_ROW = COLUMNS / SEGMENT_WIDTH;
static_assert(ROWS_PER_STEP == SEGMENT_WIDTH, "A step needs as many segments as columns.");
static_assert(32 % SEGMENTS_PER_ROW == 0, "The segments of a row must lie within one warp.");

#ifdef FOR_AMD
// On AMD the second bound would count wavefronts for each SIMD, and cause spills.
#define TILE_LAUNCH_BOUNDS __launch_bounds__(THREADS)
#else
// An SM is to hold 384 threads, which leaves each of them 168 registers.
#define TILE_LAUNCH_BOUNDS __launch_bounds__(THREADS, 384 / THREADS)
#endif

// An image's channels are taken CHANNELS at a time, so this many blocks share the same pixels.
INLINE unsigned blocks_per_tile(const KernelParams& params) {
  return (params.channels + CHANNELS - 1) / CHANNELS;
}

INLINE unsigned tiles_per_plane(const KernelParams& params) {
  return params.tiles_across * params.tiles_down;
}

// The pixels whose results one block writes. It also reads a halo around them.
struct Tile : Box {
  int image, first_channel;
  int across, down;  // These give the tile's place among the tiles of its plane.

  // The block walks down the tile and its halo in this many steps.
  INLINE int steps() const { return (bottom - top + 2 * HALO + ROWS_PER_STEP - 1) / ROWS_PER_STEP; }

  // The first row that a step reads. The output of each vertical blur trails it by RADIUS rows.
  INLINE int input_row(int step) const { return top - HALO + step * ROWS_PER_STEP; }
};

// The grid has one dimension, because y and z stop at 65,535 blocks. The blocks of one tile are
// neighbours in it, so that they run at the same time. If x is CHW and y is channels-last, as in
// Inria's trainer, they read the same sectors of y, and the L2 cache can serve all but the first.
INLINE Tile tile_of_block(const KernelParams& params, unsigned block) {
  const unsigned tile_in_batch = block / blocks_per_tile(params);
  const unsigned tile_in_plane = tile_in_batch % tiles_per_plane(params);
  Tile tile;
  tile.image = tile_in_batch / tiles_per_plane(params);
  tile.first_channel = block % blocks_per_tile(params) * CHANNELS;
  tile.across = tile_in_plane % (unsigned)params.tiles_across;
  tile.down = tile_in_plane / (unsigned)params.tiles_across;
  tile.left = tile.across * TILE_WIDTH;
  tile.right = minimum(tile.left + TILE_WIDTH, params.width);
  tile.top = tile.down * params.tile_height;
  tile.bottom = minimum(tile.top + params.tile_height, params.height);
  return tile;
}

// In the vertical phases a thread owns one column of one channel. Neighbouring threads own
// neighbouring elements of global memory, so a warp's loads and stores are coalesced.
struct Column {
  int index, channel_index;  // These count within the block.
  int x, channel;            // These count within the image. x may lie in the padding.
  int source_x;              // This column of the image is read. It is -1 if none is.
  bool is_in_tile;           // It is false for the halo, and for a channel that the image lacks.
};

INLINE Column column_of_thread(const KernelParams& params, const Tile& tile) {
  Column column;
  column.index = threadIdx.x / CHANNELS;
  column.channel_index = threadIdx.x % CHANNELS;
  column.x = tile.left - HALO + column.index;
  column.channel = tile.first_channel + column.channel_index;
  const bool has_channel = column.channel < params.channels;
  const bool is_needed = has_channel && column.x < tile.right + HALO;
  column.source_x = is_needed ? source_index(column.x, params.width, params.padding) : -1;
  column.is_in_tile = has_channel && tile.has_column(column.x);
  return column;
}

// In the horizontal phase a thread owns a row segment: SEGMENT_WIDTH neighbouring pixels of one row
// and one channel. Neighbouring lanes of a warp own neighbouring segments.
struct Segment {
  int index, row_in_step, channel_index;
};

INLINE Segment segment_of_thread() {
  Segment segment;
  segment.index = threadIdx.x % SEGMENTS_PER_ROW;
  segment.row_in_step = threadIdx.x / SEGMENTS_PER_ROW % ROWS_PER_STEP;
  segment.channel_index = CHANNELS == 1 ? 0 : threadIdx.x / COLUMNS;
  return segment;
}

// One T for each pixel of a step, in shared memory. It takes the values from the columns' threads
// to the segments' threads, and back. A thread only ever touches the pixels that it owns.
template <class T>
struct SharedRows {
  struct PaddedSegment {
    T pixels[SEGMENT_WIDTH][CHANNELS];
    T padding;  // It makes the distance between segments odd, which avoids bank conflicts.
  };
  PaddedSegment rows[ROWS_PER_STEP][SEGMENTS_PER_ROW];

  // Row r of a column.
  INLINE T& at(const Column& column, int r) {
    const unsigned index = column.index;
    return rows[r][index / SEGMENT_WIDTH].pixels[index % SEGMENT_WIDTH][column.channel_index];
  }

  // Pixel i of a segment.
  INLINE T& at(const Segment& segment, int i) {
    return rows[segment.row_in_step][segment.index].pixels[i][segment.channel_index];
  }
};

// Some of a step's rows, as a bit for each.
struct RowSet {
  unsigned bits;

  INLINE bool is_empty() const { return bits == 0; }
  INLINE bool has(int r) const { return bits >> r & 1; }
};

// Of the ROWS_PER_STEP rows from `first_row`, those in which a thread's column lies inside the box.
INLINE RowSet rows_inside(const Box& box, const Column& column, int first_row) {
  const int begin = minimum(maximum(box.top - first_row, 0), ROWS_PER_STEP);
  const int end = minimum(maximum(box.bottom - first_row, 0), ROWS_PER_STEP);
  const unsigned from_begin = ~0u << begin;
  const unsigned from_end = ~0u << end;
  const bool has_column = column.is_in_tile && box.has_column(column.x);
  return {has_column ? from_begin & ~from_end : 0};
}

// The part of the tile in which the SSIM map has pixels. Under VALID, it lacks the image's margin.
INLINE Box map_part_of(const KernelParams& params, const Tile& tile) {
  const int margin = map_margin(params);
  return tile.clipped({margin, params.height - margin, margin, params.width - margin});
}

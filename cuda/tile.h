// A block's tile, and how its threads share it. No file here has a system header, so that NVRTC and
// hiprtc compile them alone. splat_ssim/backends/cuda/source.py defines
//   X_FORMAT, Y_FORMAT  the images' formats
//   MASKED              whether there is a mask
//   IS_MAP              whether the value is a map, and so its upstream gradient too
//   CLAMPS              whether x is clamped
//   SAVES_SIGNS         whether one pass saves the gradient for two terms
//   GROUP               channels per block: 1 for planar memory, 3 for channels-last
//   THREADS, TILE_W     the block, and the columns that it finishes
//   REACH               the columns that it reads on either side of those
// hiprtc.py also defines FOR_AMD.
//
// A block walks down its tile ROWS rows at a time. For vertical blurs a thread owns a column of one
// channel, and keeps its rows in registers. For horizontal ones it owns a run of RUN pixels in one
// row. Shared memory takes the values from the one owner to the other.
#pragma once
#include "ssim_math.h"

constexpr int ROWS = 4, RUN = 4;
constexpr int COLUMNS = THREADS / GROUP / RUN * RUN;
#ifdef FOR_AMD  // there the second bound would count waves for each SIMD, and cause spills
#define BOUNDED_TO_TILE __launch_bounds__(THREADS)
#else  // caps registers: 16 warps stay resident
#define BOUNDED_TO_TILE __launch_bounds__(THREADS, (512 + THREADS - 1) / THREADS)
#endif
static_assert(TILE_W + 2 * REACH <= COLUMNS && TILE_W % RUN == 0, "the tile and its halo fit the block");

INLINE unsigned tiles_per_plane(const Problem& p) { return p.tiles_across * p.tiles_down; }

// A stack is the channels that one block takes.
INLINE unsigned stacks_per_image(const Problem& p) { return (p.channels + GROUP - 1) / GROUP; }

// The grid has one dimension, since y and z stop at 65,535. The stacks of a tile are neighbours in it,
// so that they run at the same time. If x is planar and y channels-last, as in Inria's trainer, they
// read the same sectors of y, and the L2 cache can serve all but the first.
struct Tile {
  int image, channel, across, down, left, top, bottom;

  INLINE Tile(const Problem& p, unsigned block) {
    const unsigned tile = block / stacks_per_image(p), index = tile % tiles_per_plane(p);
    image = tile / tiles_per_plane(p), channel = block % stacks_per_image(p) * GROUP;
    across = index % (unsigned)p.tiles_across, down = index / (unsigned)p.tiles_across;
    left = across * TILE_W, top = down * p.tile_height;
    bottom = top + p.tile_height < p.height ? top + p.tile_height : p.height;
  }
  INLINE i64 plane(const Problem& p, int c) const { return (i64)image * p.channels + c; }

  // The image column that slot `slot` of a row of COLUMNS shows; -1 if none is needed.
  INLINE int source_column(const Problem& p, int slot) const {
    const int x = left - REACH + slot;
    return slot < TILE_W + 2 * REACH && x < p.width + REACH ? source(x, p.width, p.padding) : -1;
  }
};

// A thread's column, as slot * GROUP + channel: the images' memory order. The tile's own columns
// come first, so that their warps are whole and aligned, and the halo goes to the last threads.
INLINE unsigned column_of(unsigned t) {
  const unsigned moved = t + REACH * GROUP;
  return t >= COLUMNS * GROUP ? t : moved < COLUMNS * GROUP ? moved : moved - COLUMNS * GROUP;
}

// A thread's run, of RUNS in each row and channel. A warp has eight neighbouring runs in each row.
template <int RUNS> struct Run {
  int row, left, channel;  // within the step, the tile and the group
  INLINE explicit Run(unsigned t) : row(t % ROWS), left(t / ROWS % RUNS * RUN), channel(t / ROWS / RUNS) {}
};

// A float4 for each column and row of a step. The pitch spreads eight lanes over all the banks.
constexpr int ROW_PITCH = THREADS + 3;
typedef float4 ByColumn[ROWS][ROW_PITCH];

// Hides a value's origin from the optimiser, which would otherwise hoist all that derives from it
// out of the row loop, and spill registers to hold addresses that are cheap to work out again.
INLINE int opaque(int v) {
#ifdef __HIP__
  asm volatile("" : "+v"(v));
#else
  asm volatile("" : "+r"(v));
#endif
  return v;
}

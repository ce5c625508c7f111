// The vertical and the horizontal blur of one signal in one block.
//
// Both stream whole vectors through include/blur.h, and carry its state on to the next block. For a
// vertical blur, a vector is a piece of a row. For a horizontal blur it must be a piece of a
// column, so the block is transposed in between. Blurring along the lanes would take eleven
// unaligned loads for each output.
//
// The three blurs are not inlined. One copy of each serves all the signals, so that the whole sweep
// fits into the processor's cache of decoded instructions.
#pragma once
#include "block_blur.h"
#include "prefetch.h"
#include "transpose.h"

// One vector's width of a block: the same LANES elements of each of its rows.
using VectorColumn = Floats[BLOCK_SIDE];

// A band is LANES rows of a block, which is what one vector of a transposed block spans.
constexpr int BANDS = BLOCK_SIDE / LANES;

// Each blur's output trails its input by RADIUS pixels. After two horizontal blurs, the gradient
// maps wait for this many more. They then trail by a whole block, so that all loads and stores of
// the images are aligned alike.
constexpr int WAITING_COLUMNS = BLOCK_SIDE - HALO;

// One signal of a block, transposed. A vector holds one element of each row of a band.
template <int CHANNELS>
struct TransposedBlock {
  static constexpr int WAITING = WAITING_COLUMNS * CHANNELS;
  static constexpr int BAND_LENGTH = WAITING + BLOCK_SIDE * CHANNELS;

  // Each band starts with the columns that have waited since the block before.
  Floats bands[BANDS][BAND_LENGTH];

  INLINE Floats* band(int index) { return &bands[index][WAITING]; }

  // Lets the last columns wait for the next block.
  INLINE void keep_last_columns() {
    UNROLL
    for (Floats* band : bands) {
      UNROLL
      for (int i = 0; i < WAITING; ++i) band[i] = band[BLOCK_SIDE * CHANNELS + i];
    }
  }
};

// Blurs one vector's width of a block, and transposes the result into `to` at `element`.
template <int CHANNELS>
NOINLINE void blur_vertically_and_transpose(const VectorWeights& weights, BlurState& state,
                                            const VectorColumn& rows, TransposedBlock<CHANNELS>& to,
                                            int element, Burst burst) {
  BlockBlur blur(weights, state);
  UNROLL
  for (int band = 0; band < BANDS; ++band) {
    Floats* columns = to.band(band) + element;
    const auto blurred_row = [&](int i) INLINED {
      const int row = band * LANES + i;
      burst.fetch_at_step(row);
      return blur.push(row, rows[row]);
    };
    transpose(blurred_row, [&](int j, Floats column) INLINED { columns[j] = column; });
  }
}

// Blurs one channel of one band in place. `columns` points to the channel's first column.
template <int CHANNELS>
NOINLINE void blur_horizontally(const VectorWeights& weights, BlurState& state, Floats* columns,
                                Burst burst) {
  BlockBlur blur(weights, state);
  UNROLL
  for (int j = 0; j < BLOCK_SIDE; ++j) {
    burst.fetch_at_step(j);
    columns[CHANNELS * j] = blur.push(j, columns[CHANNELS * j]);
  }
}

// Transposes one vector's width of a block back to rows, and blurs it. Here `element` counts from
// the first of the columns that have waited.
template <int CHANNELS>
NOINLINE void transpose_and_blur_vertically(const VectorWeights& weights, BlurState& state,
                                            const TransposedBlock<CHANNELS>& from, int element,
                                            VectorColumn& rows, Burst burst) {
  BlockBlur blur(weights, state);
  UNROLL
  for (int band = 0; band < BANDS; ++band) {
    const Floats* columns = from.bands[band] + element;
    const auto blur_row = [&](int i, Floats value) INLINED {
      const int row = band * LANES + i;
      burst.fetch_at_step(row);
      rows[row] = blur.push(row, value);
    };
    transpose([&](int j) INLINED { return columns[j]; }, blur_row);
  }
}

// Transposes a block of one channel, with no blur.
inline void transpose_block(Rows rows, TransposedBlock<1>& to) {
  for (int band = 0; band < BANDS; ++band) {
    for (int element = 0; element < BLOCK_SIDE; element += LANES) {
      transpose([&](int i) INLINED { return rows.at(band * LANES + i, element); },
                [&](int j, Floats column) INLINED { to.band(band)[element + j] = column; });
    }
  }
}

// Transposes a block back to rows, with no blur.
template <int CHANNELS>
void transpose_block(TransposedBlock<CHANNELS>& from, Rows rows) {
  for (int band = 0; band < BANDS; ++band) {
    for (int element = 0; element < BLOCK_SIDE * CHANNELS; element += LANES) {
      transpose([&](int j) INLINED { return from.band(band)[element + j]; },
                [&](int i, Floats row) INLINED { rows.set(band * LANES + i, element, row); });
    }
  }
}

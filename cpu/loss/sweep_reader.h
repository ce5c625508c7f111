// A sweep needs each pixel twice: first for the moments, and then for its own gradient.
//
// The gradient's rows lie HALO rows above the new ones. Dense float32 is simply read again there.
// Any other image is decoded once, and its last rows are kept for the next sweep.
#pragma once
#include "pixels.h"

// The decoded rows of one column of blocks, from the gradient's first row to the last new one.
template <int CHANNELS>
struct DecodedRows {
  static constexpr int ROW_LENGTH = Block<CHANNELS>::ROW_LENGTH;

  alignas(CACHE_LINE) float elements[HALO + BLOCK_SIDE][ROW_LENGTH];

  // Moves down by one block.
  INLINE void advance(const BlockReader<CHANNELS>& reader, int left) {
    UNROLL
    for (int row = 0; row < HALO; ++row) {
      UNROLL
      for (int i = 0; i < ROW_LENGTH; i += LANES) {
        store(&elements[row][i], load<Floats>(&elements[BLOCK_SIDE + row][i]));
      }
    }
    reader.copy(left, &elements[HALO]);
  }

  // Gives 16 rows, which start `first` rows below the gradient's first.
  INLINE Rows rows_from(int first) { return {elements[first], ROW_LENGTH}; }
};

// Reads x or y for the sweep whose gradient starts at row `top`.
template <int CHANNELS>
class SweepReader {
 public:
  SweepReader(const KernelParams& params, const Image& image, int b, int first_channel, int top)
      : keeps_rows(params.gradient.data && !is_dense_float32<CHANNELS>(image)) {
    const Border border = image_border(params);
    new_rows = {image, b, first_channel, top + HALO, border, params.byte_divisor};
    if (params.gradient.data && !keeps_rows) gradient_rows = {image, b, first_channel, top, border};
  }

  INLINE Rows read_for_moments(int left, DecodedRows<CHANNELS>& kept) {
    if (!keeps_rows) return new_rows.read(left, buffer);
    kept.advance(new_rows, left);
    return kept.rows_from(HALO);
  }

  INLINE Rows read_for_gradient(int left, DecodedRows<CHANNELS>& kept) {
    return keeps_rows ? kept.rows_from(0) : gradient_rows.read(left, buffer);
  }

 private:
  const bool keeps_rows;
  BlockReader<CHANNELS> new_rows, gradient_rows;
  Block<CHANNELS> buffer;
};

// A block of 16 x 16 pixels, which is the unit of all the CPU loss's work.
//
// A block has one channel, or the three interleaved channels of a channels-last RGB image. So each
// of its rows has 16 or 48 elements. Its size does not depend on the instruction set.
#pragma once
#include "simd.h"

// These must come after simd.h, because their templates call its overloads for vectors.
#include "blur.h"
#include "float64_fallback.h"
#include "results.h"

constexpr int BLOCK_SIDE = 16;

// The gradient chains two blurs, so it needs the inputs this far to every side.
constexpr int HALO = 2 * RADIUS;

// A block's rows, where they lie: in an image, or in a Block.
struct Rows {
  float* first;
  i64 pitch;  // This is the stride between rows, in elements.

  INLINE Floats at(int row, int element) const {
    return load<Floats>(first + row * pitch + element);
  }
  INLINE void set(int row, int element, Floats value) const {
    store(first + row * pitch + element, value);
  }
};

// Memory for one block.
template <int CHANNELS>
struct Block {
  static constexpr int ROW_LENGTH = CHANNELS * BLOCK_SIDE;
  using Row = float[ROW_LENGTH];

  alignas(CACHE_LINE) Row elements[BLOCK_SIDE];

  INLINE Rows rows() { return {elements[0], ROW_LENGTH}; }
};

// One number for each channel, repeated along a block's row.
template <int CHANNELS>
struct PerElement {
  alignas(CACHE_LINE) float values[CHANNELS * BLOCK_SIDE];

  void set_channel(int c, float value) {
    for (int i = c; i < CHANNELS * BLOCK_SIDE; i += CHANNELS) values[i] = value;
  }
  INLINE Floats at(int element) const { return load<Floats>(values + element); }
};

// Whether 16 rows from `first` all lie within a height, or 16 columns within a width.
INLINE bool is_block_inside(int first, int size) {
  return first >= 0 && first + BLOCK_SIDE <= size;
}

// Whether an image is channels-last RGB, or a slice of it, with nothing between a row's elements.
INLINE bool is_dense_rgb(const Image& image) { return image.channel == 1 && image.column == 3; }

// Whether the elements of a block's row lie side by side in this image.
template <int CHANNELS>
INLINE bool has_dense_rows(const Image& image) {
  return CHANNELS == 1 ? image.column == 1 : is_dense_rgb(image);
}

// Whether a block of this image can be used where it lies, with no decoding.
template <int CHANNELS>
INLINE bool is_dense_float32(const Image& image) {
  return image.format == FLOAT32 && has_dense_rows<CHANNELS>(image);
}

INLINE int element_bytes(int format) {
  if (format == FLOAT32 || format == WEIGHT) return 4;
  return format == FLOAT16 || format == BFLOAT16 ? 2 : 1;
}

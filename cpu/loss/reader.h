// Reads blocks of float32 from an image of any dtype and strides, by a border rule.
#pragma once
#include "block.h"
#include "channels.h"

// Loads LANES consecutive stored elements, and zero-extends them to 32 bits.
template <class Stored>
INLINE Bits load_widened(const Stored* from) {
  if constexpr (sizeof(Stored) == 4) return load<Bits>(from);
#if defined(__AVX512F__) && LANES == 16
  if constexpr (sizeof(Stored) == 1) return (Bits)_mm512_cvtepu8_epi32(load<__m128i>(from));
  if constexpr (sizeof(Stored) == 2) return (Bits)_mm512_cvtepu16_epi32(load<__m256i>(from));
#elif defined(__AVX2__) && LANES == 8
  if constexpr (sizeof(Stored) == 1) return (Bits)_mm256_cvtepu8_epi32(_mm_loadu_si64(from));
  if constexpr (sizeof(Stored) == 2) return (Bits)_mm256_cvtepu16_epi32(load<__m128i>(from));
#endif
  Bits bits;  // GCC 12 makes a dozen instructions of this loop, where x86 has one.
  UNROLL
  for (int i = 0; i < LANES; ++i) bits[i] = from[i];
  return bits;
}

// These two stand in for the stride between the pixels of a row, where that is a template argument.
constexpr int DENSE = -1;
constexpr int ANY_STRIDE = -2;

// Loads LANES stored elements at a stride. This may read what lies in the gap after the last one.
template <int STRIDE, class Stored>
INLINE Bits load_strided(const Stored* from, i64 stride) {
  const auto part = [&](int i) INLINED { return load_widened(from + i * LANES); };
  if constexpr (STRIDE == 1) return part(0);
  if constexpr (STRIDE == 3) return every_third(part(0), part(1), part(2));
  if constexpr (STRIDE == 4) return every_fourth(part(0), part(1), part(2), part(3));
  Bits bits;
  UNROLL
  for (int i = 0; i < LANES; ++i) bits[i] = from[i * stride];
  return bits;
}

// An image's size, and what lies beyond it.
struct Border {
  int height, width;
  int padding = SAME;
  float fill = 0;  // Unless the image is mirrored, it is padded with this value.
};

// Reads the blocks that have the 16 rows from `top`. A block may lie anywhere in the padded image.
template <int CHANNELS>
class BlockReader {
 public:
  using Row = typename Block<CHANNELS>::Row;

  BlockReader() = default;

  BlockReader(const Image& image, int b, int first_channel, int top, Border border,
              float byte_divisor = 1)
      : image(image), border(border), byte_divisor(byte_divisor) {
    for (int i = 0; i < BLOCK_SIDE; ++i) {
      const int row = source_index(top + i, border.height, border.padding);
      const i64 offset = image.at(b, first_channel, row, 0) * element_bytes(image.format);
      rows[i] = row < 0 ? nullptr : static_cast<char*>(image.data) + offset;
    }
    needs_no_copy = is_dense_float32<CHANNELS>(image) && is_block_inside(top, border.height);
    if (image.format == FLOAT32) choose_decoders<FLOAT32>();
    if (image.format == FLOAT16) choose_decoders<FLOAT16>();
    if (image.format == BFLOAT16) choose_decoders<BFLOAT16>();
    if (image.format == UINT8) choose_decoders<UINT8>();
    if (image.format == BOOL) choose_decoders<BOOL>();
    if (image.format == WEIGHT) choose_decoders<WEIGHT>();
  }

  // Gives the block whose first column is `left`: in place if it can, and else in the buffer.
  INLINE Rows read(int left, Block<CHANNELS>& buffer) const {
    if (needs_no_copy && is_block_inside(left, border.width)) {
      return {reinterpret_cast<float*>(rows[0]) + left * CHANNELS, image.row};
    }
    copy(left, buffer.elements);
    return buffer.rows();
  }

  // Decodes the block into 16 rows of memory.
  INLINE void copy(int left, Row* to) const {
    const bool is_inside = is_block_inside(left, border.width - columns_to_spare);
    const Decoder decoder = is_inside ? decode_inside : decode_anywhere;
    decoder(*this, left, to);
  }

 private:
  using Decoder = void (*)(const BlockReader&, int left, Row* to);

  template <int FORMAT>
  void choose_decoders() {
    decode_anywhere = decode_pixels<FORMAT>;
    decode_inside = decode_rows<FORMAT, ANY_STRIDE>;
    if (image.column == 1) decode_inside = decode_rows<FORMAT, 1>;
    if (image.column == 3) decode_inside = decode_rows<FORMAT, 3>;
    if (image.column == 4) decode_inside = decode_rows<FORMAT, 4>;
    if (has_dense_rows<CHANNELS>(image)) decode_inside = decode_rows<FORMAT, DENSE>;
    // The gap that a strided load reads after a row's last pixel may lie outside the tensor.
    columns_to_spare = image.column > 1 && !has_dense_rows<CHANNELS>(image) ? 1 : 0;
  }

  template <int FORMAT, int STRIDE>
  static void decode_rows(const BlockReader& reader, int left, Row* __restrict to) {
    const i64 stride = STRIDE > 0 ? STRIDE : reader.image.column;
    for (int i = 0; i < BLOCK_SIDE; ++i) {
      const auto* row = reinterpret_cast<const typename Storage<FORMAT>::type*>(reader.rows[i]);
      if (!row) {
        reader.fill_row(to[i]);
      } else if constexpr (STRIDE == DENSE) {
        reader.decode_dense_row<FORMAT>(row + left * CHANNELS, to[i]);
      } else {
        reader.decode_strided_row<FORMAT, STRIDE>(row + left * stride, stride, to[i]);
      }
    }
  }

  INLINE void fill_row(float* to) const {
    UNROLL
    for (int i = 0; i < CHANNELS * BLOCK_SIDE; i += LANES) store(to + i, splat(border.fill));
  }

  template <int FORMAT, class Stored>
  INLINE void decode_dense_row(const Stored* from, float* to) const {
    UNROLL
    for (int i = 0; i < CHANNELS * BLOCK_SIDE; i += LANES) {
      store(to + i, decode<FORMAT, Floats>(load_widened(from + i), byte_divisor));
    }
  }

  template <int FORMAT, int STRIDE, class Stored>
  INLINE void decode_strided_row(const Stored* from, i64 stride, float* to) const {
    UNROLL
    for (int column = 0; column < BLOCK_SIDE; column += LANES) {
      const auto channel = [&](int c) INLINED {
        const Bits stored =
            load_strided<STRIDE>(from + c * image.channel + column * stride, stride);
        return decode<FORMAT, Floats>(stored, byte_divisor);
      };
      if constexpr (CHANNELS == 1) {
        store(to + column, channel(0));
      } else {
        store_interleaved(to + 3 * column, channel(0), channel(1), channel(2));
      }
    }
  }

  // This takes one element at a time, for the image's edges.
  template <int FORMAT>
  static void decode_pixels(const BlockReader& reader, int left, Row* __restrict to) {
    for (int i = 0; i < BLOCK_SIDE; ++i) reader.fill_row(to[i]);
    for (int j = 0; j < BLOCK_SIDE; ++j) {
      const int column = source_index(left + j, reader.border.width, reader.border.padding);
      if (column < 0) continue;
      for (int i = 0; i < BLOCK_SIDE; ++i) {
        const auto* row = reinterpret_cast<const typename Storage<FORMAT>::type*>(reader.rows[i]);
        if (!row) continue;
        UNROLL
        for (int c = 0; c < CHANNELS; ++c) {
          const unsigned stored = row[reader.image.at(0, c, 0, column)];
          to[i][CHANNELS * j + c] = decode<FORMAT, float>(stored, reader.byte_divisor);
        }
      }
    }
  }

  Image image;
  Border border;
  float byte_divisor;
  char* rows[BLOCK_SIDE];  // A row of the padding that shows no row of the image is null.
  bool needs_no_copy;
  int columns_to_spare;  // This many must follow a block for decode_inside to take it.
  Decoder decode_inside, decode_anywhere;
};

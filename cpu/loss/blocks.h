// Moves blocks of LANES x LANES pixels between strided images and vectors, one row a vector.
#pragma once
#include <algorithm>

#include "channels.h"
// After simd.h, whose overloads their templates must see.
#include "pixel_gradient.h"
#include "results.h"
#include "ssim_math.h"

constexpr int HALO = 2 * RADIUS;

// LANES consecutive stored pixels, zero-extended.
template <class T> INLINE Bits widen(const T* from) {
  if constexpr (sizeof(T) == 4) return load<Bits>(from);
#if defined(__AVX2__) && LANES == 8  // GCC 12 makes a dozen instructions of the general form
  if constexpr (sizeof(T) == 1) return (Bits)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i*)from));
  if constexpr (sizeof(T) == 2) return (Bits)_mm256_cvtepu16_epi32(load<__m128i>(from));
#endif
  Bits bits;
  UNROLL for (int i = 0; i < LANES; ++i) bits[i] = from[i];
  return bits;
}

struct EvenLanes {
  static constexpr int lane(int i) { return 2 * i; }
};

// LANES pixels at a stride, or with a stride of 3 one channel of them. Reads up to, but not including,
// the pixel after them.
template <int STRIDE, int CHANNEL, class T> INLINE Bits gather(const T* from) {
  const auto part = [&](int i) INLINED { return widen(from + i * LANES); };
  if constexpr (STRIDE == 1) {
    return part(0);
  } else if constexpr (STRIDE == 3) {
    return channel_of<CHANNEL>(part(0), part(1), part(2));
  } else {
    return shuffle<EvenLanes>(shuffle<EvenLanes>(part(0), part(1)), shuffle<EvenLanes>(part(2), part(3)));
  }
}

INLINE int pixel_bytes(int format) { return format == FLOAT32 ? 4 : format == FLOAT16 || format == BFLOAT16 ? 2 : 1; }

// One plane of an image, padded without end, at the LANES rows from `top`.
class BlockReader {
 public:
  BlockReader() = default;

  // `staging`: the image has three channels, whose readers share it and take turns in order.
  BlockReader(const Image& image, int b, int c, int top, int height, int width, int padding,
              float outside, float byte_divisor, Staging* staging = nullptr)
      : stride(image.column), pitch(image.row), width(width), padding(padding), channel(c), outside(outside),
        byte_divisor(byte_divisor) {
    const int within_pixel = is_rgb(image) ? c : 0;
    const bool inside = top >= 0 && top + LANES <= height;
    direct = inside && image.format == FLOAT32 && stride == 1;
    staged = inside && is_rgb(image) ? staging : nullptr;
    switch (image.format) {
      case FLOAT32: choose<FLOAT32>(within_pixel); break;
      case FLOAT16: choose<FLOAT16>(within_pixel); break;
      case BFLOAT16: choose<BFLOAT16>(within_pixel); break;
      case UINT8: choose<UINT8>(within_pixel); break;
      default: choose<BOOL>(within_pixel);
    }
    for (int i = 0; i < LANES; ++i) {
      const int row = source_index(top + i, height, padding);
      rows[i] = (const char*)image.data + image.at(b, c, std::max(row, 0), 0) * pixel_bytes(image.format);
      missing |= (row < 0) << i;
    }
  }

  INLINE void read(int left, Floats* to) const {
    (left >= 0 && left + LANES + (stride > 1) <= width ? read_inside : read_anywhere)(*this, left, to);
    for (int i = 0; missing >> i; ++i)
      if (missing >> i & 1) to[i] = splat(outside);
  }

  // As `read`, but `spare` is used only if the block is not to be had without a copy.
  INLINE Rows rows_at(int left, Floats* spare) const {
    if (left >= 0 && left + LANES <= width) {
      if (direct) return {(const float*)rows[0] + left, pitch};
      if (staged) {
        if (channel == 0) read_channels(*this, left, staged->at(left));
        return staged->at(left, channel);
      }
    }
    read(left, spare);
    return spare;
  }

 private:
  using Read = void (*)(const BlockReader&, int, Floats*);

  template <int FORMAT> void choose(int within_pixel) {
    read_anywhere = read_pixels<FORMAT>, read_channels = split<FORMAT>;
    read_inside = within_pixel == 1   ? read_vectors<FORMAT, 3, 1>
                  : within_pixel == 2 ? read_vectors<FORMAT, 3, 2>
                  : stride == 1       ? read_vectors<FORMAT, 1>
                  : stride == 3       ? read_vectors<FORMAT, 3>
                  : stride == 4       ? read_vectors<FORMAT, 4>
                                      : read_anywhere;
  }

  // An RGB image's loads start at a pixel, whatever the channel, so that they straddle no cache lines.
  template <int FORMAT, int STRIDE, int CHANNEL = 0>
  static void read_vectors(const BlockReader& r, int left, Floats* __restrict to) {
    UNROLL for (int i = 0; i < LANES; ++i) {
      const auto* row = (const typename Storage<FORMAT>::type*)r.rows[i] - CHANNEL;
      to[i] = decode<FORMAT, Floats>(gather<STRIDE, CHANNEL>(row + (i64)left * STRIDE), r.byte_divisor);
    }
  }

  template <int FORMAT> static void split(const BlockReader& r, int left, Floats* __restrict to) {
    for (int i = 0; i < LANES; ++i) {
      const auto* row = (const typename Storage<FORMAT>::type*)r.rows[i] + (i64)left * 3;
      prefetch<3>(row + 2 * 3 * LANES);  // from the outer cache, where `Lookahead` left it
      const Bits a = widen(row), b = widen(row + LANES), c = widen(row + 2 * LANES);
      to[i] = decode<FORMAT, Floats>(channel_of<0>(a, b, c), r.byte_divisor);
      to[LANES + i] = decode<FORMAT, Floats>(channel_of<1>(a, b, c), r.byte_divisor);
      to[2 * LANES + i] = decode<FORMAT, Floats>(channel_of<2>(a, b, c), r.byte_divisor);
    }
  }

  template <int FORMAT> static void read_pixels(const BlockReader& r, int left, Floats* __restrict to) {
    for (int i = 0; i < LANES; ++i) to[i] = splat(r.outside);
    for (int j = 0; j < LANES; ++j) {
      const int column = source_index(left + j, r.width, r.padding);
      if (column < 0) continue;
      for (int i = 0; i < LANES; ++i) {
        const auto* row = (const typename Storage<FORMAT>::type*)r.rows[i];
        store((float*)(to + i) + j, decode<FORMAT, float, unsigned>(row[column * r.stride], r.byte_divisor));
      }
    }
  }

  const char* rows[LANES];
  unsigned missing = 0;  // a bit for each row in the zero padding, which reads row 0 and drops it
  Read read_inside, read_anywhere, read_channels;
  Staging* staged;
  i64 stride, pitch;
  int width, padding, channel;
  bool direct;
  float outside, byte_divisor;
};

// One plane of a float32 image at the LANES rows from `top`. What falls outside is dropped.
class BlockWriter {
 public:
  BlockWriter() = default;

  // `staging` is as for a reader: then a block reaches the image with its last channel.
  BlockWriter(const Image& image, int b, int c, int top, int height, int width, Staging* staging)
      : plane((float*)image.data + image.at(b, c, 0, 0)), staged(is_rgb(image) ? staging : nullptr),
        stride(image.column), pitch(image.row), top(top), height(height), width(width), channel(c),
        by_vectors((stride == 1 || staged) && top >= 0 && top + LANES <= height) {}

  template <class Row> INLINE void write(int left, Row row) const {
    Floats spare[LANES];
    const bool whole = by_vectors && left >= 0 && left + LANES <= width;
    const Rows to = !whole ? spare : staged ? staged->at(left, channel) : Rows(at(0, left), pitch);
    for (int i = 0; i < LANES; ++i) store(to.first + i * to.pitch, row(i));
    if (!whole) write_pixels(left, spare);
    else if (staged && channel == 2) merge(left);
  }

 private:
  INLINE float* at(int row, int column) const { return plane + (top + row) * pitch + column * stride; }

  NOINLINE void merge(int left) const {
    const Floats* from = staged->at(left);
    const Rows to = {at(0, left) - channel, pitch};
    for (int i = 0; i < LANES; ++i) store_pixels(to.first + i * to.pitch, from[i], from[LANES + i], from[2 * LANES + i]);
  }

  NOINLINE void write_pixels(int left, const Floats* from) const {
    const int first = std::max(-left, 0), last = std::min(width - left, LANES);
    for (int i = std::max(-top, 0); i < std::min(height - top, LANES); ++i)
      for (int j = first; j < last; ++j) *at(i, left + j) = from[i][j];
  }

  float* plane;
  Staging* staged;
  i64 stride, pitch;
  int top, height, width, channel;
  bool by_vectors;
};

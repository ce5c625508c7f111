// Moves blocks of LANES x LANES pixels between strided images and vectors, one row a vector.
#pragma once
#include "../cuda/ssim_math.h"
#include "simd.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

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

// LANES pixels at a stride are covered by STRIDE vectors. The last is pulled back so that it ends
// on the last pixel: nothing beyond the image is touched.
template <int STRIDE> constexpr int part_start(int part) {
  return part == STRIDE - 1 ? (LANES - 1) * (STRIDE - 1) : part * LANES;
}

template <int STRIDE, int PART> struct TakeFromPart {
  static constexpr int lane(int i) {
    const int at = i * STRIDE - part_start<STRIDE>(PART);
    return at >= 0 && at < LANES ? LANES + at : i;
  }
};

template <int STRIDE, int PART> struct PutInPart {
  static constexpr int lane(int i) {
    const int at = part_start<STRIDE>(PART) + i;
    return at % STRIDE == 0 ? LANES + at / STRIDE : i;
  }
};

template <int STRIDE, int PART = STRIDE - 1, class T> INLINE Bits gather(const T* from) {
  const Bits part = widen(from + part_start<STRIDE>(PART));
  if constexpr (PART == 0) return shuffle<TakeFromPart<STRIDE, 0>>(part, part);
  else return shuffle<TakeFromPart<STRIDE, PART>>(gather<STRIDE, PART - 1>(from), part);
}

// One plane of an image, padded without end, at the LANES rows from `top`.
class BlockReader {
 public:
  BlockReader() = default;

  BlockReader(const Image& image, int b, int c, int top, int height, int width, int padding,
              float outside, float byte_divisor)
      : stride(image.column), width(width), padding(padding), outside(outside),
        byte_divisor(byte_divisor) {
    switch (image.format) {
      case FLOAT32: choose<FLOAT32>(); break;
      case FLOAT16: choose<FLOAT16>(); break;
      case BFLOAT16: choose<BFLOAT16>(); break;
      case UINT8: choose<UINT8>(); break;
      default: choose<BOOL>();
    }
    for (int i = 0; i < LANES; ++i) {
      const int row = source(top + i, height, padding);
      rows[i] = row < 0 ? nullptr : (const char*)image.data + image.at(b, c, row, 0) * pixel_bytes;
    }
  }

  INLINE void read(int left, Floats* to) const {
    (left >= 0 && left + LANES <= width ? read_inside : read_anywhere)(*this, left, to);
  }

 private:
  using Read = void (*)(const BlockReader&, int, Floats*);

  template <int FORMAT> void choose() {
    pixel_bytes = sizeof(typename Storage<FORMAT>::type);
    read_anywhere = read_pixels<FORMAT>;
    read_inside = stride == 1   ? read_vectors<FORMAT, 1>
                  : stride == 3 ? read_vectors<FORMAT, 3>
                  : stride == 4 ? read_vectors<FORMAT, 4>
                                : read_anywhere;
  }

  template <int FORMAT, int STRIDE>
  static void read_vectors(const BlockReader& r, int left, Floats* __restrict to) {
    UNROLL for (int i = 0; i < LANES; ++i) {
      const auto* row = (const typename Storage<FORMAT>::type*)r.rows[i];
      to[i] = row ? decode<FORMAT, Floats>(gather<STRIDE>(row + (i64)left * STRIDE), r.byte_divisor)
                  : splat(r.outside);
    }
  }

  template <int FORMAT> static void read_pixels(const BlockReader& r, int left, Floats* __restrict to) {
    for (int i = 0; i < LANES; ++i) to[i] = splat(r.outside);
    for (int j = 0; j < LANES; ++j) {
      const int column = source(left + j, r.width, r.padding);
      if (column < 0) continue;
      for (int i = 0; i < LANES; ++i)
        if (const auto* row = (const typename Storage<FORMAT>::type*)r.rows[i])
          store((float*)(to + i) + j, decode<FORMAT, float, unsigned>(row[column * r.stride], r.byte_divisor));
    }
  }

  const char* rows[LANES];
  Read read_inside, read_anywhere;
  i64 stride;
  int pixel_bytes, width, padding;
  float outside, byte_divisor;
};

// One plane of a float32 image at the LANES rows from `top`. What falls outside is dropped.
class BlockWriter {
 public:
  BlockWriter() = default;

  // `owns_pixels`: no other thread writes the other channels of these pixels.
  BlockWriter(const Image& image, int b, int c, int top, int height, int width, bool owns_pixels)
      : stride(image.column), width(width), blend(owns_pixels && image.column == 3) {
    for (int i = 0; i < LANES; ++i)
      rows[i] = top + i >= 0 && top + i < height ? (float*)image.data + image.at(b, c, top + i, 0) : nullptr;
  }

  INLINE void write(int left, const Floats* from) const {
    const bool inside = left >= 0 && left + LANES <= width;
    if (inside && stride == 1) {
      UNROLL for (int i = 0; i < LANES; ++i)
        if (rows[i]) store(rows[i] + left, from[i]);
    } else if (inside && blend) {
      UNROLL for (int i = 0; i < LANES; ++i)
        if (rows[i]) blend_channel(rows[i] + 3 * (i64)left, from[i]);
    } else {
      write_pixels(left, from);
    }
  }

 private:
  static INLINE void blend_channel(float* to, Floats v) {
    float *second = to + part_start<3>(1), *third = to + part_start<3>(2);
    const Floats a = load<Floats>(to), b = load<Floats>(second), c = load<Floats>(third);
    store(to, shuffle<PutInPart<3, 0>>(a, v));
    store(second, shuffle<PutInPart<3, 1>>(b, v));
    store(third, shuffle<PutInPart<3, 2>>(c, v));
  }

  __attribute__((noinline)) void write_pixels(int left, const Floats* from) const {
    const int first = left < 0 ? -left : 0, last = width - left < LANES ? width - left : LANES;
    for (int i = 0; i < LANES; ++i)
      for (int j = first; rows[i] && j < last; ++j) rows[i][(left + j) * stride] = from[i][j];
  }

  float* rows[LANES];
  i64 stride;
  int width;
  bool blend;
};

// Moves blocks of LANES x LANES pixels between strided images and vectors, one row a vector.
#pragma once
#include <cstdint>

#include "simd.h"
// After simd.h, whose overloads its templates must see.
#include "../cuda/ssim_math.h"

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

// One channel of LANES three-channel pixels lies in three vectors, and in different lanes of each:
// two blends and one permutation gather it, and the reverse puts it back.
template <int CHANNEL, int PART> struct BlendChannel {
  static constexpr int lane(int i) { return (PART * LANES + i) % 3 == CHANNEL ? LANES + i : i; }
};
struct ToPixelOrder {
  static constexpr int lane(int i) { return 3 * i % LANES; }
};
template <int CHANNEL> struct ToMemoryOrder {
  static constexpr int lane(int i) { return i % 3 == CHANNEL ? i / 3 : lane(i + LANES); }
};
struct EvenLanes {
  static constexpr int lane(int i) { return 2 * i; }
};

// LANES pixels at a stride. Reads up to, but not including, the pixel after them.
template <int STRIDE, class T> INLINE Bits gather(const T* from) {
  const auto part = [&](int i) INLINED { return widen(from + i * LANES); };
  if constexpr (STRIDE == 1) {
    return part(0);
  } else if constexpr (STRIDE == 3) {
    const Bits mixed = shuffle<BlendChannel<0, 2>>(shuffle<BlendChannel<0, 1>>(part(0), part(1)), part(2));
    return shuffle<ToPixelOrder>(mixed, mixed);
  } else {
    return shuffle<EvenLanes>(shuffle<EvenLanes>(part(0), part(1)), shuffle<EvenLanes>(part(2), part(3)));
  }
}

// A sweep follows more rows at once than the processor's own prefetcher does.
template <class T> INLINE void prefetch_after(const T* row, int left, i64 stride) {
  __builtin_prefetch((const void*)((std::uintptr_t)row + (left + 16) * stride * sizeof(T)));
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
    (left >= 0 && left + LANES + (stride > 1) <= width ? read_inside : read_anywhere)(*this, left, to);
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
      prefetch_after(row, left, STRIDE);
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
      : stride(image.column), width(width), blended(owns_pixels && image.column == 3 && image.channel == 1 ? c : -1) {
    for (int i = 0; i < LANES; ++i)
      rows[i] = top + i >= 0 && top + i < height ? (float*)image.data + image.at(b, c, top + i, 0) : nullptr;
  }

  INLINE void write(int left, const Floats* from) const {
    const bool inside = left >= 0 && left + LANES <= width;
    UNROLL for (int i = 0; i < LANES; ++i) prefetch_after(rows[i], left, stride);
    if (inside && stride == 1) {
      UNROLL for (int i = 0; i < LANES; ++i)
        if (rows[i]) store(rows[i] + left, from[i]);
    } else if (inside && blended >= 0) {
      blended == 0 ? blend_rows<0>(left, from) : blended == 1 ? blend_rows<1>(left, from) : blend_rows<2>(left, from);
    } else {
      write_pixels(left, from);
    }
  }

 private:
  template <int CHANNEL> INLINE void blend_rows(int left, const Floats* from) const {
    UNROLL for (int i = 0; i < LANES; ++i) {
      if (!rows[i]) continue;
      float* to = rows[i] + 3 * (i64)left - CHANNEL;
      const Floats v = shuffle<ToMemoryOrder<CHANNEL>>(from[i], from[i]);
      store(to, shuffle<BlendChannel<CHANNEL, 0>>(load<Floats>(to), v));
      store(to + LANES, shuffle<BlendChannel<CHANNEL, 1>>(load<Floats>(to + LANES), v));
      store(to + 2 * LANES, shuffle<BlendChannel<CHANNEL, 2>>(load<Floats>(to + 2 * LANES), v));
    }
  }

  __attribute__((noinline)) void write_pixels(int left, const Floats* from) const {
    const int first = left < 0 ? -left : 0, last = width - left < LANES ? width - left : LANES;
    for (int i = 0; i < LANES; ++i)
      for (int j = first; rows[i] && j < last; ++j) rows[i][(left + j) * stride] = from[i][j];
  }

  float* rows[LANES];
  i64 stride;
  int width;
  int blended;  // the channel, if whole three-channel pixels may be read and written back
};

// Vectors of floats, through GCC's and Clang's vector extensions. The build compiles cpu/ once
// per instruction set, and LANES follows.
#pragma once
#include <cstring>
#include <utility>

#include "formats.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
#endif

#define INLINED __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int Ints __attribute__((vector_size(4 * LANES)));
typedef unsigned Bits __attribute__((vector_size(4 * LANES)));
typedef float Quad __attribute__((vector_size(16)));

constexpr int ceil_div(i64 n, i64 d) { return (n + d - 1) / d; }

template <class T> INLINE T load(const void* from) {
  T v;
  std::memcpy(&v, from, sizeof v);
  return v;
}
template <class T> INLINE void store(void* to, T v) { std::memcpy(to, &v, sizeof v); }

constexpr int CACHE_LINE = 64;
constexpr int NEAREST_CACHE = 3, OUTER_CACHE = 1;  // as __builtin_prefetch names them

template <int VECTORS, int CACHE = NEAREST_CACHE> INLINE void prefetch(const void* from) {
  UNROLL for (unsigned i = 0; i < VECTORS * sizeof(Floats); i += CACHE_LINE) __builtin_prefetch((const char*)from + i, 0, CACHE);
}

INLINE Floats splat(float v) { return v - Floats{}; }
INLINE Ints lane_numbers() {
  constexpr int numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<Ints>(numbers);
}
INLINE Floats absolute(Floats v) { return (Floats)((Bits)v & 0x7fffffffu); }
#if defined(__AVX2__) && LANES == 8  // GCC makes a comparison and a blend of ssim_math.h's
INLINE Floats not_below_zero(Floats v) { return _mm256_max_ps(Floats{}, v); }
#endif
INLINE Floats maximum(Floats a, Floats b) { return a > b ? a : b; }  // b if either is NaN
INLINE bool any(Ints v) {
#if defined(__AVX2__) && LANES == 8
  return _mm256_movemask_ps((Floats)v);
#else
  int all = 0;
  UNROLL for (int i = 0; i < LANES; ++i) all |= v[i];
  return all;
#endif
}
INLINE Floats minimum(Floats a, Floats b) { return a < b ? a : b; }

INLINE Quad quad(Floats v, int i) {
#if defined(__AVX2__) && LANES == 8
  return i ? _mm256_extractf128_ps(v, 1) : _mm256_castps256_ps128(v);
#else
  return load<Quad>((const float*)&v + 4 * i);
#endif
}

INLINE float lane_sum(Floats v) {
  Quad sum = quad(v, 0);
  UNROLL for (int i = 1; i < LANES / 4; ++i) sum += quad(v, i);
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

template <class Pick, class T, int... I>
INLINE T shuffle(T a, T b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::lane(I)...);
#else
  return __builtin_shuffle(a, b, Ints{Pick::lane(I)...});
#endif
}

// Lane i of the result is lane Pick::lane(i) of a followed by b.
template <class Pick, class T> INLINE T shuffle(T a, T b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, LANES>{});
}

// The same pick of four from each quad of a (0..3) and of b (4..7).
template <int... PICKS> struct InQuads {
  static constexpr int lane(int i) {
    constexpr int picks[] = {PICKS...};
    return i / 4 * 4 + picks[i % 4] % 4 + picks[i % 4] / 4 * LANES;
  }
};

// A block of floats, in an image or in an array, as the function of a row's number that transposes,
// blurs and writers take.
struct Rows {
  float* first;
  i64 pitch;

  Rows(const void* first, i64 pitch = LANES) : first((float*)first), pitch(pitch) {}
  INLINE Floats operator()(int i) const { return load<Floats>(first + i * pitch); }
};

struct FourRows { Floats rows[4]; };

// The four rows from `first`, each quad of them transposed where it is.
template <class Row> INLINE FourRows transpose_quads(Row row, int first) {
  const Floats a = row(first), b = row(first + 1), c = row(first + 2), d = row(first + 3);
  const Floats ab0 = shuffle<InQuads<0, 4, 1, 5>>(a, b), ab1 = shuffle<InQuads<2, 6, 3, 7>>(a, b);
  const Floats cd0 = shuffle<InQuads<0, 4, 1, 5>>(c, d), cd1 = shuffle<InQuads<2, 6, 3, 7>>(c, d);
  return {{shuffle<InQuads<0, 1, 4, 5>>(ab0, cd0), shuffle<InQuads<2, 3, 6, 7>>(ab0, cd0),
           shuffle<InQuads<0, 1, 4, 5>>(ab1, cd1), shuffle<InQuads<2, 3, 6, 7>>(ab1, cd1)}};
}

// to[i][j] = row(j)[i]
template <class Row> INLINE void transpose(Row row, Floats* __restrict to) {
#if defined(__AVX2__) && LANES == 8  // half the stores of the general form: 3 % of the loss's time
  const FourRows upper = transpose_quads(row, 0), lower = transpose_quads(row, 4);
  UNROLL for (int i = 0; i < 4; ++i) {
    to[i] = _mm256_insertf128_ps(upper.rows[i], quad(lower.rows[i], 0), 1);
    to[4 + i] = _mm256_permute2f128_ps(upper.rows[i], lower.rows[i], 0x31);
  }
#else  // the stores put the quads in place, which works at any width
  UNROLL for (int g = 0; g < LANES; g += 4) {
    const FourRows turned = transpose_quads(row, g);
    UNROLL for (int i = 0; i < 4; ++i)
      UNROLL for (int q = 0; q < LANES / 4; ++q) store((float*)(to + 4 * q + i) + g, quad(turned.rows[i], q));
  }
#endif
}

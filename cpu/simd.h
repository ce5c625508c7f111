// Vectors of floats, through the vector extensions of GCC and Clang.
//
// cpu/ is compiled once for each instruction set. A vector has 16 lanes with AVX-512, 8 with AVX2,
// and 4 with SSE2 or NEON.
#pragma once
#include <cstring>
#include <utility>

#include "arithmetic.h"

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

#define INLINED __attribute__((always_inline))  // This is INLINE for a lambda.
#define NOINLINE __attribute__((noinline))
#define UNROLL_BY_TWO _Pragma("GCC unroll 2")
#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int Ints __attribute__((vector_size(4 * LANES)));  // A comparison gives these.
typedef unsigned Bits __attribute__((vector_size(4 * LANES)));

constexpr int CACHE_LINE = 64;

constexpr int ceil_div(i64 dividend, i64 divisor) { return (dividend + divisor - 1) / divisor; }

// These two take an address of any alignment.
template <class T>
INLINE T load(const void* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}
template <class T>
INLINE void store(void* to, T value) {
  std::memcpy(to, &value, sizeof value);
}

// Puts one value in every lane.
INLINE Floats splat(float value) { return value - Floats{}; }

INLINE Ints lane_numbers() {
  constexpr int numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<Ints>(numbers);
}

INLINE Floats absolute(Floats value) { return (Floats)((Bits)value & 0x7fffffffu); }

// These two give `b` if either is NaN.
INLINE Floats minimum(Floats a, Floats b) { return a < b ? a : b; }
INLINE Floats maximum(Floats a, Floats b) { return a > b ? a : b; }

// GCC would make a comparison and a blend of the general form in arithmetic.h.
#if defined(__AVX512F__) && LANES == 16
INLINE Floats not_below_zero(Floats value) { return _mm512_max_ps(Floats{}, value); }
#elif defined(__AVX2__) && LANES == 8
INLINE Floats not_below_zero(Floats value) { return _mm256_max_ps(Floats{}, value); }
#endif

// Whether a comparison holds in any lane.
INLINE bool any(Ints holds) {
#if defined(__AVX512F__) && LANES == 16
  return _mm512_test_epi32_mask((__m512i)holds, (__m512i)holds);
#elif defined(__AVX2__) && LANES == 8
  return _mm256_movemask_ps((Floats)holds);
#else
  int in_any_lane = 0;
  UNROLL
  for (int i = 0; i < LANES; ++i) in_any_lane |= holds[i];
  return in_any_lane;
#endif
}

INLINE float lane_sum(Floats value) {
  typedef float Quad __attribute__((vector_size(16)));
  Quad quads[LANES / 4];
  std::memcpy(quads, &value, sizeof value);
  Quad sum = quads[0];
  UNROLL
  for (int i = 1; i < LANES / 4; ++i) sum += quads[i];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

template <class Choice, class T, int... I>
INLINE T shuffle(T a, T b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Choice::lane(I)...);
#else
  return __builtin_shuffle(a, b, Ints{Choice::lane(I)...});
#endif
}

// Lane i of the result is lane Choice::lane(i) of `a` followed by `b`.
template <class Choice, class T>
INLINE T shuffle(T a, T b) {
  return shuffle<Choice>(a, b, std::make_integer_sequence<int, LANES>{});
}

struct EvenLanes {
  static constexpr int lane(int i) { return 2 * i; }
};

struct OddLanes {
  static constexpr int lane(int i) { return 2 * i + 1; }
};

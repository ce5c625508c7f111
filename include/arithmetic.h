// Small operations that every compiler of the kernels must provide: NVRTC, hiprtc, GCC and Clang.
//
// In this folder a template parameter F is float, double or the CPU's vector of floats, and U is
// the unsigned integer type of the same shape. No GPU build includes a system header, because NVRTC
// and hiprtc have none.
#pragma once

#if defined(__CUDACC__) || defined(__HIP__)
#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define NO_UNROLL _Pragma("unroll 1")
#else
#include <math.h>
#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define NO_UNROLL
#endif

typedef long long i64;

// Reads the bits of a value as another type, as C++20's std::bit_cast does.
template <class To, class From>
INLINE To bit_cast(From from) {
  union {
    From from;
    To to;
  } both = {from};
  return both.to;
}

INLINE int minimum(int a, int b) { return a < b ? a : b; }
INLINE int maximum(int a, int b) { return a > b ? a : b; }
INLINE float maximum(float a, float b) { return fmaxf(a, b); }
INLINE float absolute(float value) { return fabsf(value); }

template <class F>
INLINE F not_below_zero(F value) {
  return value < 0.0f ? F{} : value;
}
INLINE float not_below_zero(float value) { return fmaxf(value, 0); }
// This tests the sign bit as an integer, because most GPUs have very few float64 units.
INLINE double not_below_zero(double value) { return bit_cast<i64>(value) < 0 ? 0 : value; }

// Clamps to [0, limit]. A NaN stays a NaN, as in torch.clamp.
template <class F>
INLINE F clamped(F value, float limit) {
  return value < 0.0f ? F{} : value > limit ? F{} + limit : value;
}

// Gives scale * term, except that a scale of 0 gives 0 even for a NaN. A term that the loss does
// not use must add nothing to the gradient.
template <class F>
INLINE F scaled_or_zero(float scale, F term) {
  return scale == 0 ? F{} : scale * term;
}

// Gives a / b. On a GPU it takes the hardware's approximate reciprocal, which is one instruction
// and leaves the quotient within 2 ulp. b must not be a denormal.
template <class F>
INLINE F fast_divide(float a, F b) {
#ifdef __CUDACC__
  asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(b));
  return a * b;
#elif defined(__HIP__)
  return a * __builtin_amdgcn_rcpf(b);
#else
  return a / b;
#endif
}

// On NVIDIA's GPUs this refines float32's reciprocal with one Newton step. The result is good to
// 1e-13, and takes half the work of a true division.
INLINE double fast_divide(float a, double b) {
#ifdef __CUDACC__
  const double rough = fast_divide(1, (float)b);
  return a * (rough + rough * (1 - b * rough));
#else
  return a / b;
#endif
}

template <class F>
INLINE F reciprocal(F value) {
  return fast_divide(1, value);
}

// Gives a / b, rounded as a true division is.
template <class F>
INLINE F exact_divide(F a, float b) {
  return a / b;
}
// For one float, a Newton step corrects the product with the reciprocal.
INLINE float exact_divide(float a, float b) {
  const float inverse = reciprocal(b);
  const float rough = a * inverse;
  const float remainder = fmaf(-rough, b, a);
  return fmaf(remainder, inverse, rough);
}

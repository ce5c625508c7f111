// Pixel formats to and from float32. Integer arithmetic alone, so that one piece of code serves
// NVRTC (which has no headers), the host and the CPU's vectors: F is float or a vector of floats,
// and U the unsigned type of the same shape.
#pragma once
#include "problem.h"

template <int FORMAT> struct Storage { typedef unsigned short type; };
template <> struct Storage<FLOAT32> { typedef unsigned type; };
template <> struct Storage<UINT8> { typedef unsigned char type; };
template <> struct Storage<BOOL> { typedef unsigned char type; };

template <class To, class From> INLINE To same_bits(From from) {
  union { From from; To to; } both = {from};
  return both.to;
}

// On a GPU, to 2 ulp: the exact division is a subroutine, whose registers the kernels cannot spare,
// and __fdividef spends three instructions on denormal divisors, which we do not have.
template <class F> INLINE F over(float a, F b) {
#ifdef __CUDACC__
  asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(b));
  return a * b;
#elif defined(__HIP__)
  return a * __builtin_amdgcn_rcpf(b);
#else
  return a / b;
#endif
}
// On NVIDIA's GPUs, one Newton step from float32's reciprocal. That is good to 1e-13, and half the work.
INLINE double over(float a, double b) {
#ifdef __CUDACC__
  const double rough = over(1, (float)b);
  return a * (rough + rough * (1 - b * rough));
#else
  return a / b;
#endif
}
template <class F> INLINE F reciprocal(F v) { return over(1, v); }

// a / b, rounded as the division is: one Newton step mends the product with the reciprocal.
template <class F> INLINE F quotient(F a, float b) { return a / b; }
INLINE float quotient(float a, float b) {
  const float r = reciprocal(b), q = a * r;
  return fmaf(fmaf(-q, b, a), r, q);
}

// `raw` is a stored pixel, zero-extended. A byte stands for raw / byte_divisor: a true division,
// so that it equals the float that `target / 255` gives and their difference is exactly 0.
template <int FORMAT, class F, class U> INLINE F decode(U raw, float byte_divisor) {
  if constexpr (FORMAT == FLOAT32) {
    return same_bits<F>(raw);
  } else if constexpr (FORMAT == BFLOAT16) {
    return same_bits<F>(raw << 16);
  } else if constexpr (FORMAT == FLOAT16) {
    const U exponent = raw & 0x7c00u, rebiased = ((raw & 0x7fffu) << 13) + (112u << 23);
    const U subnormal = same_bits<U>(same_bits<F>(rebiased + (1u << 23)) - 0x1p-14f);
    const U normal = exponent == 0x7c00u ? rebiased + (112u << 23) : rebiased;
    return same_bits<F>((exponent == 0u ? subnormal : normal) | (raw & 0x8000u) << 16);
  } else if constexpr (FORMAT == BOOL) {  // true need not be 1: Pillow's is 255
    return raw == 0u ? F{} : F{} + 1.0f;
  } else {
    return quotient(same_bits<F>(raw | 0x4b000000u) - 0x1p23f, byte_divisor);
  }
}

// On a GPU torch's `target / 255` is a product with the reciprocal, and may be a last bit off the
// quotient. A float that is as near as that to the decoded byte stands for the same level.
template <class F> INLINE F snapped(F byte, F other) {
  const F difference = other - byte, slack = byte * 0x1p-23f;
  return (difference < 0.0f ? -difference : difference) <= slack ? other : byte;
}

// Rounds to nearest, ties to even.
template <int FORMAT> INLINE typename Storage<FORMAT>::type encode(float value) {
  const unsigned bits = same_bits<unsigned>(value), size = bits & 0x7fffffffu;
  if constexpr (FORMAT == FLOAT32) {
    return bits;
  } else if constexpr (FORMAT == BFLOAT16) {
    return size > 0x7f800000u ? 0x7fc0u : (bits + 0x7fffu + (bits >> 16 & 1u)) >> 16;
  } else {
    const unsigned special = size > 0x7f800000u ? 0x7e00u : 0x7c00u;
    // Adding 0.5 leaves a subnormal half's bits, rounded, at the bottom of the float.
    const unsigned subnormal = same_bits<unsigned>(same_bits<float>(size) + 0.5f) - (126u << 23);
    const unsigned normal = (size - (112u << 23) + 0xfffu + (size >> 13 & 1u)) >> 13;
    return (bits >> 16 & 0x8000u) |
           (size >= 143u << 23 ? special : size < 113u << 23 ? subnormal : normal);
  }
}

template <int FORMAT> INLINE unsigned raw_pixel(const Image& image, i64 at) {
  return static_cast<const typename Storage<FORMAT>::type*>(image.data)[at];
}

template <int FORMAT> INLINE float pixel_as(const Image& image, i64 at, float byte_divisor) {
  return decode<FORMAT, float>(raw_pixel<FORMAT>(image, at), byte_divisor);
}

INLINE float mask_weight(const Image& mask, i64 at) {
  return mask.format == BOOL ? pixel_as<BOOL>(mask, at, 1) : pixel_as<FLOAT32>(mask, at, 1);
}

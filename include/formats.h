// Converts stored pixels to and from float32.
//
// The conversions use integer arithmetic alone. So the same code serves the CPU's vectors and the
// run-time compilers, which have no header for half precision.
#pragma once
#include "params.h"

// Storage<FORMAT>::type is the unsigned integer that is as wide as one stored pixel.
template <int FORMAT>
struct Storage {
  typedef unsigned short type;
};
template <>
struct Storage<FLOAT32> {
  typedef unsigned type;
};
template <>
struct Storage<WEIGHT> {
  typedef unsigned type;
};
template <>
struct Storage<UINT8> {
  typedef unsigned char type;
};
template <>
struct Storage<BOOL> {
  typedef unsigned char type;
};

// A float32 has its exponent above 23 bits of mantissa, with a bias of 127. A float16 has it above
// 10 bits, with a bias of 15.
constexpr unsigned EXPONENT_UNIT = 1u << 23;
constexpr unsigned HALF_TO_FLOAT_BIAS = (127 - 15) * EXPONENT_UNIT;
constexpr int EXTRA_MANTISSA_BITS = 23 - 10;
constexpr unsigned FLOAT_INFINITY = 0x7f800000u;
constexpr unsigned HALF_INFINITY = 0x7c00u;
constexpr unsigned HALF_SIGN = 0x8000u;

template <class F, class U>
INLINE F decode_half(U raw) {
  const U exponent = raw & HALF_INFINITY;
  const U normal = ((raw & (HALF_SIGN - 1)) << EXTRA_MANTISSA_BITS) + HALF_TO_FLOAT_BIAS;
  const U infinite_or_nan = normal + HALF_TO_FLOAT_BIAS;
  // A denormal is read with a leading 1, which is then subtracted.
  const U denormal = bit_cast<U>(bit_cast<F>(normal + EXPONENT_UNIT) - 0x1p-14f);
  const U not_denormal = exponent == HALF_INFINITY ? infinite_or_nan : normal;
  const U magnitude = exponent == 0u ? denormal : not_denormal;
  return bit_cast<F>(magnitude | (raw & HALF_SIGN) << 16);
}

// A byte stands for raw / byte_divisor. The division is exact, so that the result equals the float
// that `target / 255` gives, and their difference is exactly 0.
template <class F, class U>
INLINE F decode_byte(U raw, float byte_divisor) {
  // A small integer in the mantissa of 2^23 makes the float 2^23 + raw.
  const F level = bit_cast<F>(raw | 0x4b000000u) - 0x1p23f;
  return exact_divide(level, byte_divisor);
}

// A mask's 1 is decoded to this. The factor cancels in every result. It keeps the weighted moments
// of a soft mask's faintest pixels from underflowing.
constexpr float FULL_WEIGHT = 0x1p32f;

// `raw` is a stored pixel, zero-extended to 32 bits.
template <int FORMAT, class F, class U>
INLINE F decode(U raw, float byte_divisor) {
  if constexpr (FORMAT == FLOAT32) {
    return bit_cast<F>(raw);
  } else if constexpr (FORMAT == BFLOAT16) {
    return bit_cast<F>(raw << 16);
  } else if constexpr (FORMAT == FLOAT16) {
    return decode_half<F>(raw);
  } else if constexpr (FORMAT == BOOL) {
    return raw == 0u ? F{} : F{} + FULL_WEIGHT;  // Pillow stores True as 255, not as 1.
  } else if constexpr (FORMAT == WEIGHT) {
    return FULL_WEIGHT * bit_cast<F>(raw);
  } else {
    return decode_byte<F>(raw, byte_divisor);
  }
}

// On a GPU, torch computes `target / 255` as a product with the reciprocal, which may be one bit
// off the quotient. If the other image is that near to a decoded byte, the two count as equal.
template <class F>
INLINE F snap_to_other(F decoded_byte, F other) {
  const F difference = other - decoded_byte;
  const F distance = difference < 0.0f ? -difference : difference;
  const F last_bit = decoded_byte * 0x1p-23f;
  return distance <= last_bit ? other : decoded_byte;
}

// Drops the lowest `count` bits. It rounds to nearest, with ties to even.
INLINE unsigned round_off_bits(unsigned bits, int count) {
  const unsigned just_under_half = (1u << (count - 1)) - 1;
  const unsigned is_odd = bits >> count & 1u;
  return (bits + just_under_half + is_odd) >> count;
}

// Takes the bits of a float32 with no sign, and gives those of the nearest float16.
INLINE unsigned encode_half_magnitude(unsigned magnitude) {
  const unsigned infinite_or_nan = magnitude > FLOAT_INFINITY ? 0x7e00u : HALF_INFINITY;
  const unsigned normal = round_off_bits(magnitude - HALF_TO_FLOAT_BIAS, EXTRA_MANTISSA_BITS);
  // Adding 0.5 leaves the bits of a denormal float16, rounded, at the bottom of the mantissa.
  const float with_half = bit_cast<float>(magnitude) + 0.5f;
  const unsigned denormal = bit_cast<unsigned>(with_half) - bit_cast<unsigned>(0.5f);
  const bool is_too_large = magnitude >= bit_cast<unsigned>(0x1p16f);
  const bool is_denormal = magnitude < bit_cast<unsigned>(0x1p-14f);
  return is_too_large ? infinite_or_nan : is_denormal ? denormal : normal;
}

template <int FORMAT>
INLINE typename Storage<FORMAT>::type encode(float value) {
  const unsigned bits = bit_cast<unsigned>(value);
  const unsigned magnitude = bits & 0x7fffffffu;
  if constexpr (FORMAT == FLOAT32) {
    return bits;
  } else if constexpr (FORMAT == BFLOAT16) {
    const bool is_nan = magnitude > FLOAT_INFINITY;
    return is_nan ? 0x7fc0u : round_off_bits(bits, 16);
  } else {
    return (bits >> 16 & HALF_SIGN) | encode_half_magnitude(magnitude);
  }
}

template <int FORMAT>
INLINE float read_element(const Image& image, i64 offset, float byte_divisor = 1) {
  const unsigned raw = static_cast<const typename Storage<FORMAT>::type*>(image.data)[offset];
  return decode<FORMAT, float>(raw, byte_divisor);
}

INLINE float mask_weight(const Image& mask, i64 offset) {
  if (mask.format == BOOL) return read_element<BOOL>(mask, offset);
  return read_element<WEIGHT>(mask, offset);
}

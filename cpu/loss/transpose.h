// Transposes LANES x LANES floats in registers. A quad is four lanes that make up 128 bits.
#pragma once
#include "simd.h"

// Makes the same choice of four lanes in every quad: 0 to 3 from one operand, 4 to 7 from the
// other.
template <int... CHOICES>
struct WithinQuads {
  static constexpr int lane(int i) {
    constexpr int choices[] = {CHOICES...};
    const int operand = choices[i % 4] / 4;
    const int lane_in_quad = choices[i % 4] % 4;
    return operand * LANES + i / 4 * 4 + lane_in_quad;
  }
};

// Takes every second quad of both operands, starting with the FIRST.
template <int FIRST>
struct EverySecondQuad {
  static constexpr int lane(int i) { return (i / 4 * 2 + FIRST) * 4 + i % 4; }
};

// Transposes each of the 4 x 4 matrices that lie side by side in four vectors.
INLINE void transpose_within_quads(Floats* four) {
  const Floats upper_left = shuffle<WithinQuads<0, 4, 1, 5>>(four[0], four[1]);
  const Floats upper_right = shuffle<WithinQuads<2, 6, 3, 7>>(four[0], four[1]);
  const Floats lower_left = shuffle<WithinQuads<0, 4, 1, 5>>(four[2], four[3]);
  const Floats lower_right = shuffle<WithinQuads<2, 6, 3, 7>>(four[2], four[3]);
  four[0] = shuffle<WithinQuads<0, 1, 4, 5>>(upper_left, lower_left);
  four[1] = shuffle<WithinQuads<2, 3, 6, 7>>(upper_left, lower_left);
  four[2] = shuffle<WithinQuads<0, 1, 4, 5>>(upper_right, lower_right);
  four[3] = shuffle<WithinQuads<2, 3, 6, 7>>(upper_right, lower_right);
}

// Leaves the even quads of both vectors in the first, and the odd ones in the second.
INLINE void separate_quads(Floats& first, Floats& second) {
  const Floats even = shuffle<EverySecondQuad<0>>(first, second);
  second = shuffle<EverySecondQuad<1>>(first, second);
  first = even;
}

// Calls take(j, column) for each column of the matrix whose rows are row(0) to row(LANES - 1).
// It asks for the rows in order, once each.
template <class Row, class Take>
INLINE void transpose(Row row, Take take) {
  Floats vectors[LANES];
  UNROLL
  for (int i = 0; i < LANES; ++i) {
    vectors[i] = row(i);
    if (i % 4 == 3) transpose_within_quads(&vectors[i - 3]);
  }
  // What is left is to transpose the matrix of whole quads.
  UNROLL
  for (int distance = 4; distance < LANES; distance *= 2) {
    UNROLL
    for (int i = 0; i < LANES; ++i) {
      if ((i & distance) == 0) separate_quads(vectors[i], vectors[i + distance]);
    }
  }
  UNROLL
  for (int j = 0; j < LANES; ++j) take(j, vectors[j]);
}

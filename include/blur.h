// An exact 11-tap blur in eight operations an output, where the direct form takes eleven.
//
// The window is symmetric, with the taps h0 in the middle to h5 at the ends. Its three outermost
// taps on either side are covered by one short symmetric blur, `outer`, which is centred 3 away.
// Another short blur, `inner`, makes up what is still missing in the middle:
//
//   offset          -5  -4  -3  -2     -1     0   1      2      3   4   5
//   outer, at -3    h5  h4  h3  h4     h5
//   inner                       h2-h4  h1-h5  h0  h1-h5  h2-h4
//   outer, at +3                                  h5     h4     h3  h4  h5
//
// The two short blurs take the same two sums of neighbours, and each `outer` serves two outputs.
// That makes 2 additions and 6 multiply-adds. No coefficient is negative for a Gaussian or a box,
// so nothing cancels. The result lacks the factor h0, which the caller restores once for both
// directions, with BlurWeights::scale.
//
// A value T may be a number, or a structure of numbers that has `+` and `float *`.
#pragma once
#include "params.h"

constexpr int SHORT_RADIUS = 2;  // Each short blur reaches this far to either side.
constexpr int OUTER_OFFSET = 3;  // The outer blurs are centred this far from the output.

template <class T>
struct ShortBlurs {
  T inner, outer;
};

// Both short blurs at the middle one of five consecutive values.
template <class T>
INLINE ShortBlurs<T> short_blurs(const BlurWeights& weights, const T* five) {
  const T middle = five[2];
  const T near_pair = five[1] + five[3];
  const T far_pair = five[0] + five[4];
  const T inner = middle + weights.inner_far * far_pair + weights.inner_near * near_pair;
  const T outer = middle + weights.outer_far * far_pair + weights.outer_near * near_pair;
  return {inner, outer};
}

// Blurs a stream of values, such as a column from the top down. It carries ten values from one
// call to the next. In an unrolled loop they stay in registers, and moving them along costs
// nothing.
template <class T>
struct StreamingBlur {
  T inputs[2 * SHORT_RADIUS] = {};  // These are the latest inputs, the oldest first.
  T outers[OUTER_OFFSET] = {};      // These wait to become the first part of an output.
  T unfinished[OUTER_OFFSET] = {};  // These outputs lack only their second outer blur.

  // Takes the next value, and returns the blur that is centred RADIUS values before it.
  INLINE T push(const BlurWeights& weights, T next) {
    const T five[] = {inputs[0], inputs[1], inputs[2], inputs[3], next};
    const ShortBlurs<T> latest = short_blurs(weights, five);
    const T started = latest.inner + weights.outer * outers[0];
    const T finished = unfinished[0] + weights.outer * latest.outer;
    append(inputs, next);
    append(outers, latest.outer);
    append(unfinished, started);
    return finished;
  }

  // Drops the oldest value of a queue, and adds a new one.
  template <int LENGTH>
  INLINE static void append(T (&queue)[LENGTH], T value) {
    UNROLL
    for (int i = 1; i < LENGTH; ++i) queue[i - 1] = queue[i];
    queue[LENGTH - 1] = value;
  }
};

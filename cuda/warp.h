// Passes values between the lanes of a warp. A warp here is 32 threads, also where AMD runs two of
// them as one wavefront. All of its lanes must make each of these calls together.
#pragma once
#include "arithmetic.h"

// The lanes form groups of `width`. Each lane receives the value of the lane `distance` before or
// after it. A lane that has no such partner in its group gets its own value back.
template <class T>
INLINE T shuffle_up(T value, int distance, int width) {
#ifdef FOR_AMD
  return __shfl_up(value, distance, width);
#else
  return __shfl_up_sync(0xffffffffu, value, distance, width);
#endif
}

template <class T>
INLINE T shuffle_down(T value, int distance, int width) {
#ifdef FOR_AMD
  return __shfl_down(value, distance, width);
#else
  return __shfl_down_sync(0xffffffffu, value, distance, width);
#endif
}

// Lane 0 receives the sum of all 32 lanes.
template <class T>
INLINE T warp_sum(T value) {
  UNROLL
  for (int distance = 16; distance > 0; distance /= 2) value += shuffle_down(value, distance, 32);
  return value;
}

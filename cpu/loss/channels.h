// Shuffles that take one channel out of channels-last pixels, and that interleave three channels.
//
// LANES pixels of RGB fill three vectors. LANES is no multiple of 3, so a channel lies in different
// lanes of each vector. Two blends therefore collect a channel, and one permutation sorts it.
#pragma once
#include "simd.h"

// Takes from the second operand those lanes that hold CHANNEL in the PART-th of the three vectors.
template <int CHANNEL, int PART>
struct BlendChannel {
  static constexpr int lane(int i) {
    const bool holds_channel = (PART * LANES + i) % 3 == CHANNEL;
    return holds_channel ? LANES + i : i;
  }
};

// Sorts the first channel by pixel, once it has been blended into one vector.
struct ToPixelOrder {
  static constexpr int lane(int pixel) { return 3 * pixel % LANES; }
};

// Moves each pixel of a channel to the lane in which it lies when interleaved.
template <int CHANNEL>
struct ToMemoryOrder {
  static constexpr int lane(int i) { return i % 3 == CHANNEL ? i / 3 : lane(i + LANES); }
};

// Gives every third lane of three vectors, starting with the first.
INLINE Bits every_third(Bits first, Bits second, Bits third) {
  const Bits of_two = shuffle<BlendChannel<0, 1>>(first, second);
  const Bits of_three = shuffle<BlendChannel<0, 2>>(of_two, third);
  return shuffle<ToPixelOrder>(of_three, of_three);
}

// Gives every fourth lane of four vectors, starting with the first.
INLINE Bits every_fourth(Bits first, Bits second, Bits third, Bits fourth) {
  const Bits first_half = shuffle<EvenLanes>(first, second);
  const Bits second_half = shuffle<EvenLanes>(third, fourth);
  return shuffle<EvenLanes>(first_half, second_half);
}

// Gives the PART-th vector of interleaved pixels, from three channels in memory order.
template <int PART>
INLINE Floats blend_channels(Floats red, Floats green, Floats blue) {
  const Floats red_and_green = shuffle<BlendChannel<1, PART>>(red, green);
  return shuffle<BlendChannel<2, PART>>(red_and_green, blue);
}

// Stores LANES pixels as R, G, B, R, G, B.
INLINE void store_interleaved(float* to, Floats red, Floats green, Floats blue) {
  red = shuffle<ToMemoryOrder<0>>(red, red);
  green = shuffle<ToMemoryOrder<1>>(green, green);
  blue = shuffle<ToMemoryOrder<2>>(blue, blue);
  store(to, blend_channels<0>(red, green, blue));
  store(to + LANES, blend_channels<1>(red, green, blue));
  store(to + 2 * LANES, blend_channels<2>(red, green, blue));
}

// Three-channel pixels to planes and back.
#pragma once
#include "simd.h"

// The planes of channels-last images take turns of this many columns, so that pixels which the first
// has fetched are still in the nearest caches for the last.
constexpr int TURN = 128;

// One turn of an RGB image as planes. The first channel splits each block into it for all three, and
// the last merges each from it.
struct Staging {
  Floats blocks[TURN / LANES][3][LANES];

  INLINE Floats* at(unsigned left, int channel = 0) { return blocks[left % TURN / LANES][channel]; }
};

INLINE bool is_interleaved(const Image& image) { return image.channel == 1 && image.column > 1; }
INLINE bool is_rgb(const Image& image) { return image.channel == 1 && image.column == 3; }
// Planes take turns only for x's sake. If y alone is channels-last, reading it for each is 4 % faster.
INLINE bool takes_turns(const KernelParams& p) { return is_interleaved(p.x); }

// One channel of LANES pixels lies in three vectors, and in different lanes of each: two blends and
// one permutation gather it, and the reverse puts it back.
template <int CHANNEL, int PART> struct BlendChannel {
  static constexpr int lane(int i) { return (PART * LANES + i) % 3 == CHANNEL ? LANES + i : i; }
};
template <int CHANNEL> struct ToPixelOrder {
  static constexpr int lane(int i) { return (3 * i + CHANNEL) % LANES; }
};
template <int CHANNEL> struct ToMemoryOrder {
  static constexpr int lane(int i) { return i % 3 == CHANNEL ? i / 3 : lane(i + LANES); }
};

template <int CHANNEL> INLINE Bits channel_of(Bits first, Bits second, Bits third) {
  const Bits mixed = shuffle<BlendChannel<CHANNEL, 2>>(shuffle<BlendChannel<CHANNEL, 1>>(first, second), third);
  return shuffle<ToPixelOrder<CHANNEL>>(mixed, mixed);
}

INLINE void store_pixels(float* to, Floats r, Floats g, Floats b) {
  r = shuffle<ToMemoryOrder<0>>(r, r), g = shuffle<ToMemoryOrder<1>>(g, g), b = shuffle<ToMemoryOrder<2>>(b, b);
  store(to, shuffle<BlendChannel<2, 0>>(shuffle<BlendChannel<1, 0>>(r, g), b));
  store(to + LANES, shuffle<BlendChannel<2, 1>>(shuffle<BlendChannel<1, 1>>(r, g), b));
  store(to + 2 * LANES, shuffle<BlendChannel<2, 2>>(shuffle<BlendChannel<1, 2>>(r, g), b));
}

// The blur of one block, from vector to vector.
#pragma once
#include "windows.h"

// The blur of at(0)..at(10), over the middle tap. Left unscaled and with mirrored taps paired, it is
// five additions and five multiply-adds; as a tree, they wait less for one another than in a chain.
template <class At> INLINE auto unscaled_blur(const Window& window, At at) {
  const float* ratios = window.ratios;
  const auto outer = (at(0) + at(10)) * ratios[0] + (at(1) + at(9));
  const auto inner = (at(2) + at(8)) * ratios[1] + (at(3) + at(7));
  return (outer * ratios[2] + inner) * ratios[3] + ((at(4) + at(6)) * ratios[4] + at(5));
}

// A window and its taps overflow AVX2's 16 registers. GCC then reads rows again, but Clang spills
// them, which takes a fifth more time. So it is told which rows to hold while it finishes an output,
// and that the others' memory may have changed.
constexpr int FIRST_HELD = 2;

INLINE void hold([[maybe_unused]] Floats& v) {
#if defined(__clang__) && defined(__AVX2__) && LANES == 8
  asm volatile("" : "+x"(v) : : "memory");
#endif
}

// put(i, v) receives the unscaled blur of at(i)..at(i + 10), for each i of a block.
template <class At, class Put> INLINE void blur_block(const Window& taps, At at, Put put) {
  const Window own = taps;  // no store can touch a copy
  Floats window[WINDOW];
  UNROLL for (int i = FIRST_HELD; i < HALO; ++i) window[i] = at(i);
  UNROLL for (int i = 0; i < LANES; ++i) {
    window[HALO + i] = at(HALO + i);
    Floats blurred = unscaled_blur(own, [&](int k) INLINED { return k < FIRST_HELD ? at(i + k) : window[i + k]; });
    hold(blurred);
    if (i + 1 < LANES) UNROLL for (int k = FIRST_HELD; k < HALO; ++k) hold(window[i + 1 + k]);
    put(i, blurred);
  }
}

template <class At> INLINE void blur_and_turn(const Window& taps, At at, Floats* to) {
  Floats blurred[LANES];
  blur_block(taps, at, [&](int i, Floats v) INLINED { blurred[i] = v; });
  transpose(Rows(blurred), to);
}

// The blur in eight operations of include/blur.h, for the 16 vectors that a block adds to a stream.
//
// This does what StreamingBlur does, in a form that suits a CPU. Each sum starts from a value that
// is not needed again, because x86's multiply-add overwrites an operand. The values have fixed
// places in arrays, because Clang would move a queue through memory and take twice as long.
#pragma once
#include "block.h"

// Each weight is in every lane, so that it can be an operand straight from memory.
struct VectorWeights {
  Floats inner_near, inner_far, outer_near, outer_far, outer;

  explicit VectorWeights(const BlurWeights& weights)
      : inner_near(splat(weights.inner_near)),
        inner_far(splat(weights.inner_far)),
        outer_near(splat(weights.outer_near)),
        outer_far(splat(weights.outer_far)),
        outer(splat(weights.outer)) {}
};

// What a blur carries from one block to the next. Ten pushes replace all of it, so it needs no
// initial value.
struct BlurState {
  static constexpr int INPUTS = 2 * SHORT_RADIUS;

  Floats inputs[INPUTS];            // These are the latest inputs, the oldest first.
  Floats outers[OUTER_OFFSET];      // These wait to become the first part of an output.
  Floats unfinished[OUTER_OFFSET];  // These outputs lack only their second outer blur.
};

// Blurs one block's part of a stream. In an unrolled loop, its arrays are all in registers.
class BlockBlur {
 public:
  INLINE BlockBlur(const VectorWeights& weights, BlurState& state)
      : weights(weights), outer_weight(weights.outer), state(state) {}

  // Takes the i-th of the 16 vectors, and returns the blur that is centred RADIUS before it.
  INLINE Floats push(int i, Floats next) {
    load_state(i);
    inputs[i + INPUTS] = next;
    const Floats middle = inputs[i + 2];
    const Floats far_pair = inputs[i] + next;
    const Floats near_pair = inputs[i + 1] + inputs[i + 3];
    const Floats started = middle + outer_weight * outers[i] + weights.inner_far * far_pair +
                           weights.inner_near * near_pair;
    const Floats outer = middle + weights.outer_far * far_pair + weights.outer_near * near_pair;
    unfinished[i + OUTER_OFFSET] = started;
    outers[i + OUTER_OFFSET] = outer;
    store_state(i);
    return unfinished[i] + outer_weight * outer;
  }

 private:
  static constexpr int INPUTS = BlurState::INPUTS;

  // Loads the part of the state that the i-th push is the first to need.
  INLINE void load_state(int i) {
#ifdef __clang__
    // Otherwise Clang loads everything early and spills it, which costs AVX2 5 % of a step.
    asm volatile("" ::: "memory");
#endif
    if (i == 0) {
      UNROLL
      for (int k = 0; k < INPUTS; ++k) inputs[k] = state.inputs[k];
    }
    if (i < OUTER_OFFSET) {
      outers[i] = state.outers[i];
      unfinished[i] = state.unfinished[i];
    }
  }

  // Stores what the i-th push has made for the next block.
  INLINE void store_state(int i) {
    const int input = i + INPUTS - BLOCK_SIDE;
    if (input >= 0) state.inputs[input] = inputs[i + INPUTS];
    const int output = i + OUTER_OFFSET - BLOCK_SIDE;
    if (output >= 0) {
      state.outers[output] = outers[i + OUTER_OFFSET];
      state.unfinished[output] = unfinished[i + OUTER_OFFSET];
    }
  }

  // A copy of the weights stays in registers, which gains 2 % in GCC's build for AVX-512. In the
  // other builds it would spill.
#if LANES == 16 && !defined(__clang__)
  const VectorWeights weights;
#else
  const VectorWeights& weights;
#endif
  const Floats outer_weight;
  BlurState& state;
  Floats inputs[INPUTS + BLOCK_SIDE];
  Floats outers[OUTER_OFFSET + BLOCK_SIDE];
  Floats unfinished[OUTER_OFFSET + BLOCK_SIDE];
};

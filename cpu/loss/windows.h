// The rows that one plane of a strip carries from sweep to sweep, for its vertical blurs.
#pragma once
#include "blocks.h"

constexpr int LAG = ceil_div(RADIUS, LANES);  // blocks that a horizontal blur trails by
constexpr int RING = LAG == 1 ? 4 : 8;        // blocks kept for it: 2 * LAG + 1 or more
constexpr int WINDOW = HALO + LANES;          // rows or columns that a block's blur reads

// The last WINDOW rows of every block of a strip, contiguous for each block. Every sweep moves all
// the windows LANES vectors on through their array, so rows are neither copied nor wrapped around.
// A block's new rows land on the spent ones of the block LIFE to its left, which are still in cache.
template <int LIFE> struct Windows {
  Floats* first;
  int spacing;  // of the LIFE arrays that the blocks take turns in

  static constexpr int size(int blocks, int sweeps) { return LIFE * (blocks / LIFE * HALO + sweeps * LANES + WINDOW); }
  INLINE Floats* at(unsigned block) const { return first + block % LIFE * spacing - block / LIFE * HALO; }

  void take(Floats*& memory, int blocks, int sweeps) {
    first = memory + blocks / LIFE * HALO, spacing = size(blocks, sweeps) / LIFE;
    memory += size(blocks, sweeps);
  }
};

template <bool MASKED, bool BACKWARD> struct Carried {
  static constexpr int INPUT_LIFE = BACKWARD ? RING : 1;  // the gradient needs them again
  Windows<INPUT_LIFE> inputs[2 + MASKED];                 // centred u with the tags, d, and the mask
  Windows<1> maps[3];                                     // if BACKWARD

  static constexpr int size(int blocks, int sweeps) {
    return (2 + MASKED) * Windows<INPUT_LIFE>::size(blocks, sweeps) + 3 * BACKWARD * Windows<1>::size(blocks, sweeps);
  }
  void take(Floats*& memory, int blocks, int sweeps) {
    for (auto& windows : inputs) windows.take(memory, blocks, sweeps);
    for (int i = 0; i < 3 * BACKWARD; ++i) maps[i].take(memory, blocks, sweeps);
  }
  void advance() {
    for (auto& windows : inputs) windows.first += LANES;
    for (int i = 0; i < 3 * BACKWARD; ++i) maps[i].first += LANES;
  }
};

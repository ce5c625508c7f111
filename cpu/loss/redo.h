// Does the pixels around lost blocks again, by include/float64_fallback.h.
#pragma once
#include <memory>

#include "lost.h"

constexpr int REDO_SIDE = 96;  // of a task's tile
using RedoScratch = Float64Scratch<REDO_SIDE, 4, true>;

// The box of one plane, decoded once with its halo.
class RedonePlane {
 public:
  RedonePlane(const KernelParams& p, const LostBlocks& lost, int b, int c, Box box)
      : p(p), lost(lost), b(b), c(c), top(box.top - HALO), left(box.left - HALO) {
    for (int row = top; row < box.bottom + HALO; row += LANES) {
      const auto reader = [&](const Image& image, float outside) {
        return BlockReader(image, b, c, row, p.height, p.width, p.padding, outside, p.byte_divisor);
      };
      const BlockReader x = reader(p.x, 0), y = reader(p.y, 0), mask = reader(p.mask.data ? p.mask : p.x, 1);
      for (int column = left; column < box.right + HALO; column += LANES) {
        Floats xs[LANES], ys[LANES], weights[LANES];
        x.read(column, xs), y.read(column, ys), mask.read(column, weights);
        for (int i = 0; i < LANES; ++i)
          for (int j = 0; j < LANES; ++j) {
            const float a = p.clamps ? clamped(xs[i][j], p.data_range) : xs[i][j];
            const float other = p.y.format == UINT8 ? snap_to_other(ys[i][j], a) : ys[i][j];
            const float weight = p.mask.data ? weights[i][j] : 1;
            const bool was_clamped = p.clamps && a != xs[i][j];
            pixels[row - top + i][column - left + j] = weight == 0 ? Pixel{} : Pixel{a, other, weight, was_clamped};
          }
      }
    }
  }

  double redo(Box box, Scales scales) {
    const auto scratch = std::make_unique<RedoScratch>();
    return Float64Fallback<RedoScratch, RedonePlane>{p, *this, *scratch, box, p.gradient.data != nullptr, p.two_terms != 0, scales}.run();
  }

  template <class Work> INLINE void for_each(int rows, int columns, Work work) const {
    for (int r = 0; r < rows; ++r)
      for (int j = 0; j < columns; ++j) work(r, j);
  }
  INLINE Pixel read(int row, int column) const { return pixels[row - top][column - left]; }
  INLINE float grad_output(int row, int column) const { return map_grad_output(p, b, c, row, column); }
  INLINE float take_value(int row, int column, float value) const {
    if (!lost.has(b, c, row, column)) return 0;  // its sweep has counted it
    if (p.map.data) write_map(p, b, c, row, column, value);
    return value;
  }
  INLINE void write_gradient(int row, int column, float gradient) const {
    ((float*)p.gradient.data)[p.gradient.at(b, c, row, column)] = gradient;
  }

 private:
  static constexpr int SIDE = REDO_SIDE + 2 * HALO + LANES;

  const KernelParams p;
  const LostBlocks& lost;
  const int b, c, top, left;
  Pixel pixels[SIDE][SIDE];
};

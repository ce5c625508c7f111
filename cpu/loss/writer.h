// Writes blocks to a float32 image of any strides.
#pragma once
#include "block.h"

// Writes the blocks that have the 16 rows from `top`. What falls outside the image is dropped.
template <int CHANNELS>
class BlockWriter {
 public:
  BlockWriter() = default;

  BlockWriter(const Image& image, int b, int first_channel, int top, int height, int width)
      : image(image),
        plane(static_cast<float*>(image.data) + image.at(b, first_channel, 0, 0)),
        top(top),
        height(height),
        width(width),
        needs_no_copy(has_dense_rows<CHANNELS>(image) && is_block_inside(top, height)) {}

  // Calls fill(Rows) to set the block whose first column is `left`.
  template <class Fill>
  INLINE void write(int left, Fill fill) const {
    Block<CHANNELS> buffer;
    const bool in_place = needs_no_copy && is_block_inside(left, width);
    fill(in_place ? Rows{plane + image.at(0, 0, top, left), image.row} : buffer.rows());
    if (!in_place) copy_to_image(buffer, left);
  }

 private:
  NOINLINE void copy_to_image(const Block<CHANNELS>& block, int left) const {
    const Box whole = {top, top + BLOCK_SIDE, left, left + BLOCK_SIDE};
    const Box inside = whole.clipped({0, height, 0, width});
    for (int row = inside.top; row < inside.bottom; ++row) {
      const float* from = block.elements[row - top];
      for (int column = inside.left; column < inside.right; ++column) {
        UNROLL
        for (int c = 0; c < CHANNELS; ++c) {
          plane[image.at(0, c, row, column)] = from[CHANNELS * (column - left) + c];
        }
      }
    }
  }

  Image image;
  float* plane;
  int top, height, width;
  bool needs_no_copy;
};

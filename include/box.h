// A rectangle of pixels.
#pragma once
#include "arithmetic.h"

// The rows from `top` up to, but not including, `bottom`, and likewise the columns.
struct Box {
  int top, bottom, left, right;

  INLINE bool is_empty() const { return top >= bottom || left >= right; }
  INLINE bool has_row(int row) const { return row >= top && row < bottom; }
  INLINE bool has_column(int column) const { return column >= left && column < right; }
  INLINE bool contains(int row, int column) const { return has_row(row) && has_column(column); }

  // The box with a margin on every side. An empty box stays empty.
  INLINE Box grown(int margin) const {
    if (is_empty()) return *this;
    return {top - margin, bottom + margin, left - margin, right + margin};
  }

  // The part that lies within the other box.
  INLINE Box clipped(Box other) const {
    return {maximum(top, other.top), minimum(bottom, other.bottom),  //
            maximum(left, other.left), minimum(right, other.right)};
  }

  // The smallest box that holds both.
  INLINE Box joined(Box other) const {
    if (is_empty()) return other;
    if (other.is_empty()) return *this;
    return {minimum(top, other.top), maximum(bottom, other.bottom),  //
            minimum(left, other.left), maximum(right, other.right)};
  }
};

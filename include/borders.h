// The three border rules: zero padding (SAME), no padding (VALID) and mirroring (REFLECT).
// Each function here takes a row and the height, or a column and the width.
#pragma once
#include "params.h"

// Which row of the image a row of the padded image shows. It is -1 for zero padding.
// Mirroring needs a size above the window's radius.
INLINE int source_index(int index, int size, int padding) {
  if (padding == REFLECT) {
    if (index < 0) index = -index;
    if (index >= size) index = 2 * (size - 1) - index;
    if (index < 0) index = -index;
  }
  return index >= 0 && index < size ? index : -1;
}

// How far in from the image's edge the SSIM map starts.
INLINE int map_margin(const KernelParams& params) {
  return params.padding == VALID ? params.window.radius : 0;
}

INLINE bool is_in_map(const KernelParams& params, int index, int size) {
  return index >= map_margin(params) && index < size - map_margin(params);
}

// The backward pass needs the adjoint of the blur. For a mirrored blur that is the same blur, with
// the first and last row of its input multiplied by this factor, and those of its output divided.
INLINE float edge_factor(int index, int size, int padding) {
  const bool is_edge = index == 0 || index == size - 1;
  return padding == REFLECT && is_edge ? 2.0f : 1.0f;
}

// The weight of a row of the gradient maps in the backward blur: 0, 1 or 2. Beyond a mirrored edge
// the maps come out mirrored, because their inputs are, so they count there too.
INLINE float border_weight(const KernelParams& params, int index, int size) {
  if (params.padding != REFLECT) return is_in_map(params, index, size);
  return edge_factor(source_index(index, size, REFLECT), size, REFLECT);
}

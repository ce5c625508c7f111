// What ssim_forward and ssim_finish leave in KernelParams::saved for ssim_backward, in this order:
//
//   the gradient maps M, U and D   three dense float32 tensors, CHW or channels-last as the tile is
//   Scales for each plane          the weight of one pixel in each term; a group uses one entry
//   a Box for each block           where its maps are spoiled by cancellation; it is mostly empty
#pragma once
#include "global_memory.h"

INLINE i64 elements_per_map(const KernelParams& params) {
  return params.planes() * params.height * params.width;
}

// A view of the map M, U or D, for `which` of 0, 1 or 2.
INLINE Image saved_map(const KernelParams& params, int which) {
  const i64 plane_size = (i64)params.height * params.width;
  Image map;
  map.data = params.saved + which * elements_per_map(params);
  map.format = FLOAT32;
  map.batch = params.channels * plane_size;
  map.channel = CHANNELS == 1 ? plane_size : 1;
  map.column = CHANNELS == 1 ? 1 : params.channels;
  map.row = params.width * map.column;
  return map;
}

INLINE Scales* saved_scales(const KernelParams& params) {
  return reinterpret_cast<Scales*>(params.saved + 3 * elements_per_map(params));
}

INLINE Box* saved_cancelled_boxes(const KernelParams& params) {
  return reinterpret_cast<Box*>(saved_scales(params) + params.planes());
}

// One column of the three saved maps.
struct SavedColumn {
  StridedColumn M, U, D;

  INLINE SavedColumn(const KernelParams& params, int b, int c, int x)
      : M(saved_map(params, 0), sizeof(float), b, c, x),
        U(saved_map(params, 1), sizeof(float), b, c, x),
        D(saved_map(params, 2), sizeof(float), b, c, x) {}

  INLINE GradientMaps<float> load(int row) const {
    return {M.at<float>(row), U.at<float>(row), D.at<float>(row)};
  }

  INLINE void store(int row, GradientMaps<float> maps) const {
    M.at<float>(row) = maps.M;
    U.at<float>(row) = maps.U;
    D.at<float>(row) = maps.D;
  }
};

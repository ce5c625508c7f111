// The shared memory of the two forward kernels, ssim_forward and ssim_one_pass.
#pragma once
#include "fallback.h"

struct ForwardShared {
  CancelledSegments cancelled;
  float shifts[CHANNELS];
  SourceRows source_rows;
  ColumnWeights column_weights;
  // The phases after the main loop read the tile from here. If registers held it for them, some
  // variants would spill 4 to 12 bytes.
  Tile tile;
  union {
    SharedMoments rows;       // The main loop works in these.
    FallbackScratch scratch;  // The float64 fallback then takes their place.
  };

  // All the block's threads call this together. A barrier must follow.
  INLINE void prepare(const KernelParams& params, const Tile& own_tile, const Column& column,
                      const Segment& segment) {
    find_shifts(params, own_tile, shifts);
    source_rows.fill(params, own_tile);
    column_weights.fill(params, column);
    cancelled.clear(segment);
    if (threadIdx.x == 0) tile = own_tile;
  }
};

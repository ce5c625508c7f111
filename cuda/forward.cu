// ssim_forward is the forward pass of the saved-maps kernels. Read this file first.
//
// For each pixel it blurs four moments of the two images, and computes D-SSIM from them. It adds up
// D-SSIM and L1 over its tile, or writes their map. It also saves the three gradient maps M, U
// and D, so that ssim_backward only has to blur those.
//
// A block walks down its tile eight rows at a time. README.md draws the tile and its halo.
#include "forward_shared.h"
#include "saved_maps.h"

__shared__ ForwardShared forward_shared;

// The weight of a pixel's D-SSIM. A map shows D-SSIM itself wherever the pixel is visible at all.
INLINE float dssim_weight_of(Pixel pixel) { return IS_MAP && pixel.weight > 0 ? 1 : pixel.weight; }

// Takes a column's results from shared memory. It weighs them by the mask, adds each value to the
// sums or writes it to the map, and saves the gradient maps.
INLINE void save_column(const KernelParams& params, const Tile& tile, const Column& column,
                        const Rows<RawPixel>& raw_pixels, const SavedColumn& saved, int first_row,
                        SharedMoments& shared, TileSums& sums) {
  const RowSet rows = rows_inside(map_part_of(params, tile), column, first_row);
  const bool wants_gradient = X_FORMAT != UINT8 && params.saved != nullptr;
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    Dssim<float> dssim = unpack_dssim(shared.pixels.at(column, r));
    if (!rows.has(r)) continue;
    const int row = first_row + r;
    const Pixel pixel = decode_pixel(params, raw_pixels[r]);
    const float weight = dssim_weight_of(pixel);
    const float value = scaled_or_zero(weight, dssim.value);
    if (IS_MAP) write_maps(params, tile.image, column.channel, row, column.x, value, pixel);
    sums.dssim += value;
#if MASKED
    sums.map_weight += weight;
    const float normaliser = shared.mask.at(column, r);
    dssim.maps = weight * normaliser * dssim.maps;
#endif
    if (wants_gradient) saved.store(row, dssim.maps);
  }
}

extern "C" __global__ void TILE_LAUNCH_BOUNDS ssim_forward(const KernelParams params) {
  ForwardShared& shared = forward_shared;
  const Tile tile = tile_of_block(params, blockIdx.x);
  const Column column = column_of_thread(params, tile);
  const Segment segment = segment_of_thread();
  const InputColumn inputs(params, tile.image, column.channel, column.source_x);
  const SavedColumn saved(params, tile.image, column.channel, column.source_x);

  // 0. Choose the constant that shifts each channel's variances. Look up which rows the border rule
  //    reads, and how it weighs each column.
  shared.prepare(params, tile, column, segment);
  __syncthreads();
  const float& column_shift = shared.shifts[column.channel_index];
  const float& segment_shift = shared.shifts[segment.channel_index];

  Rows<RawPixel> next_rows = load_rows(inputs, shared.source_rows.inputs_of(0));
  MomentBlur moment_blur;
  TileSums sums = {};
  NO_UNROLL
  for (int step = 0; step < tile.steps(); ++step) {
    const int input_row = tile.input_row(step);
    const int map_row = input_row - RADIUS;

    // 1. Blur the four moments vertically, and add up L1. Each thread owns one column of the tile
    //    or its halo, and keeps what it needs of the earlier rows in registers. It then starts
    //    loading the next step's rows, which arrive while the other phases run.
    const Rows<Pixel> pixels = decode_rows(params, next_rows);
    blur_moments_vertically(params, pixels, column_shift, column, moment_blur, shared.rows);
    if (!IS_MAP) add_l1(pixels, rows_inside(tile, column, input_row), sums);
    next_rows = load_rows(inputs, shared.source_rows.inputs_of(step + 1));
    __syncthreads();

    // 2. Blur the moments horizontally, and compute D-SSIM and its gradient maps. Each thread now
    //    owns a row segment of eight pixels, and replaces their moments with the results. A segment
    //    with cancellation is left to phase 5, so it does not count in the sum.
    const int row = map_row + segment.row_in_step;
    const SegmentWindows windows = blur_moments_horizontally(params, segment, shared.rows);
    const bool is_cancelled = has_cancellation(params, windows);
    if (is_cancelled) shared.cancelled.mark(segment, step);
    SegmentDssim dssim = compute_dssim(params, windows, segment_shift, !is_cancelled);
    if (is_near_border(params, tile, map_row)) {
      apply_border_weights(params, segment, row, shared.column_weights, dssim);
    }
    store_segment(dssim, segment, shared.rows.pixels);

    // A mask also weighs the results, and a map adds L1 to them. So start loading their rows.
    Rows<RawPixel> old_rows = {};
    if (MASKED || IS_MAP) old_rows = load_rows(inputs, shared.source_rows.outputs_of(step));
    __syncthreads();

    // 3. Add up D-SSIM, and save the gradient maps. Each thread owns its column again, so the
    //    stores are coalesced. The next step starts on the same column, and so needs no barrier.
    save_column(params, tile, column, old_rows, saved, map_row, shared.rows, sums);
  }

  // 4. Add up the columns' sums. The barrier also tells every thread if any saw cancellation.
  if (!IS_MAP) share_column_sums(sums, column, shared.rows.pixels);
  const bool needs_fallback = __syncthreads_or(shared.cancelled.had_any(segment));
  if (!IS_MAP) write_tile_sums(params, shared.tile, shared.rows.pixels);

  // 5. In the rare tile with cancellation, compute those values again in float64. Tell the backward
  //    pass where it cannot trust the maps.
  Box cancelled_box = {};
  if (needs_fallback) {
    cancelled_box =
        recompute_in_float64<VALUES>(params, shared.tile, shared.cancelled, shared.scratch);
  }
  if (threadIdx.x == 0 && params.saved) saved_cancelled_boxes(params)[blockIdx.x] = cancelled_box;
}

// ssim_one_pass computes a mean loss with no mask, and its whole float32 gradient, in one kernel.
//
// It chains the phases of forward.cu and backward.cu, so the three gradient maps never leave the
// chip. Two blurs in a row need a halo that is twice as wide. The gradient is for a grad_output
// of 1, and ssim_scale multiplies it if another comes.
#include "forward_shared.h"
#include "gradient.h"

static_assert(!MASKED && !IS_MAP && HALO == 2 * RADIUS, "The saved-maps kernels take the rest.");

// Three channels take more than the 48 KB that a kernel may declare, so the launch provides it.
extern __shared__ ForwardShared one_pass_shared[];
static_assert(sizeof(ForwardShared) <= DYNAMIC_SHARED_BYTES, "source.py must ask for more.");

// Takes a column's results from shared memory, and adds their values to the sum.
// Returns the finished blurs of the maps, which are centred RADIUS rows further up.
INLINE Rows<GradientMaps<float>> blur_maps_vertically(const KernelParams& params,
                                                      const Column& column, SharedPixels& shared,
                                                      StreamingBlur<GradientMaps<float>>& blur,
                                                      TileSums& sums) {
  Rows<GradientMaps<float>> blurred;
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    const Dssim<float> dssim = unpack_dssim(shared.at(column, r));
    sums.dssim += dssim.value;
    blurred[r] = blur.push(params.window.blur, dssim.maps);
  }
  return blurred;
}

extern "C" __global__ void TILE_LAUNCH_BOUNDS ssim_one_pass(const KernelParams params) {
  ForwardShared& shared = one_pass_shared[0];
  const Tile tile = tile_of_block(params, blockIdx.x);
  const Column column = column_of_thread(params, tile);
  const Segment segment = segment_of_thread();
  const InputColumn inputs(params, tile.image, column.channel, column.source_x);
  const GradientColumn<FLOAT32> gradient(params, tile, column, params.pixel_scales);

  // 0. Choose the constant that shifts each channel's variances. Look up which rows the border rule
  //    reads, and how it weighs each column.
  shared.prepare(params, tile, column, segment);
  __syncthreads();
  const float& column_shift = shared.shifts[column.channel_index];
  const float& segment_shift = shared.shifts[segment.channel_index];

  // Step 0 only fills the vertical blur with rows of the halo.
  MomentBlur moment_blur;
  Rows<RawPixel> next_rows = load_rows(inputs, shared.source_rows.inputs_of(0));
  const Rows<Pixel> halo = decode_rows(params, next_rows);
  next_rows = load_rows(inputs, shared.source_rows.inputs_of(1));
  UNROLL
  for (const Pixel& pixel : halo.values) moment_blur.push(params.window.blur, pixel, column_shift);

  StreamingBlur<GradientMaps<float>> map_blur;
  TileSums sums = {};
  NO_UNROLL
  for (int step = 1; step < tile.steps(); ++step) {
    const int map_row = tile.input_row(step) - RADIUS;
    const int gradient_row = map_row - RADIUS;

    // 1. Blur the four moments vertically. Each thread owns one column of the tile or its halo, and
    //    keeps what it needs of the earlier rows in registers.
    const Rows<Pixel> new_pixels = decode_rows(params, next_rows);
    blur_moments_vertically(params, new_pixels, column_shift, column, moment_blur, shared.rows);
    __syncthreads();

    // 2. Blur the moments horizontally, and compute D-SSIM and its gradient maps. Each thread now
    //    owns a row segment of eight pixels. A segment with cancellation is left to phase 7, and
    //    one in the halo's rows to its own tile, so neither counts in the sum.
    const int row = map_row + segment.row_in_step;
    const SegmentWindows windows = blur_moments_horizontally(params, segment, shared.rows);
    const bool is_cancelled = has_cancellation(params, windows);
    if (is_cancelled) shared.cancelled.mark(segment, step);
    const bool counts = !is_cancelled && tile.has_row(row);
    SegmentDssim dssim = compute_dssim(params, windows, segment_shift, counts);
    if (is_near_border(params, tile, map_row)) {
      apply_border_weights(params, segment, row, shared.column_weights, dssim);
    }

    // 3. Blur the three maps horizontally, still in the same thread's registers.
    blur_maps_horizontally(params, dssim.maps);

    // 4. Start loading the older rows whose gradient is now due. The cache is likely to have those,
    //    and there are no registers to keep them in. Hand the maps over to the columns' threads,
    //    and start loading the next step's rows.
    const ReleasedColumn old_inputs = {inputs};
    const Rows<RawPixel> old_rows = load_rows(old_inputs, shared.source_rows.outputs_of(step));
    store_segment(dssim, segment, shared.rows.pixels);
    next_rows = load_rows(inputs, shared.source_rows.inputs_of(step + 1));
    __syncthreads();

    // 5. Blur the maps vertically, store the gradient, and add up D-SSIM and L1. Each thread owns
    //    its column again. The next step starts on the same column, and so needs no barrier.
    const Rows<GradientMaps<float>> blurred =
        blur_maps_vertically(params, column, shared.rows.pixels, map_blur, sums);
    const RowSet own_rows = rows_inside(tile, column, gradient_row);
#ifndef FOR_AMD  // There this shortcut would cost 20 to 30 registers.
    if (own_rows.is_empty()) continue;
#endif
    const Rows<Pixel> pixels = decode_rows(params, old_rows);
    write_gradient(params, blurred, pixels, column_shift, gradient_row, own_rows, gradient);
    add_l1(pixels, own_rows, sums);
  }

  // 6. Add up the columns' sums. The barrier also tells every thread if any saw cancellation.
  share_column_sums(sums, column, shared.rows.pixels);
  const bool needs_fallback = __syncthreads_or(shared.cancelled.had_any(segment));
  write_tile_sums(params, shared.tile, shared.rows.pixels);

  // 7. In the rare tile with cancellation, compute the pixels around it again in float64.
  if (!needs_fallback) return;
  recompute_in_float64<VALUES_AND_GRADIENT>(params, shared.tile, shared.cancelled, shared.scratch);
}

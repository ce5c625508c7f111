// ssim_backward is the backward pass of the saved-maps kernels.
//
// It blurs the three gradient maps that ssim_forward saved, and combines them with the images:
//
//   gradient = K*M + u K*U + d K*D + L1's sign(x - y),   where u = x + y and d = x - y
//
// Its tiles, columns and row segments are the same as the forward kernel's.
#include "fallback.h"
#include "gradient.h"
#include "saved_maps.h"

// Whether a thread has the registers to load the next step's maps while it finishes this step.
constexpr bool LOADS_EARLY = !(MASKED && IS_MAP);

struct BackwardShared {
  float shifts[CHANNELS];
  SourceRows source_rows;
  Tile tile;  // Phases 4 and 5 read it from here. In registers, it would spill up to 64 bytes.
  union {
    SharedPixels pixels;
    FallbackScratch scratch;
  };
};
__shared__ BackwardShared backward_shared;

// The rows of one column in which the map has pixels. Under VALID, it lacks the image's margin.
struct MapRows {
  int margin;
  unsigned height;  // It is 0 for a column that lies outside the map.

  INLINE MapRows(const KernelParams& params, const Column& column) : margin(map_margin(params)) {
    const bool has_column = is_in_map(params, column.source_x, params.width);
    height = has_column ? params.height - 2 * margin : 0;
  }

  INLINE bool has_row(int row) const { return (unsigned)(row - margin) < height; }
};

// One column of the saved gradient maps.
struct MapColumn : MapRows {
  SavedColumn saved;

  INLINE MapColumn(const KernelParams& params, const Tile& tile, const Column& column)
      : MapRows(params, column), saved(params, tile.image, column.channel, column.source_x) {}

  INLINE static GradientMaps<float> padding() { return {}; }
  INLINE GradientMaps<float> load(int row) const { return saved.load(row); }
};

// If the result was a map, each pixel has its own grad_output. This is one column of those.
struct GradOutputColumn : MapRows {
  StridedColumn memory;

  INLINE GradOutputColumn(const KernelParams& params, const Image& grad_output, const Tile& tile,
                          const Column& column)
      : MapRows(params, column),
        memory(grad_output, sizeof(float), tile.image, column.channel, column.source_x - margin) {}

  INLINE static float padding() { return 0; }
  INLINE float load(int row) const { return memory.at<float>(row - margin); }
};

// The weight of one pixel's D-SSIM and L1 in the loss, with the grad_outputs applied.
INLINE Scales pixel_scales(const KernelParams& params, int image, int channel) {
  if (IS_MAP) return map_scales(params);
  if (channel >= params.channels) return {0, 0};
  const Scales weights = saved_scales(params)[params.group_of(image, channel)];
  const float of_value = group_grad_output(params.grad_output, image, channel);
  const float of_l1 = group_grad_output(params.l1_grad_output, image, channel);
  return {of_value * weights.dssim, (params.two_terms ? of_l1 : of_value) * weights.l1};
}

constexpr int NEIGHBOURS = 9;  // These are the tiles of a 3x3 square, with the block's own.

// The part of the tile that one neighbour's spoiled maps reach through the blur. It may be empty.
INLINE Box spoiled_by(const KernelParams& params, const Tile& tile, int block, int neighbour) {
  const int tiles_right = neighbour % 3 - 1;
  const int tiles_below = neighbour / 3 - 1;
  const Box all_tiles = {0, params.tiles_down, 0, params.tiles_across};
  if (!all_tiles.contains(tile.down + tiles_below, tile.across + tiles_right)) return {};
  const int tiles_on = tiles_below * params.tiles_across + tiles_right;
  const int its_block = block + tiles_on * (int)blocks_per_tile(params);
  return saved_cancelled_boxes(params)[its_block].grown(RADIUS).clipped(tile);
}

// Replaces the gradient wherever a spoiled map has reached it.
INLINE void recompute_spoiled_part(const KernelParams& params, const Tile& tile, int block,
                                   FallbackScratch& scratch) {
  Box box = {};
  NO_UNROLL
  for (int neighbour = 0; neighbour < NEIGHBOURS; ++neighbour) {
    box = box.joined(spoiled_by(params, tile, block, neighbour));
  }
  const int end_channel = minimum(tile.first_channel + CHANNELS, params.channels);
  NO_UNROLL
  for (int channel = tile.first_channel; channel < end_channel; ++channel) {
    const Scales scales = pixel_scales(params, tile.image, channel);
    recompute_gradient_in_float64(params, tile.image, channel, box, scales, scratch);
  }
}

extern "C" __global__ void TILE_LAUNCH_BOUNDS ssim_backward(const KernelParams params) {
  // The tiles go in reverse, so that the L2 cache may still hold the maps that were saved last.
  const int block = gridDim.x - 1 - blockIdx.x;
  BackwardShared& shared = backward_shared;
  const Tile tile = tile_of_block(params, block);
  const Column column = column_of_thread(params, tile);
  const Segment segment = segment_of_thread();
  const MapColumn saved(params, tile, column);
  const GradOutputColumn grad_output(params, params.grad_output, tile, column);
  const GradOutputColumn l1_grad_output(params, params.l1_grad_output, tile, column);
  const InputColumn inputs(params, tile.image, column.channel, column.is_in_tile ? column.x : -1);
  const Scales scales = pixel_scales(params, tile.image, column.channel);
  const GradientColumn<X_FORMAT> gradient(params, tile, column, scales);

  // 0. Find the forward pass's shifts again, and look up which rows the border rule reads.
  if (threadIdx.x == 0) shared.tile = tile;
  find_shifts(params, tile, shared.shifts);
  shared.source_rows.fill(params, tile);
  __syncthreads();
  const float& shift = shared.shifts[column.channel_index];

  Rows<GradientMaps<float>> next_rows = load_rows(saved, shared.source_rows.inputs_of(0));
  StreamingBlur<GradientMaps<float>> map_blur;
  NO_UNROLL
  for (int step = 0; step < tile.steps(); ++step) {
    const int gradient_row = tile.input_row(step) - RADIUS;

    // 1. Blur the three maps vertically. Each thread owns one column of the tile or its halo, and
    //    keeps what it needs of the earlier rows in registers. A map has grad_outputs for each
    //    pixel, and no registers are left to hold them for long. So they are loaded only now, and
    //    L1's wait for phase 4 in the pixel's fourth float.
    Rows<float> weights = {}, l1_weights = {};
    if (IS_MAP) weights = load_rows(grad_output, shared.source_rows.inputs_of(step));
    if (IS_MAP && params.l1_grad_output.data) {
      l1_weights = load_rows(l1_grad_output, shared.source_rows.outputs_of(step));
    }
    UNROLL
    for (int r = 0; r < ROWS_PER_STEP; ++r) {
      const GradientMaps<float> maps = IS_MAP ? weights[r] * next_rows[r] : next_rows[r];
      shared.pixels.at(column, r) = pack(map_blur.push(params.window.blur, maps), l1_weights[r]);
    }
    __syncthreads();

    // 2. Blur the maps horizontally. Each thread now owns a row segment of eight pixels.
    GradientMaps<float> maps[SEGMENT_WIDTH];
    UNROLL
    for (int i = 0; i < SEGMENT_WIDTH; ++i) maps[i] = unpack_maps(shared.pixels.at(segment, i));
    blur_maps_horizontally(params, maps);
    UNROLL
    for (int i = 0; i < SEGMENT_WIDTH; ++i) {
      float4& pixel = shared.pixels.at(segment, i);
      pixel = pack(maps[i], IS_MAP ? pixel.w : 0);
    }

    // 3. Start loading the images' pixels whose gradient is now due, and the next step's maps.
    const Rows<RawPixel> raw_pixels = load_rows(inputs, shared.source_rows.outputs_of(step));
    if (LOADS_EARLY) next_rows = load_rows(saved, shared.source_rows.inputs_of(step + 1));
    __syncthreads();

    // 4. Combine the blurred maps with the images, and store the gradient. Each thread owns its
    //    column again. The next step starts on the same column, and so needs no barrier.
    Rows<GradientMaps<float>> blurred;
    Rows<Pixel> pixels = decode_rows(params, raw_pixels);
    UNROLL
    for (int r = 0; r < ROWS_PER_STEP; ++r) {
      blurred[r] = unpack_maps(shared.pixels.at(column, r));
      if (IS_MAP) pixels[r].l1_weight = shared.pixels.at(column, r).w;
    }
    const RowSet own_rows = rows_inside(shared.tile, column, gradient_row);
    write_gradient(params, blurred, pixels, shift, gradient_row, own_rows, gradient);
    if (!LOADS_EARLY) next_rows = load_rows(saved, shared.source_rows.inputs_of(step + 1));
  }

  // 5. In the rare tile that cancellation has reached, compute that part again in float64. Nine
  //    threads each look at one of the tiles around, and the barrier shares what they find.
  const bool is_spoiled =
      threadIdx.x < NEIGHBOURS && !spoiled_by(params, shared.tile, block, threadIdx.x).is_empty();
  if (!__syncthreads_or(is_spoiled)) return;
  recompute_spoiled_part(params, shared.tile, block, shared.scratch);
}

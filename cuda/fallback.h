// Runs include/float64_fallback.h on the parts of a tile that cancellation has spoiled. A block
// does this after its last step, in the shared memory that the steps no longer need.
#pragma once
#include "cancellation.h"
#include "float64_fallback.h"
#include "results.h"
#include "sums.h"

// A box spans up to this many segments, so that its scratch fits where the steps' pixels were.
constexpr int SEGMENTS_PER_BOX = 5;
// The largest blocks have the threads and the shared memory for twice as many rows.
constexpr int FALLBACK_ROWS = THREADS < 256 ? 4 : 8;
typedef Float64Scratch<SEGMENTS_PER_BOX * SEGMENT_WIDTH + 2 * RADIUS, FALLBACK_ROWS, MASKED>
    FallbackScratch;

// What the fallback needs of one plane, with the whole block working on it. A kernel passes
// `take_value` as a function.
template <int GRADIENT_FORMAT, class TakeValue>
struct FallbackPlane {
  const KernelParams& params;
  int image, channel;
  TakeValue take_value;

  template <class Work>
  INLINE void for_each(int rows, unsigned columns, Work work) const {
    NO_UNROLL
    for (unsigned i = threadIdx.x; i < rows * columns; i += THREADS) work(i / columns, i % columns);
    __syncthreads();
  }

  INLINE Pixel read(int row, int x) const { return read_pixel(params, image, channel, row, x); }

  INLINE float grad_output(const Image& map, int row, int x) const {
    return map_grad_output(params, map, image, channel, row, x);
  }

  INLINE void write_gradient(int row, int x, float value) const {
    auto* gradient = static_cast<typename Storage<GRADIENT_FORMAT>::type*>(params.gradient.data);
    gradient[params.gradient.at(image, channel, row, x)] = encode<GRADIENT_FORMAT>(value);
  }
};

enum Recompute { VALUES, VALUES_AND_GRADIENT };

// Recomputes one channel around the marked segments with indices from `begin` up to `end`. It adds
// their values to the tile's sum, or writes them to the map. Returns the box that it has covered.
template <Recompute WHAT>
INLINE Box recompute_segments(const KernelParams& params, const Tile& tile, int channel_index,
                              int begin, int end, const CancelledSegments& cancelled,
                              FallbackScratch& scratch) {
  const bool with_gradient = WHAT == VALUES_AND_GRADIENT;
  Box marked = {};
  NO_UNROLL
  for (int index = begin; index < end; ++index) {
    marked = marked.joined(cancelled.box_around(tile, channel_index, index));
  }
  // A wrong gradient map spoils the gradient as far as the blur reaches.
  const Box box = marked.grown(with_gradient ? RADIUS : 0).clipped(tile);
  if (box.is_empty()) return box;

  const int channel = tile.first_channel + channel_index;
  const auto take_value = [&](int row, int x, float value) {
    if (IS_MAP) {
      const Pixel pixel = read_pixel(params, tile.image, channel, row, x);
      write_maps(params, tile.image, channel, row, x, value, pixel);
    }
    const int index = (unsigned)(x - (tile.left - HALO)) / SEGMENT_WIDTH;
    const bool is_ours = index >= begin && index < end;
    return is_ours && cancelled.has(tile, channel_index, index, row) ? value : 0;
  };
  typedef FallbackPlane<FLOAT32, decltype(take_value)> Plane;
  const Plane plane = {params, tile.image, channel, take_value};
  const Float64Fallback<FallbackScratch, Plane> fallback = {
      params, plane, scratch, box, with_gradient, SAVES_SIGNS, params.pixel_scales};
  const float sum = fallback.run();
  if (!IS_MAP && threadIdx.x == 0) sums_of_tile(params, tile, channel).dssim += sum;
  return box;
}

// For the forward kernels: recomputes the values of all the marked segments. If asked, it also
// replaces the float32 gradient around them. Returns a box that holds all that it has recomputed.
template <Recompute WHAT>
INLINE Box recompute_in_float64(const KernelParams& params, const Tile& tile,
                                const CancelledSegments& cancelled, FallbackScratch& scratch) {
  Box all = {};
  const int channels = minimum(CHANNELS, params.channels - tile.first_channel);
  NO_UNROLL
  for (int c = 0; c < channels; ++c) {
    int begin = 0;
    NO_UNROLL
    while (begin < SEGMENTS_PER_ROW) {
      if (cancelled.box_around(tile, c, begin).is_empty()) {
        begin += 1;
        continue;
      }
      const int end = minimum(begin + SEGMENTS_PER_BOX, SEGMENTS_PER_ROW);
      const Box box = recompute_segments<WHAT>(params, tile, c, begin, end, cancelled, scratch);
      all = all.joined(box);
      begin = end;
    }
  }
  return all;
}

// For the backward kernel: replaces one channel's gradient within a box of any width.
INLINE void recompute_gradient_in_float64(const KernelParams& params, int image, int channel,
                                          Box box, Scales scales, FallbackScratch& scratch) {
  const auto ignore_value = [](int, int, float) { return 0.0f; };
  typedef FallbackPlane<X_FORMAT, decltype(ignore_value)> Plane;
  const Plane plane = {params, image, channel, ignore_value};
  NO_UNROLL
  for (int left = box.left; left < box.right; left += FallbackScratch::MAX_WIDTH) {
    const Box part = box.clipped({box.top, box.bottom, left, left + FallbackScratch::MAX_WIDTH});
    const bool with_gradient = true;
    const Float64Fallback<FallbackScratch, Plane> fallback = {
        params, plane, scratch, part, with_gradient, SAVES_SIGNS, scales};
    fallback.run();
  }
}

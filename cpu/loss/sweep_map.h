// What a sweep does for the reduction MAP: it writes the maps, or reads their grad_outputs.
//
// These classes take places in the image. Under VALID, a map lacks the image's margin.
#pragma once
#include "blur_phases.h"
#include "pixels.h"
#include "writer.h"

INLINE Border map_border(const KernelParams& params) {
  const int margin = map_margin(params);
  return {params.height - 2 * margin, params.width - 2 * margin, params.padding};
}

// Writes the loss's map in the 16 rows from `top`, and those of L1 and SSIM if they are wanted.
template <int CHANNELS, bool MASKED>
class MapWriter {
 public:
  MapWriter(const KernelParams& params, int b, int first_channel, int top)
      : params(params), margin(map_margin(params)) {
    if (!params.map.data) return;
    x = {params.x, b, first_channel, top, image_border(params), params.byte_divisor};
    y = {params.y, b, first_channel, top, image_border(params), params.byte_divisor};
    if (MASKED) mask = {params.mask, b, 0, top, mask_border(params)};

    const Border border = map_border(params);
    const auto writer_for = [&](void* data) {
      Image map = params.map;
      map.data = data;
      return BlockWriter<CHANNELS>(map, b, first_channel, top - margin, border.height,
                                   border.width);
    };
    value_map = writer_for(params.map.data);
    if (params.l1) l1_map = writer_for(params.l1);
    if (params.ssim) ssim_map = writer_for(params.ssim);
  }

  NOINLINE void write(int left, TransposedBlock<CHANNELS>& transposed_dssim) const {
    Block<CHANNELS> dssim, x_buffer, y_buffer, mask_buffer;
    transpose_block(transposed_dssim, dssim.rows());
    const BlockPixels<MASKED> block(params, x.read(left, x_buffer), y.read(left, y_buffer),
                                    MASKED ? mask.read(left, mask_buffer) : Rows{});

    const auto dssim_at = [&](int row, int element)
                              INLINED { return dssim.rows().at(row, element); };
    const auto l1_at = [&](int row, int element) INLINED {
      const PixelVector pixels = block.at(row, element);
      return absolute(pixels.x - pixels.y);
    };
    const auto ssim_at = [&](int row, int element)
                             INLINED { return 1.0f - dssim_at(row, element); };
    const auto value_at = [&](int row, int element) INLINED {
      return map_value(params, dssim_at(row, element), l1_at(row, element));
    };
    fill(value_map, left, value_at);
    if (params.l1) fill(l1_map, left, l1_at);
    if (params.ssim) fill(ssim_map, left, ssim_at);
  }

 private:
  template <class VectorAt>
  INLINE void fill(const BlockWriter<CHANNELS>& map, int left, VectorAt vector_at) const {
    map.write(left - margin, [&](Rows to) INLINED {
      for (int row = 0; row < BLOCK_SIDE; ++row) {
        for (int element = 0; element < CHANNELS * BLOCK_SIDE; element += LANES) {
          to.set(row, element, vector_at(row, element));
        }
      }
    });
  }

  const KernelParams& params;
  const int margin;
  BlockReader<CHANNELS> x, y, mask;
  BlockWriter<CHANNELS> value_map, l1_map, ssim_map;
};

// Reads the grad_outputs for the sweep whose gradient starts at row `top`.
template <int CHANNELS>
class MapGradOutputs {
 public:
  MapGradOutputs(const KernelParams& params, int b, int first_channel, int top)
      : margin(map_margin(params)) {
    if (params.reduction != MAP || !params.gradient.data) return;
    const Border border = map_border(params);
    for (int c = 0; c < CHANNELS; ++c) {
      of_dssim[c] = {params.grad_output, b, first_channel + c, top + RADIUS - margin, border};
    }
    has_l1 = params.l1_grad_output.data != nullptr;
    if (has_l1) of_l1 = {params.l1_grad_output, b, first_channel, top - margin, border};
  }

  // Reads those that weigh the gradient maps, which lie RADIUS rows below the gradient.
  NOINLINE void read_for_dssim(int left) {
    Block<1> buffer;
    for (int c = 0; c < CHANNELS; ++c) {
      transpose_block(of_dssim[c].read(left - margin, buffer), transposed[c]);
    }
  }

  // Gives a vector for each column of a band that was just read.
  INLINE const Floats* for_dssim(int band, int c) { return transposed[c].band(band); }

  NOINLINE Rows read_for_l1(int left) {
    static float zeros[CHANNELS * BLOCK_SIDE];
    return has_l1 ? of_l1.read(left - margin, l1_buffer) : Rows{zeros, 0};
  }

 private:
  const int margin;
  bool has_l1 = false;
  BlockReader<1> of_dssim[CHANNELS];
  BlockReader<CHANNELS> of_l1;
  TransposedBlock<1> transposed[CHANNELS];
  Block<CHANNELS> l1_buffer;
};

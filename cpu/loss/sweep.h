// A sweep takes one row of blocks through the whole loss, from left to right. Start at Sweep::run.
//
// Each blur's output trails its input. So the step that reads the block at (top + 10, left) makes
// the gradient maps at (top + 5, left - 5), and finishes the gradient at (top, left - 16). The maps
// live for one step, in the L1 cache, and never reach memory.
#pragma once
#include "band_dssim.h"
#include "cancellation.h"
#include "gradient.h"
#include "sweep_map.h"
#include "sweep_mask.h"
#include "sweep_reader.h"
#include "tiling.h"
#include "writer.h"

// What one column of blocks carries down from sweep to sweep.
template <int CHANNELS>
struct BlockColumn {
  static constexpr int VECTORS = CHANNELS * BLOCK_SIDE / LANES;  // A block's row has this many.

  BlurState moment_blurs[VECTORS][MOMENTS];
  BlurState map_blurs[VECTORS][MAPS];
  DecodedRows<CHANNELS> x, y;
  MaskColumn mask;
};

// How much of the work a sweep does. The sweeps above a tile only fill the vertical blurs.
enum Depth { UP_TO_MOMENTS, UP_TO_MAPS, ALL_PHASES };

// The sums of both terms over one sweep of one plane.
struct SweepSums {
  float dssim, l1;
};

template <int CHANNELS, bool MASKED, bool WITH_GRADIENT>
class Sweep {
 public:
  Sweep(const KernelParams& params, Bundle bundle, const Planes<CHANNELS>& planes, Strip strip,
        int top, CancelledBands& cancelled)
      : params(params),
        planes(planes),
        strip(strip),
        top(top),
        cancelled(cancelled),
        blur_weights(params.window.blur),
        x(params, params.x, planes.b, planes.first_channel, top),
        y(params, params.y, planes.b, planes.first_channel, top),
        mask(params, planes.b, top),
        maps(params, planes.b, planes.first_channel, top + RADIUS),
        grad_outputs(params, planes.b, planes.first_channel, top) {
    if (WITH_GRADIENT) {
      gradient = {params.gradient, planes.b,    planes.first_channel, top,
                  params.height,   params.width};
    }
    plan_prefetches(bundle);
  }

  // `columns` has an entry for each block of the strip, and for one more on either side.
  NOINLINE void run(Depth depth, BlockColumn<CHANNELS>* columns) {
    BlockColumn<CHANNELS>* column = columns;
    const int last = WITH_GRADIENT || strip.is_last ? strip.right : strip.right - BLOCK_SIDE;
    for (int left = strip.left - BLOCK_SIDE; left <= last; left += BLOCK_SIDE, ++column) {
      // 1. Read a block, add up its L1, and blur its four moments vertically. A vector is a piece
      //    of a row here. Then transpose the results, so that a vector is a piece of a column.
      blur_moments_vertically(left, *column);
      if (MASKED) mask.weigh_maps(blur_weights, column->mask, prefetcher);
      if (depth == UP_TO_MOMENTS) continue;

      // 2. For each channel, blur the moments horizontally, compute D-SSIM and its three gradient
      //    maps, and blur those horizontally.
      compute_maps(left);
      if (!WITH_GRADIENT) continue;

      // 3. Transpose the maps back, blur them vertically, and write the gradient of the block
      //    before this one.
      if (left > strip.left) finish_gradient(left - BLOCK_SIDE, column[-1], depth);
      UNROLL
      for (int index = 0; index < MAPS; ++index) signals[index].keep_last_columns();
    }
  }

  SweepSums sums(int c) const {
    float l1 = 0;
    for (int i = c; i < CHANNELS * BLOCK_SIDE; i += CHANNELS) l1 += l1_sums[i / LANES][i % LANES];
    return {lane_sum(dssim_sums[c]), l1};
  }

 private:
  static constexpr int VECTORS = BlockColumn<CHANNELS>::VECTORS;

  INLINE void blur_moments_vertically(int left, BlockColumn<CHANNELS>& column) {
    const BlockPixels<MASKED> block(params, x.read_for_moments(left, column.x),
                                    y.read_for_moments(left, column.y),
                                    MASKED ? mask.read_for_moments(left, column.mask) : Rows{});
    for (int vector = 0; vector < VECTORS; ++vector) {
      const int element = vector * LANES;
      Floats l1 = is_plain ? compute_moments<true>(block, planes, element, rows)
                           : compute_moments<false>(block, planes, element, rows);
      // Zero padding adds nothing to L1, but a mirror image would.
      if (is_mirrored_near(top + HALO, left)) {
        l1 = l1_inside_image<CHANNELS>(params, block, top + HALO, left, element);
      }
      if (strip.sums_step_at(left)) l1_sums[vector] += l1;

      UNROLL
      for (int moment = 0; moment < MOMENTS; ++moment) {
        blur_vertically_and_transpose(blur_weights, column.moment_blurs[vector][moment],
                                      rows[moment], signals[moment], element, prefetcher.next());
      }
      prefetcher.fetch_surplus();
    }
  }

  INLINE void compute_maps(int left) {
    // The block before the strip only fills the moments' blurs.
    const bool needs_maps = left >= strip.left;
    if (needs_maps && is_map && WITH_GRADIENT) grad_outputs.read_for_dssim(left - RADIUS);

    for (int index = 0; index < BANDS; ++index) {
      for (int c = 0; c < CHANNELS; ++c) {
        const Band<CHANNELS> band = {signals, index, c};
        blur_band<MOMENTS>(band, moment_blurs[index][c]);
        if (!needs_maps) continue;
        prefetcher.fetch_surplus();
        add_dssim(band, left);
        prefetcher.fetch_surplus();
        if (WITH_GRADIENT) blur_band<MAPS>(band, map_blurs[index][c]);
      }
    }
    if (needs_maps && is_map && !WITH_GRADIENT) maps.write(left - RADIUS, signals[0]);
  }

  // Blurs the first SIGNALS of a band horizontally.
  template <int SIGNALS>
  INLINE void blur_band(Band<CHANNELS> band, BlurState* states) {
    UNROLL
    for (int signal = 0; signal < SIGNALS; ++signal) {
      Floats* columns = &band.at(signal, 0);
      blur_horizontally<CHANNELS>(blur_weights, states[signal], columns, prefetcher.next());
    }
  }

  // A band with cancellation is left to the float64 fallback, and does not count here.
  INLINE void add_dssim(Band<CHANNELS> band, int left) {
    const BandWeights weights = {mask.normalisers(band.index), mask.values(band.index),
                                 grad_outputs.for_dssim(band.index, band.channel),
                                 top + RADIUS + band.index * LANES, left - RADIUS};
    const float shift = planes.shifts.values[band.channel];
    const BandResult result = is_map ? dssim_of_band<true>(band, weights, shift)
                                     : dssim_of_band<false>(band, weights, shift);
    if (!strip.sums_step_at(left)) return;
    if (result.is_cancelled) {
      cancelled.mark(planes.b, planes.first_channel + band.channel, weights.top, weights.left);
    } else {
      dssim_sums[band.channel] += result.dssim;
    }
  }

  template <bool IS_MAP>
  INLINE BandResult dssim_of_band(Band<CHANNELS> band, const BandWeights& weights, float shift) {
    if (has_interior_maps && is_clear_of_edges(weights.left, params.width)) {
      return compute_dssim<MASKED, WITH_GRADIENT, IS_MAP, true>(params, band, weights, shift);
    }
    return compute_dssim<MASKED, WITH_GRADIENT, IS_MAP, false>(params, band, weights, shift);
  }

  INLINE void finish_gradient(int left, BlockColumn<CHANNELS>& column, Depth depth) {
    if (depth == UP_TO_MAPS) {
      for (int vector = 0; vector < VECTORS; ++vector) blur_maps_vertically(vector, column);
      return;
    }
    const BlockPixels<MASKED> block(params, x.read_for_gradient(left, column.x),
                                    y.read_for_gradient(left, column.y),
                                    MASKED ? mask.read_for_gradient(column.mask) : Rows{});
    const Rows l1_grad_outputs = is_map ? grad_outputs.read_for_l1(left) : Rows{};
    gradient.write(left, [&](Rows to) INLINED {
      for (int vector = 0; vector < VECTORS; ++vector) {
        const int element = vector * LANES;
        blur_maps_vertically(vector, column);
        if (is_mirrored_near(top, left)) {
          undo_edge_factors<CHANNELS>(params, top, left, element, rows);
        }
        if (is_plain) {
          write_gradient<true>(params, block, planes, element, rows, l1_grad_outputs, to);
        } else {
          write_gradient<false>(params, block, planes, element, rows, l1_grad_outputs, to);
        }
      }
    });
  }

  INLINE void blur_maps_vertically(int vector, BlockColumn<CHANNELS>& column) {
    UNROLL
    for (int index = 0; index < MAPS; ++index) {
      transpose_and_blur_vertically(blur_weights, column.map_blurs[vector][index], signals[index],
                                    vector * LANES, rows[index], prefetcher.next());
    }
  }

  // Whether no border rule gives a special weight to any of 16 rows or columns from `first`.
  INLINE static bool is_clear_of_edges(int first, int size) {
    return first >= RADIUS && first + BLOCK_SIDE + RADIUS <= size;
  }

  INLINE bool is_mirrored_near(int block_top, int block_left) const {
    if (params.padding != REFLECT) return false;
    return !is_clear_of_edges(block_top, params.height) ||
           !is_clear_of_edges(block_left, params.width);
  }

  // Queues all that the sweep below this one will read and write.
  void plan_prefetches(Bundle bundle) {
    // The turns of a bundle share an interleaved image's cache lines, so each fetches some rows.
    const int turn = planes.first_channel - bundle.first_channel;
    const int first_share = BLOCK_SIDE * turn / bundle.channels;
    const int end_of_share = BLOCK_SIDE * (turn + CHANNELS) / bundle.channels;

    const auto add = [&](const Image& image, int channels, int row, int halo, int margin) {
      Box box = {row, row + BLOCK_SIDE, strip.left - halo, strip.right + halo};
      if (is_interleaved(image)) box = {row + first_share, row + end_of_share, box.left, box.right};
      const Box whole = {0, params.height - 2 * margin, 0, params.width - 2 * margin};
      prefetcher.add(image, planes.b, planes.first_channel, channels, box.clipped(whole));
    };
    const int next_top = top + BLOCK_SIDE;
    add(params.x, CHANNELS, next_top + HALO, BLOCK_SIDE, 0);
    add(params.y, CHANNELS, next_top + HALO, BLOCK_SIDE, 0);
    add(params.mask, 1, next_top + HALO, BLOCK_SIDE, 0);
    add(params.gradient, CHANNELS, next_top, 0, 0);
    if (is_map) {
      const int margin = map_margin(params);
      const Image& image = WITH_GRADIENT ? params.grad_output : params.map;
      add(image, CHANNELS, next_top + RADIUS - margin, 0, margin);
    }

    const int blurs_per_vector = 2 * (WITH_GRADIENT ? MOMENTS + MAPS : MOMENTS);
    const int vectors = VECTORS * (strip.blocks() + 2);
    prefetcher.plan(vectors * blurs_per_vector, 3 * vectors);
  }

  const KernelParams& params;
  const Planes<CHANNELS>& planes;
  const Strip strip;
  const int top;
  const bool is_plain = is_plain_call(params);
  const bool is_map = params.reduction == MAP;
  const bool has_interior_maps = is_clear_of_edges(top + RADIUS, params.height);
  CancelledBands& cancelled;
  Prefetcher prefetcher;
  const VectorWeights blur_weights;
  Floats l1_sums[VECTORS] = {};
  Floats dssim_sums[CHANNELS] = {};

  // The horizontal blurs carry these from block to block.
  BlurState moment_blurs[BANDS][CHANNELS][MOMENTS];
  BlurState map_blurs[BANDS][CHANNELS][MAPS];

  // The block on its way through the phases: the four moments first, and then the three maps.
  VectorColumn rows[MOMENTS];
  TransposedBlock<CHANNELS> signals[MOMENTS];

  SweepReader<CHANNELS> x, y;
  SweepMask<CHANNELS> mask;
  MapWriter<CHANNELS, MASKED> maps;
  MapGradOutputs<CHANNELS> grad_outputs;
  BlockWriter<CHANNELS> gradient;
};

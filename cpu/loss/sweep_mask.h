// What a sweep does with a mask: it blurs it like a fifth moment, once for all the channels.
#pragma once
#include "blur_phases.h"
#include "pixels.h"
#include "sweep_reader.h"

// What one column of blocks carries down from sweep to sweep.
struct MaskColumn {
  DecodedRows<1> rows;
  BlurState vertical_blurs[BLOCK_SIDE / LANES];
};

template <int CHANNELS>
class SweepMask {
 public:
  SweepMask(const KernelParams& params, int b, int top) {
    if (params.mask.data) reader = {params.mask, b, 0, top + HALO, mask_border(params)};
  }

  // These two give the mask's value for each element of the images' block.
  INLINE Rows read_for_moments(int left, MaskColumn& column) {
    column.rows.advance(reader, left);
    return for_each_channel(column.rows.rows_from(HALO));
  }
  INLINE Rows read_for_gradient(MaskColumn& column) {
    return for_each_channel(column.rows.rows_from(0));
  }

  // Computes the normalisers and the weights of the maps, from the rows that were just read.
  INLINE void weigh_maps(const VectorWeights& weights, MaskColumn& column, Prefetcher& prefetcher) {
    const Rows newest = column.rows.rows_from(HALO);
    for (int element = 0; element < BLOCK_SIDE; element += LANES) {
      VectorColumn rows;
      UNROLL
      for (int row = 0; row < BLOCK_SIDE; ++row) rows[row] = newest.at(row, element);
      BlurState& state = column.vertical_blurs[element / LANES];
      blur_vertically_and_transpose(weights, state, rows, blurred, element, prefetcher.next());
    }
    for (int band = 0; band < BANDS; ++band) {
      Floats* columns = blurred.band(band);
      blur_horizontally<1>(weights, horizontal_blurs[band], columns, prefetcher.next());
      UNROLL
      for (int j = 0; j < BLOCK_SIDE; ++j) columns[j] = inverse_coverage(columns[j]);
    }
    unblurred.keep_last_columns();
    transpose_block(column.rows.rows_from(RADIUS), unblurred);
  }

  // These two have a vector for each column of a band of the maps.
  INLINE const Floats* normalisers(int band) { return blurred.band(band); }
  INLINE const Floats* values(int band) { return unblurred.band(band) - RADIUS; }

 private:
  INLINE Rows for_each_channel(Rows mask) {
    if constexpr (CHANNELS == 1) return mask;
    for (int row = 0; row < BLOCK_SIDE; ++row) {
      UNROLL
      for (int column = 0; column < BLOCK_SIDE; column += LANES) {
        const Floats value = mask.at(row, column);
        store_interleaved(&repeated.elements[row][3 * column], value, value, value);
      }
    }
    return repeated.rows();
  }

  BlockReader<1> reader;
  BlurState horizontal_blurs[BANDS];
  TransposedBlock<1> blurred, unblurred;
  Block<CHANNELS> repeated;
};

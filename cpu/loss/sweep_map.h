// What a sweep does for the reduction MAP: it writes the map, or reads the map's grad_output.
#pragma once
#include "blur_phases.h"
#include "reader.h"
#include "writer.h"

// Its arguments are places in the image. Under VALID, the map lacks the image's margin.
template <int CHANNELS>
class SweepMap {
 public:
  SweepMap(const KernelParams& params, int b, int first_channel, int top)
      : margin(map_margin(params)) {
    if (params.reduction != MAP) return;
    const Border border = {params.height - 2 * margin, params.width - 2 * margin, params.padding};
    if (params.gradient.data) {
      for (int c = 0; c < CHANNELS; ++c) {
        readers[c] = {params.grad_output, b, first_channel + c, top - margin, border};
      }
    } else {
      writer = {params.map, b, first_channel, top - margin, border.height, border.width};
    }
  }

  NOINLINE void write(int left, TransposedBlock<CHANNELS>& values) const {
    writer.write(left - margin, [&](Rows to) { transpose_block(values, to); });
  }

  NOINLINE void read_grad_outputs(int left) {
    Block<1> buffer;
    for (int c = 0; c < CHANNELS; ++c) {
      transpose_block(readers[c].read(left - margin, buffer), transposed[c]);
    }
  }

  // Gives a vector for each column of a band that was just read.
  INLINE const Floats* grad_outputs(int band, int c) { return transposed[c].band(band); }

 private:
  const int margin;
  BlockWriter<CHANNELS> writer;
  BlockReader<1> readers[CHANNELS];
  TransposedBlock<1> transposed[CHANNELS];
};

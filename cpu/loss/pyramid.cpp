// MS-SSIM's 2 x 2 average pooling, and its adjoint. torch's CPU operators for these take longer
// than the loss at all five scales together.
#include "reader.h"
#include "runtime.h"
#include "writer.h"

namespace {

// The sizes of two neighbouring scales. With `pad_odd`, an odd side of the fine scale gains a row
// or column of zeros at its start. Without, it loses its last one.
struct Levels {
  int batch, channels;
  int top, left;  // The coarse scale's first pixel starts here in the fine scale.
  Border fine, coarse;

  Levels(int batch, int channels, int height, int width, bool pad_odd)
      : batch(batch),
        channels(channels),
        top(pad_odd ? -(height % 2) : 0),
        left(pad_odd ? -(width % 2) : 0),
        fine({height, width}),
        coarse({(height - top) / 2, (width - left) / 2}) {}
};

// Calls work(b, first_channel, coarse_top) for each row of coarse blocks. Those cover the fine
// scale too, also where it has lost its last row. One task takes all the channels, which may share
// memory.
template <int CHANNELS, class Work>
void for_each_block_row(const Levels& levels, int threads, const Work& work) {
  const int block_rows = ceil_div(levels.fine.height - levels.top, 2 * BLOCK_SIDE);
  parallel_for((i64)levels.batch * block_rows, threads, [&](i64 task) {
    const int b = task / block_rows;
    const int coarse_top = task % block_rows * BLOCK_SIDE;
    for (int c = 0; c < levels.channels; c += CHANNELS) work(b, c, coarse_top);
  });
}

// Averages two fine blocks, which lie side by side, into the coarse block's rows from `coarse_top`.
INLINE void halve_block(Rows left_half, Rows right_half, Rows coarse, int coarse_top) {
  for (int row = 0; row < BLOCK_SIDE; row += 2) {
    const auto column_sums = [&](int column) INLINED {
      const Rows& half = column < BLOCK_SIDE ? left_half : right_half;
      return half.at(row, column % BLOCK_SIDE) + half.at(row + 1, column % BLOCK_SIDE);
    };
    UNROLL
    for (int column = 0; column < BLOCK_SIDE; column += LANES) {
      const Floats first = column_sums(2 * column);
      const Floats second = column_sums(2 * column + LANES);
      const Floats sums = shuffle<EvenLanes>(first, second) + shuffle<OddLanes>(first, second);
      coarse.set(coarse_top + row / 2, column, 0.25f * sums);
    }
  }
}

void halve(const Image& image, const Image& means, float byte_divisor, const Levels& levels,
           int threads) {
  for_each_block_row<1>(levels, threads, [&](int b, int c, int coarse_top) {
    const int fine_top = levels.top + 2 * coarse_top;
    const BlockReader<1> readers[2] = {
        {image, b, c, fine_top, levels.fine, byte_divisor},
        {image, b, c, fine_top + BLOCK_SIDE, levels.fine, byte_divisor}};
    const BlockWriter<1> writer(means, b, c, coarse_top, levels.coarse.height, levels.coarse.width);
    Block<1> left_buffer, right_buffer;
    for (int left = 0; left < levels.coarse.width; left += BLOCK_SIDE) {
      const int fine_left = levels.left + 2 * left;
      writer.write(left, [&](Rows coarse) INLINED {
        for (int half = 0; half < 2; ++half) {
          const Rows left_half = readers[half].read(fine_left, left_buffer);
          const Rows right_half = readers[half].read(fine_left + BLOCK_SIDE, right_buffer);
          halve_block(left_half, right_half, coarse, half * BLOCK_SIDE / 2);
        }
      });
    }
  });
}

// Repeats each lane of one HALF of a vector twice.
template <int HALF>
struct Doubled {
  static constexpr int lane(int i) { return (HALF * LANES + i) / 2; }
};

// Computes each fine pixel's share of its coarse pixel, once for each pair of a fine block's rows.
// That block lies under the quarter of the coarse block that starts at (coarse_top, coarse_left).
template <int CHANNELS>
INLINE void spread_quarter(const Rows (&coarse)[CHANNELS], int coarse_top, int coarse_left,
                           Block<CHANNELS>& shares) {
  for (int row = 0; row < BLOCK_SIDE / 2; ++row) {
    UNROLL
    for (int column = 0; column < BLOCK_SIDE; column += LANES) {
      const int source = coarse_left + column / 2;
      const auto channel = [&](int c) INLINED {
        const Floats share = 0.25f * coarse[c].at(coarse_top + row, source / LANES * LANES);
        const bool is_first_half = source % LANES == 0;
        return is_first_half ? shuffle<Doubled<0>>(share, share)
                             : shuffle<Doubled<1>>(share, share);
      };
      float* to = &shares.elements[row][CHANNELS * column];
      if constexpr (CHANNELS == 1) {
        store(to, channel(0));
      } else {
        store_interleaved(to, channel(0), channel(1), channel(2));
      }
    }
  }
}

template <int CHANNELS>
void spread(const Image& gradient, const Image& coarse_gradient, const Image& grad_output,
            const Levels& levels, int threads) {
  for_each_block_row<CHANNELS>(levels, threads, [&](int b, int first_channel, int coarse_top) {
    PerElement<CHANNELS> scales;
    BlockReader<1> coarse_readers[CHANNELS];
    for (int c = 0; c < CHANNELS; ++c) {
      scales.set_channel(c, group_grad_output(grad_output, b, first_channel + c));
      coarse_readers[c] = {coarse_gradient, b, first_channel + c, coarse_top, levels.coarse};
    }

    Block<1> coarse_buffers[CHANNELS];
    Block<CHANNELS> fine_buffer, shares;
    for (int half = 0; half < 2; ++half) {
      const int top = levels.top + 2 * coarse_top + half * BLOCK_SIDE;
      const BlockReader<CHANNELS> reader(gradient, b, first_channel, top, levels.fine);
      const BlockWriter<CHANNELS> writer(gradient, b, first_channel, top, levels.fine.height,
                                         levels.fine.width);
      for (int left = levels.left; left < levels.fine.width; left += BLOCK_SIDE) {
        const int coarse_left = (left - levels.left) / 2;
        const int within_block = coarse_left % BLOCK_SIDE;
        Rows coarse[CHANNELS];
        for (int c = 0; c < CHANNELS; ++c) {
          coarse[c] = coarse_readers[c].read(coarse_left - within_block, coarse_buffers[c]);
        }
        spread_quarter(coarse, half * BLOCK_SIDE / 2, within_block, shares);

        const Rows own = reader.read(left, fine_buffer);
        writer.write(left, [&](Rows to) INLINED {
          for (int row = 0; row < BLOCK_SIDE; ++row) {
            UNROLL
            for (int i = 0; i < CHANNELS * BLOCK_SIDE; i += LANES) {
              to.set(row, i, scales.at(i) * own.at(row, i) + shares.rows().at(row / 2, i));
            }
          }
        });
      }
    }
  });
}

}  // namespace

// Sets `half` to the 2 x 2 means of the image. The sizes are the image's.
EXPORT int pyramid_halve(const Image* image, const Image* half, float byte_divisor, int batch,
                         int channels, int height, int width, int pad_odd, int threads) {
  const Levels levels(batch, channels, height, width, pad_odd);
  return status_of([&] { halve(*image, *half, byte_divisor, levels, threads); });
}

// Multiplies the gradient by each plane's grad_output. Then it adds a quarter of each pixel of the
// coarse gradient to the four pixels under it. The sizes are the gradient's.
EXPORT int pyramid_spread(const Image* gradient, const Image* coarse, const Image* grad_output,
                          int batch, int channels, int height, int width, int pad_odd,
                          int threads) {
  const Levels levels(batch, channels, height, width, pad_odd);
  const auto run = channels == 3 && is_dense_rgb(*gradient) ? spread<3> : spread<1>;
  return status_of([&] { run(*gradient, *coarse, *grad_output, levels, threads); });
}

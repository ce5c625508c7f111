// MS-SSIM's 2x2 pooling and its adjoint. torch's CPU operators for these take longer than the loss
// at all five scales together.
//
// The sizes are the fine scale's. With `pad_odd`, an odd side gains a zero row
// or column at its start; without, it loses its last.
#include "blocks.h"
#include "runtime.h"

namespace {

struct OddLanes {
  static constexpr int lane(int i) { return 2 * i + 1; }
};
template <int HALF> struct Doubled {
  static constexpr int lane(int i) { return (HALF * LANES + i) / 2; }
};

struct Size { int batch, channels, height, width; };

struct Coarse {
  int top, left, height, width;  // where its first pixel starts in the fine scale, and its size

  Coarse(Size p, bool pad_odd)
      : top(-(pad_odd && p.height % 2)), left(-(pad_odd && p.width % 2)),
        height((p.height - top) / 2), width((p.width - left) / 2) {}
};

struct Piece {
  int b, c, row, begin, end;  // LANES coarse rows of a plane, and the coarse columns between these
  Staging* staging;           // two, or null
};

// Calls work(piece) all over the coarse scale. One task has all the channels, which take turns.
template <class Work> void for_pieces(Size p, const Image& result, int threads, const Work& work) {
  const int blocks = p.height / (2 * LANES) + 1, width = p.width / 2 + 1;
  const bool staged = p.channels == 3 && is_rgb(result);
  const int turn = staged ? TURN / 2 : width;
  parallel_for((i64)p.batch * blocks, threads, [&](i64 task) {
    Staging staging[2];
    for (int begin = 0; begin < width; begin += turn)
      for (int c = 0; c < p.channels; ++c)
        work({int(task / blocks), c, int(task % blocks * LANES), begin, std::min(begin + turn, width), staged ? staging : nullptr});
  });
}

void halve(const Image& image, const Image& means, float byte_divisor, Size p, Coarse coarse, int threads) {
  for_pieces(p, means, threads, [&](const Piece& at) {
    const auto reader = [&](int half) {
      return BlockReader(image, at.b, at.c, coarse.top + 2 * at.row + half * LANES, p.height, p.width, SAME, 0, byte_divisor);
    };
    const BlockReader upper = reader(0), lower = reader(1);
    const BlockWriter out(means, at.b, at.c, at.row, coarse.height, coarse.width, at.staging);
    for (int x = at.begin; x < at.end; x += LANES) {
      Floats fine[2][2 * LANES];
      for (int side = 0; side < 2; ++side) {
        const int left = coarse.left + 2 * x + side * LANES;
        upper.read(left, fine[side]), lower.read(left, fine[side] + LANES);
      }
      out.write(x, [&](int i) INLINED {
        const Floats l = fine[0][2 * i] + fine[0][2 * i + 1], r = fine[1][2 * i] + fine[1][2 * i + 1];
        return 0.25f * (shuffle<EvenLanes>(l, r) + shuffle<OddLanes>(l, r));
      });
    }
  });
}

void spread(const Image& gradient, const Image& coarse_gradient, const Image& upstream, Size p,
            Coarse coarse, int threads) {
  for_pieces(p, gradient, threads, [&](const Piece& at) {
    const float scale = read_element<FLOAT32>(upstream, upstream.at(at.b, at.c, 0, 0), 1);
    const BlockReader from_coarse(coarse_gradient, at.b, at.c, at.row, coarse.height, coarse.width, SAME, 0, 1);
    for (int half = 0; half < 2; ++half) {
      const int top = coarse.top + 2 * at.row + half * LANES;
      const BlockReader fine(gradient, at.b, at.c, top, p.height, p.width, SAME, 0, 1);
      const BlockWriter out(gradient, at.b, at.c, top, p.height, p.width, at.staging ? at.staging + half : nullptr);
      for (int x = coarse.left + 2 * at.begin; x < coarse.left + 2 * at.end; x += 2 * LANES) {
        Floats shares[LANES], left[LANES], right[LANES];
        from_coarse.read((x - coarse.left) / 2, shares);
        fine.read(x, left), fine.read(x + LANES, right);
        UNROLL for (int i = 0; i < LANES; ++i) {
          const Floats share = 0.25f * shares[(half * LANES + i) / 2];
          left[i] = scale * left[i] + shuffle<Doubled<0>>(share, share);
          right[i] = scale * right[i] + shuffle<Doubled<1>>(share, share);
        }
        out.write(x, Rows(left)), out.write(x + LANES, Rows(right));
      }
    }
  });
}

}  // namespace

// half = the 2x2 means of image
EXPORT int pyramid_halve(const Image* image, const Image* half, float byte_divisor, int batch, int channels, int height,
                         int width, int pad_odd, int threads) {
  const Size size = {batch, channels, height, width};
  return status_of([&] { halve(*image, *half, byte_divisor, size, Coarse(size, pad_odd), threads); });
}

// gradient = upstream * gradient + coarse / 4, with each pixel of the coarse gradient spread over its 2x2
EXPORT int pyramid_spread(const Image* gradient, const Image* coarse, const Image* upstream, int batch, int channels,
                          int height, int width, int pad_odd, int threads) {
  const Size size = {batch, channels, height, width};
  return status_of([&] { spread(*gradient, *coarse, *upstream, size, Coarse(size, pad_odd), threads); });
}

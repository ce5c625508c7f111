// Computes the pixels around cancelled bands again, by include/float64_fallback.h.
#pragma once
#include <memory>
#include <vector>

#include "cancellation.h"
#include "pixels.h"
#include "planes.h"
#include "runtime.h"

constexpr int FALLBACK_SIDE = 96;  // Each task takes a square of this many pixels a side.

// The Plane that Float64Fallback asks for. It decodes one box and its halo, once.
class FallbackPlane {
 public:
  FallbackPlane(const KernelParams& params, const CancelledBands& cancelled, int b, int c, Box box)
      : params(params), cancelled(cancelled), b(b), c(c), inputs(box.grown(HALO)) {
    if (params.mask.data) {
      decode_inputs<true>();
    } else {
      decode_inputs<false>();
    }
  }

  template <class Work>
  INLINE void for_each(int rows, int columns, Work work) const {
    for (int r = 0; r < rows; ++r) {
      for (int j = 0; j < columns; ++j) work(r, j);
    }
  }

  INLINE Pixel read(int row, int column) const {
    return pixels[row - inputs.top][column - inputs.left];
  }

  INLINE float grad_output(const Image& map, int row, int column) const {
    return map_grad_output(params, map, b, c, row, column);
  }

  INLINE float take_value(int row, int column, float value) const {
    if (!cancelled.contain(b, c, row, column)) return 0;  // Its sweep has counted it.
    if (params.map.data) write_maps(params, b, c, row, column, value, read(row, column));
    return value;
  }

  INLINE void write_gradient(int row, int column, float gradient) const {
    static_cast<float*>(params.gradient.data)[params.gradient.at(b, c, row, column)] = gradient;
  }

 private:
  static constexpr int SIDE = ceil_div(FALLBACK_SIDE + 2 * HALO, BLOCK_SIDE) * BLOCK_SIDE;

  template <bool MASKED>
  void decode_inputs() {
    Block<1> x_buffer, y_buffer, mask_buffer;
    for (int top = inputs.top; top < inputs.bottom; top += BLOCK_SIDE) {
      const BlockReader<1> x(params.x, b, c, top, image_border(params), params.byte_divisor);
      const BlockReader<1> y(params.y, b, c, top, image_border(params), params.byte_divisor);
      BlockReader<1> mask;
      if (MASKED) mask = {params.mask, b, 0, top, mask_border(params)};
      for (int left = inputs.left; left < inputs.right; left += BLOCK_SIDE) {
        const BlockPixels<MASKED> block(params, x.read(left, x_buffer), y.read(left, y_buffer),
                                        MASKED ? mask.read(left, mask_buffer) : Rows{});
        keep_block(block, top - inputs.top, left - inputs.left);
      }
    }
  }

  template <bool MASKED>
  void keep_block(const BlockPixels<MASKED>& block, int top, int left) {
    for (int row = 0; row < BLOCK_SIDE; ++row) {
      for (int column = 0; column < BLOCK_SIDE; column += LANES) {
        const PixelVector from = block.at(row, column);
        Pixel* to = &pixels[top + row][left + column];
        for (int i = 0; i < LANES; ++i) {
          to[i] = {from.x[i], from.y[i], from.weight[i], from.weight[i], from.was_clamped[i] != 0};
        }
      }
    }
  }

  const KernelParams params;
  const CancelledBands& cancelled;
  const int b, c;
  const Box inputs;
  Pixel pixels[SIDE][SIDE];
};

// Replaces the gradient or the map in one box. Returns the sum of D-SSIM over its cancelled bands.
inline float recompute_box(const KernelParams& params, const CancelledBands& cancelled, int b,
                           int c, Box box, Scales scales) {
  using Scratch = Float64Scratch<FALLBACK_SIDE, 4, true>;
  // Both are too large for a thread's stack.
  const auto plane = std::make_unique<FallbackPlane>(params, cancelled, b, c, box);
  const auto scratch = std::make_unique<Scratch>();
  const bool with_gradient = params.gradient.data != nullptr;
  const bool saves_signs = has_sign_bits(params);
  const Float64Fallback<Scratch, FallbackPlane> fallback = {
      params, *plane, *scratch, box, with_gradient, saves_signs, scales};
  return fallback.run();
}

// Recomputes all that the cancelled bands reach. Their D-SSIM joins the groups in a fixed order.
inline void recompute_in_float64(const KernelParams& params, const CancelledBands& cancelled,
                                 std::vector<Sums>& groups, int threads) {
  const int squares_across = ceil_div(params.width, FALLBACK_SIDE);
  const int squares_per_plane = squares_across * ceil_div(params.height, FALLBACK_SIDE);
  const Box image = {0, params.height, 0, params.width};
  const int reach = params.gradient.data ? RADIUS : 0;

  std::vector<float> sums(params.planes() * squares_per_plane);
  parallel_for(sums.size(), threads, [&](i64 task) {
    const i64 plane = task / squares_per_plane;
    const int b = plane / params.channels;
    const int c = plane % params.channels;
    const int top = task % squares_per_plane / squares_across * FALLBACK_SIDE;
    const int left = task % squares_across * FALLBACK_SIDE;
    const Box square = {top, top + FALLBACK_SIDE, left, left + FALLBACK_SIDE};
    const Box box = cancelled.part_near(b, c, square.clipped(image), reach);
    if (box.is_empty()) return;
    const Scales scales = scales_of_plane(params, groups.data(), b, c);
    sums[task] = recompute_box(params, cancelled, b, c, box, scales);
  });

  for (std::size_t task = 0; task < sums.size(); ++task) {
    const i64 plane = task / squares_per_plane;
    groups[plane / params.planes_per_group()].dssim += sums[task];
  }
}

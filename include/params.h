// The parameters of one call of the loss, as the CUDA and CPU kernels receive them.
// splat_ssim/backends/params.py declares the same fields in the same order.
#pragma once
#include "arithmetic.h"

enum Format { FLOAT32, FLOAT16, BFLOAT16, UINT8, BOOL, WEIGHT };  // The last two are a mask's.
enum Padding { SAME, VALID, REFLECT };
enum Reduction { MEAN, PER_IMAGE, PER_PLANE, MAP };

// The window reaches this many pixels to either side. A shorter window is padded with zeros.
constexpr int RADIUS = 5;
constexpr int TAPS = 2 * RADIUS + 1;

// A strided view of a [B,C,H,W] tensor. One channel of one of its images is called a plane.
struct Image {
  void* data;                       // This is null if the call has no such tensor.
  i64 batch, channel, row, column;  // These are the strides, in elements.
  i64 format;

  INLINE i64 at(i64 b, i64 c, i64 y, i64 x) const {
    return b * batch + c * channel + y * row + x * column;
  }
};

// The coefficients of the blur in eight operations, which blur.h explains.
struct BlurWeights {
  float inner_near, inner_far;
  float outer_near, outer_far;
  float outer;
  float scale;  // A horizontal and a vertical blur together leave this factor out.
};

// A symmetric window, in the forms that the kernels use. Taps go from the middle outwards.
struct Window {
  BlurWeights blur;
  int radius;
  double taps[RADIUS + 1];  // These sum to 1 in float64, for the float64 fallback.
};

// One factor for each of the loss's two terms.
struct Scales {
  float dssim, l1;
};

// The loss is offset + dssim_weight * D-SSIM + l1_weight * L1. It has one value for each group of
// planes that `reduction` averages together. A MAP has a value for each pixel.
struct KernelParams {
  Image x, y;  // The kernels compute the gradient for x.
  Image mask;  // It is BOOL or WEIGHT, and its channel stride is 0.
  Image map;   // A MAP is written here. Under VALID it lacks the window's radius on every side.
  Image grad_output;     // This is d loss / d value, broadcast over the planes of a group.
  Image l1_grad_output;  // This weighs L1, for two terms and for a MAP. An absent one counts as 0.
  Image gradient;        // d loss / d x is written here.

  // These results have one element a group. The last two may be null. For a MAP those two are maps
  // with the strides of `map`.
  float *value, *l1, *ssim;
  float* saved;      // The forward pass leaves here what the backward pass needs.
  float* tile_sums;  // The CUDA kernels keep each tile's sums here.

  int batch, channels, height, width;
  int padding, reduction;
  int two_terms;  // If 1, l1_weight is 0, and L1 is an output with its own grad_output.
  int clamps;     // If 1, x is clamped to [0, data_range], and gets no gradient where it was.

  float luminance;  // This is 1, or 0 to leave luminance out, as MS-SSIM's finer scales do.
  float c1, c2;
  float eps;  // A MAP adds this to SSIM's denominator, as kornia does.
  float data_range;
  float offset, dssim_weight, l1_weight;
  float byte_divisor;  // This is 255 / data_range.

  Window window;

  // Only the CUDA kernels use the rest.
  int tiles_across, tiles_down, tile_height;
  Scales pixel_scales;     // In one pass, these weigh one pixel's terms in the value.
  float inverse_elements;  // This is 1 / (B * C * H * W).

  INLINE i64 planes() const { return (i64)batch * channels; }
  INLINE i64 planes_per_group() const {
    return reduction == MEAN ? planes() : reduction == PER_IMAGE ? channels : 1;
  }
  INLINE i64 group_of(int b, int c) const {
    return reduction == MEAN ? 0 : reduction == PER_IMAGE ? b : (i64)b * channels + c;
  }
};

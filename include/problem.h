// One call of the loss, as the CUDA and CPU kernels receive it.
// splat_ssim/backends/problem.py declares the same fields in the same order.
#pragma once

#if defined(__CUDACC__) || defined(__HIP__)
#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define NO_UNROLL _Pragma("unroll 1")
#else
#include <math.h>
#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define NO_UNROLL
#endif

typedef long long i64;

enum Format { FLOAT32, FLOAT16, BFLOAT16, UINT8, BOOL };
enum Padding { SAME, VALID, REFLECT };
enum Reduction { MEAN, PER_IMAGE, PER_PLANE, MAP };

// A strided [B,C,H,W] view. `data` is null for an image that the call does not have.
struct Image {
  void* data;
  i64 batch, channel, row, column;  // strides, in elements
  i64 format;

  INLINE i64 at(i64 b, i64 c, i64 y, i64 x) const {
    return b * batch + c * channel + y * row + x * column;
  }
};

// A symmetric window of up to 11 taps. problem.py works these out.
struct Window {
  float taps[6];         // from the middle outwards, 0 beyond the radius
  float ratios[5];       // between them, for unscaled_blur
  float scaled_taps[6];  // with the scale that one unscaled blur leaves out
  float scale;           // what two leave out
  int radius;
  double exact_taps[6];  // as `taps`, but summing to 1 in float64
};

struct Scales { float dssim, l1; };  // of the gradient's two terms

// value = offset + dssim_weight * D-SSIM + l1_weight * L1, for each group of planes that
// `reduction` averages together. A MAP has no L1 term.
struct Problem {
  Image x, y;
  Image mask;      // FLOAT32 or BOOL, channel stride 0
  Image map;       // out: the value of a MAP; a window's radius smaller on every side under VALID
  Image upstream;  // in: d loss / d value, broadcast over the planes of a group
  Image l1_upstream;  // in, for two terms: d loss / d L1. Either upstream may then be absent, and is 0
  Image gradient;  // out: d loss / d x
  float *value, *l1, *ssim;  // out: one per group; the last two may be null
  float *saved, *partials;   // what forward leaves for backward; and on CUDA, see cuda/sums.h
  void* lost_runs;           // CUDA's one pass only: see cuda/lost.h
  int batch, channels, height, width;
  int padding, reduction;
  int two_terms;  // 1: l1_weight is 0, and L1 has an upstream gradient of its own
  int clamps;     // 1: x is clamped to [0, data_range], and gets no gradient where that changes it
  float luminance;  // 1, or 0 for contrast-structure alone, as MS-SSIM's finer scales want
  float c1, c2;
  float eps;  // added to SSIM's denominator, as kornia does; MAP only
  float data_range;
  float offset, dssim_weight, l1_weight;
  float byte_divisor;  // 255 / data_range
  Scales expected;     // the upstreams for which forward finishes a gradient; L1's for two terms only
  float per_expected_dssim;
  Window window;
  int tiles_across, tiles_down, tile_height;  // CUDA only
  Scales unit_scales;                         // likewise: for the expected upstreams, with no mask
  float half_l1_scale;                        // likewise: one pass has no register to hold it
  float per_element;                          // likewise: 1 over their number

  INLINE i64 planes() const { return (i64)batch * channels; }
  INLINE i64 planes_per_group() const {
    return reduction == MEAN ? planes() : reduction == PER_IMAGE ? channels : 1;
  }
};

// The two directions of the separable blur, and the shared memory between them. Each blur takes
// eight operations a pixel, as include/blur.h explains, and leaves a constant factor out.
#pragma once
#include "blur.h"
#include "global_memory.h"
#include "warp.h"

// A pixel in shared memory is a float4, so that one instruction moves it. It holds either the four
// moments, or the three gradient maps and one more number, such as D-SSIM.
typedef SharedRows<float4> SharedPixels;

INLINE float4 pack(Moments<float> moments) {
  return make_float4(moments.u, moments.d, moments.uu, moments.dd);
}
INLINE float4 pack(GradientMaps<float> maps, float fourth) {
  return make_float4(maps.M, maps.U, maps.D, fourth);
}
INLINE Moments<float> unpack_moments(float4 packed) {
  return {packed.x, packed.y, packed.z, packed.w};
}
INLINE GradientMaps<float> unpack_maps(float4 packed) { return {packed.x, packed.y, packed.z}; }
INLINE Dssim<float> unpack_dssim(float4 packed) { return {packed.w, unpack_maps(packed)}; }

// The moments on their way through shared memory. With a mask, its blur travels beside them.
struct SharedMoments {
  SharedPixels pixels;
#if MASKED
  SharedRows<float> mask;
#endif
};

// Makes the compiler compute a value here. It emits no instruction.
INLINE void compute_now(float& value) {
#if defined(__HIP__)
  asm volatile("" : "+v"(value));
#elif defined(__CUDACC__)
  asm volatile("" : "+f"(value));
#endif
}

INLINE void compute_now(Moments<float>& moments) {
  compute_now(moments.u);
  compute_now(moments.d);
  compute_now(moments.uu);
  compute_now(moments.dd);
}

// Only the next step reads a blur's state. So LLVM would put off computing it until the end of the
// loop, and hold its inputs until then. That takes 23 more registers on sm_120, and spills on AMD.
template <class T>
INLINE void compute_now(StreamingBlur<T>& blur) {
  UNROLL
  for (T& value : blur.inputs) compute_now(value);
  UNROLL
  for (T& value : blur.outers) compute_now(value);
  UNROLL
  for (T& value : blur.unfinished) compute_now(value);
}

// The vertical blur of one column's moments, and of its mask.
struct MomentBlur {
  StreamingBlur<Moments<float>> moments;
  StreamingBlur<float> mask;

  // Takes the column's next pixel. Returns the blurs of u, d, u² and d², RADIUS rows further up.
  INLINE Moments<float> push(const BlurWeights& weights, Pixel pixel, float shift) {
    const float u = pixel.x + pixel.y - shift;
    const float d = pixel.x - pixel.y;
    // The weight also restores the factor that the two blurs leave out. A mask needs none, because
    // the moments will be divided by its blur, which lacks the same factor.
    const float weight = MASKED ? pixel.weight : weights.scale;
    const float weighted_u = weight * u;
    const float weighted_d = weight * d;
    return moments.push(weights, {weighted_u, weighted_d, weighted_u * u, weighted_d * d});
  }
};

// Takes a column's next rows, and leaves their blurred moments in shared memory.
INLINE void blur_moments_vertically(const KernelParams& params, const Rows<Pixel>& pixels,
                                    float shift, const Column& column, MomentBlur& blur,
                                    SharedMoments& shared) {
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    shared.pixels.at(column, r) = pack(blur.push(params.window.blur, pixels[r], shift));
#if MASKED
    shared.mask.at(column, r) = blur.mask.push(params.window.blur, pixels[r].weight);
#endif
  }
  compute_now(blur.moments);
  if (MASKED) compute_now(blur.mask);
}

// The value that the owner of the next segment to the left, or to the right, has passed in. At the
// two ends of a row a thread gets its own value back, which spoils only columns of the halo.
INLINE float from_left(float value) { return shuffle_up(value, 1, SEGMENTS_PER_ROW); }
INLINE float from_right(float value) { return shuffle_down(value, 1, SEGMENTS_PER_ROW); }

// Blurs one signal along a row segment, in registers. What lies beyond the segment's two ends comes
// from the neighbouring lanes, by ten shuffles.
INLINE void blur_horizontally(const BlurWeights& weights, float (&values)[SEGMENT_WIDTH]) {
  // Extend the segment with two inputs on either side.
  float inputs[SHORT_RADIUS + SEGMENT_WIDTH + SHORT_RADIUS];
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) inputs[SHORT_RADIUS + i] = values[i];
  UNROLL
  for (int i = 0; i < SHORT_RADIUS; ++i) {
    inputs[i] = from_left(values[SEGMENT_WIDTH - SHORT_RADIUS + i]);
    inputs[SHORT_RADIUS + SEGMENT_WIDTH + i] = from_right(values[i]);
  }

  ShortBlurs<float> parts[SEGMENT_WIDTH];
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) parts[i] = short_blurs(weights, &inputs[i]);

  // Each output joins its own inner blur to the outer blurs three pixels to either side.
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) {
    float left = parts[(i - OUTER_OFFSET + SEGMENT_WIDTH) % SEGMENT_WIDTH].outer;
    float right = parts[(i + OUTER_OFFSET) % SEGMENT_WIDTH].outer;
    if (i - OUTER_OFFSET < 0) left = from_left(left);
    if (i + OUTER_OFFSET >= SEGMENT_WIDTH) right = from_right(right);
    values[i] = parts[i].inner + weights.outer * left + weights.outer * right;
  }
}

// Blurs one member of each pixel's structure, such as Moments::uu.
template <class T>
INLINE void blur_member(const BlurWeights& weights, T (&pixels)[SEGMENT_WIDTH], float T::* member) {
  float values[SEGMENT_WIDTH];
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) values[i] = pixels[i].*member;
  blur_horizontally(weights, values);
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) pixels[i].*member = values[i];
}

// For the window around each of a segment's pixels, the means of the four moments.
struct SegmentWindows {
  Moments<float> means[SEGMENT_WIDTH];
};

// Takes a segment's moments from shared memory, and finishes their blur. With a mask, each window
// is normalised over its visible pixels. The normalisers then replace the mask in shared memory.
INLINE SegmentWindows blur_moments_horizontally(const KernelParams& params, const Segment& segment,
                                                SharedMoments& shared) {
  const BlurWeights& weights = params.window.blur;
  SegmentWindows windows;
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) {
    windows.means[i] = unpack_moments(shared.pixels.at(segment, i));
  }
  blur_member(weights, windows.means, &Moments<float>::u);
  blur_member(weights, windows.means, &Moments<float>::d);
  blur_member(weights, windows.means, &Moments<float>::uu);
  blur_member(weights, windows.means, &Moments<float>::dd);

#if MASKED
  float mask[SEGMENT_WIDTH];
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) mask[i] = shared.mask.at(segment, i);
  blur_horizontally(weights, mask);
  UNROLL
  for (int i = 0; i < SEGMENT_WIDTH; ++i) {
    const float normaliser = inverse_coverage(mask[i]);
    windows.means[i] = normaliser * windows.means[i];
    shared.mask.at(segment, i) = normaliser;
  }
#endif
  return windows;
}

INLINE void blur_maps_horizontally(const KernelParams& params,
                                   GradientMaps<float> (&maps)[SEGMENT_WIDTH]) {
  blur_member(params.window.blur, maps, &GradientMaps<float>::M);
  blur_member(params.window.blur, maps, &GradientMaps<float>::U);
  blur_member(params.window.blur, maps, &GradientMaps<float>::D);
}

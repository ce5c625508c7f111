// Reads the columns of the images from global memory, and decodes their pixels.
#pragma once
#include "formats.h"
#include "pixel_gradient.h"
#include "ssim_math.h"
#include "tile.h"

// One column of one plane of a tensor. The distance between rows is a 32-bit count of bytes, so
// that a row's address can take a single wide multiply-add. NVIDIA's compiler needs two nudges to
// get there. Their figures are for the one-pass kernel on sm_89.
struct StridedColumn {
  char* first;
  unsigned row_bytes;

  INLINE StridedColumn(const Image& image, int element_bytes, int b, int c, int x)
      : first(static_cast<char*>(image.data) + element_bytes * image.at(b, c, 0, x)),
        row_bytes(element_bytes * (unsigned)image.row) {
#ifdef __CUDACC__
    // This hides how the pointer was made, or its parts would be added again for every row. It
    // saves 5 % of the instructions.
    asm("" : "+l"(first));
#endif
  }

  template <class T>
  INLINE T& at(unsigned row) const {
#ifdef __CUDACC__
    // The plain product below would become a 64-bit one. This saves 11 % of the instructions.
    unsigned long long offset;
    asm("mul.wide.u32 %0, %1, %2;" : "=l"(offset) : "r"(row), "r"(row_bytes));
    __builtin_assume(__isGlobal(first + offset));  // The compiler can no longer see that itself.
#else
    const unsigned long long offset = (unsigned long long)row * row_bytes;
#endif
    return *reinterpret_cast<T*>(first + offset);
  }
};

// These two mark a cache line as the first to be evicted, because the kernel is done with it. That
// leaves a small L2 cache room for the lines that are still to be read again.
template <class T>
INLINE T load_and_release(const T& element) {
#if defined(__CUDACC__) && !defined(FOR_AMD)
  return __ldcs(&element);
#else
  return element;
#endif
}

template <class T>
INLINE void store_and_release(T& element, T value) {
#if defined(__CUDACC__) && !defined(FOR_AMD)
  __stcs(&element, value);
#else
  element = value;
#endif
}

// One value for each row of a step, in a thread's registers.
template <class T>
struct Rows {
  T values[ROWS_PER_STEP];

  INLINE T& operator[](int r) { return values[r]; }
  INLINE const T& operator[](int r) const { return values[r]; }
};

// For each row that a block reads, the row of the image that the border rule puts there. It is -1
// where there is nothing to read. Looking that up keeps the border rule out of the main loop.
struct alignas(16) SourceRows {
  // A block looks up to one step beyond either end of its rows, and finds -1 there.
  int rows[(1 + MAX_STEPS + 1) * ROWS_PER_STEP];

  // A barrier must follow.
  INLINE void fill(const KernelParams& params, const Tile& tile) {
    NO_UNROLL
    for (int i = threadIdx.x; i < (tile.steps() + 2) * ROWS_PER_STEP; i += THREADS) {
      const int padded_row = tile.input_row(-1) + i;
      const bool is_needed = tile.grown(HALO).has_row(padded_row);
      rows[i] = is_needed ? source_index(padded_row, params.height, params.padding) : -1;
    }
  }

  // The entries for the rows that a step takes in.
  INLINE const int* inputs_of(int step) const { return &rows[(step + 1) * ROWS_PER_STEP]; }

  // The entries for the rows whose results a step finishes. Those trail its inputs by the halo.
  INLINE const int* outputs_of(int step) const { return inputs_of(step) - HALO; }
};

// Starts loading eight rows of a column. A GPU thread waits for a load only when it first uses the
// value, so the kernels call this ahead of time.
//
// `source` has the members `has_row(row)`, `load(row)` and `padding()`.
template <class Source>
INLINE auto load_rows(const Source& source, const int* source_rows) {
  Rows<decltype(source.padding())> rows;
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) {
    const int row = source_rows[r];
    rows[r] = source.has_row(row) ? source.load(row) : source.padding();
  }
  return rows;
}

// A pixel as it is stored. Decoding it would wait for its load, so that is left until it is needed.
struct RawPixel {
  unsigned x, y, mask;
};

// One column of x, of y and of the mask.
struct InputColumn {
  typedef Storage<X_FORMAT>::type X;
  typedef Storage<Y_FORMAT>::type Y;

  StridedColumn x, y, mask;
  bool has_bool_mask;
  unsigned height;  // It is 0 for a column of the zero padding.

  INLINE InputColumn(const KernelParams& params, int b, int c, int source_x)
      : x(params.x, sizeof(X), b, c, source_x),
        y(params.y, sizeof(Y), b, c, source_x),
        mask(params.mask, params.mask.format == BOOL ? 1 : sizeof(float), b, 0, source_x),
        has_bool_mask(params.mask.format == BOOL),
        height(source_x >= 0 ? params.height : 0) {}

  // As an unsigned number, -1 is beyond any height.
  INLINE bool has_row(int row) const { return (unsigned)row < height; }

  // The zero padding is visible. The bits of the float 1 also count as true for a bool mask.
  INLINE static RawPixel padding() { return {0, 0, bit_cast<unsigned>(1.0f)}; }

  INLINE unsigned load_mask(int row) const {
    if (!MASKED) return 0;
    return has_bool_mask ? mask.at<unsigned char>(row) : mask.at<unsigned>(row);
  }

  INLINE RawPixel load(int row) const { return {x.at<X>(row), y.at<Y>(row), load_mask(row)}; }
};

// An InputColumn with no mask, whose pixels the kernel reads for the last time.
struct ReleasedColumn : InputColumn {
  INLINE RawPixel load(int row) const {
    return {load_and_release(x.at<X>(row)), load_and_release(y.at<Y>(row))};
  }
};

INLINE float decode_mask(const KernelParams& params, unsigned raw) {
  if (!MASKED) return 1;
  return params.mask.format == BOOL ? decode<BOOL, float>(raw, 1) : decode<WEIGHT, float>(raw, 1);
}

INLINE Pixel decode_pixel(const KernelParams& params, RawPixel raw) {
  const float stored_x = decode<X_FORMAT, float>(raw.x, params.byte_divisor);
  const float stored_y = decode<Y_FORMAT, float>(raw.y, params.byte_divisor);
  Pixel pixel;
  pixel.x = CLAMPS ? clamped(stored_x, params.data_range) : stored_x;
  pixel.y = Y_FORMAT == UINT8 ? snap_to_other(stored_y, pixel.x) : stored_y;
  pixel.weight = decode_mask(params, raw.mask);
  pixel.l1_weight = pixel.weight;
  pixel.was_clamped = CLAMPS && pixel.x != stored_x;
  if (pixel.weight == 0) pixel.x = pixel.y = 0;  // Not even a NaN may show through the mask.
  return pixel;
}

INLINE Rows<Pixel> decode_rows(const KernelParams& params, const Rows<RawPixel>& raw) {
  Rows<Pixel> pixels;
  UNROLL
  for (int r = 0; r < ROWS_PER_STEP; ++r) pixels[r] = decode_pixel(params, raw[r]);
  return pixels;
}

// Reads any one pixel of the padded images. This is slow, and is for the rare paths.
INLINE Pixel read_pixel(const KernelParams& params, int b, int c, int row, int x) {
  const int source_row = source_index(row, params.height, params.padding);
  const InputColumn column(params, b, c, source_index(x, params.width, params.padding));
  const RawPixel raw = column.has_row(source_row) ? column.load(source_row) : column.padding();
  return decode_pixel(params, raw);
}

// The block's first threads each choose one channel's shift. Every block and every kernel finds the
// same shift for a plane. A barrier must follow.
INLINE void find_shifts(const KernelParams& params, const Tile& tile, float (&shifts)[CHANNELS]) {
  if (threadIdx.x >= CHANNELS) return;
  const int channel = minimum(tile.first_channel + (int)threadIdx.x, params.channels - 1);
  shifts[threadIdx.x] = find_shift(params, [&](int row, int column, float& x, float& y) {
    const InputColumn inputs(params, tile.image, channel, column);
    const Pixel pixel = decode_pixel(params, inputs.load(row));
    x = pixel.x;
    y = pixel.y;
    return pixel.weight != 0;
  });
}

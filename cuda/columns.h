// Columns of the images in global memory, and the rows of one that a thread keeps in registers.
#pragma once
#include "tile.h"

typedef Storage<X_FORMAT>::type X;
typedef Storage<Y_FORMAT>::type Y;

// A pixel as stored. Decoding waits until it is used, so that the load stays in flight meanwhile.
struct Stored { unsigned x, y, mask; };
struct Sample { float u, d, weight; };  // centred, and u has the tag; all 0 where the mask hides it

// A column of one image. With a 32-bit step in bytes, a row's address is one wide multiply-add.
struct Line {
  char* top;
  unsigned step;

  INLINE Line(void* top, unsigned step) : top((char*)top), step(step) {
#ifdef __CUDACC__  // or the optimiser keeps the image's address apart, and adds it to every row's
    asm("" : "+l"(this->top));
#endif
  }
  INLINE Line(const Image& image, int bytes, int b, int c, int row, int column)
      : Line((char*)image.data + bytes * image.at(b, c, row, column), bytes * (unsigned)image.row) {}
  template <class T> INLINE T& at(unsigned row, int after = 0) const {
    T* address = (T*)(top + (unsigned long long)row * step);
#ifdef __CUDACC__
    __builtin_assume(__isGlobal(address));
#endif
    return address[after];
  }
};

// Fetches ROWS rows from y. Away from the top and bottom no row needs a test.
template <class T, class Load>
INLINE void fetch_rows(const Problem& p, int y, int margin, bool exists, T (&to)[ROWS], const T& padding, Load load) {
  UNROLL for (T& row : to) row = padding;
  if (y >= margin && y + ROWS <= p.height - margin) {
    if (exists) UNROLL for (int r = 0; r < ROWS; ++r) to[r] = load(y + r);
    return;
  }
  UNROLL for (int r = 0; r < ROWS; ++r) {
    const int row = source(y + r, p.height, p.padding);
    if (exists && row >= margin && row < p.height - margin) to[r] = load(row);
  }
}

// One column of x, y and the mask; -1 is the zero padding, which is visible.
struct Column {
  Line x, y, mask;
  bool exists;
  Stored rows[ROWS];

  INLINE Column(const Problem& p, int b, int c, int column)
      : x(p.x, sizeof(X), b, c, 0, column), y(p.y, sizeof(Y), b, c, 0, column),
        mask(p.mask, p.mask.format == BOOL ? 1 : 4, b, 0, 0, column), exists(column >= 0 && c < p.channels) {}

  INLINE static Stored padding() { return {0, 0, encode<FLOAT32>(1)}; }  // true as a bool too

  INLINE Stored load(const Problem& p, int row) const {
    const unsigned weight = !MASKED ? 0 : p.mask.format == BOOL ? mask.at<unsigned char>(row) : mask.at<unsigned>(row);
    return {x.at<X>(row), y.at<Y>(row), weight};
  }
  INLINE void fetch(const Problem& p, int first) {
    fetch_rows(p, first, 0, exists, rows, padding(), [&](int row) { return load(p, row); });
  }
};

INLINE Pixel decode_pixel(const Problem& p, Stored s) {
  const float x = decode<X_FORMAT, float>(s.x, p.byte_divisor), y = decode<Y_FORMAT, float>(s.y, p.byte_divisor);
  const float weight = !MASKED ? 1 : p.mask.format == BOOL ? decode<BOOL, float>(s.mask, 1) : same_bits<float>(s.mask);
  const float shown = CLAMPS ? clamped(x, p.data_range) : x;
  return {shown, Y_FORMAT == UINT8 ? snapped(y, shown) : y, weight, CLAMPS && shown != x};
}

INLINE Sample decode_sample(const Problem& p, Stored s, Centre centre) {
  const Pixel at = decode_pixel(p, s);
  if (at.weight == 0) return {0, 0, 0};
  return {with_tag(at.x + at.y - centre.u, at.tag()), at.x - at.y - centre.d, at.weight};
}

INLINE Pixel read_pixel(const Problem& p, int b, int c, int row, int column) {
  const int y = source(row, p.height, p.padding);
  const Column line(p, b, c, source(column, p.width, p.padding));
  const Pixel at = decode_pixel(p, line.exists && y >= 0 ? line.load(p, y) : Column::padding());
  return at.weight == 0 ? Pixel{} : at;
}

// Thread c finds channel c's. A barrier must follow.
INLINE void find_centres(const Problem& p, const Tile& tile, Centre (&centres)[GROUP]) {
  if (threadIdx.x >= GROUP) return;
  const int c = tile.channel + threadIdx.x;
  centres[threadIdx.x] = find_centre(p, [&](int row, int column, float& x, float& y) {
    if (c >= p.channels) return false;
    const Pixel at = decode_pixel(p, Column(p, tile.image, c, column).load(p, row));
    x = at.x, y = at.y;
    return at.weight != 0;
  });
}

// The rows that a step's vertical blurs read, while the next ones are on their way.
struct RowWindow {
  Column column;
  Sample rows[HALO + ROWS] = {};

  // Starts on the rows for a window whose first is `first`.
  INLINE RowWindow(const Problem& p, const Tile& tile, int first)
      : column(p, tile.image, tile.channel + threadIdx.x % GROUP, tile.source_column(p, column_of(threadIdx.x) / GROUP)) {
    column.fetch(p, first - 2);
  }

  // Moves down a step, onto the rows that were fetched.
  INLINE void advance(const Problem& p, Centre centre) {
    UNROLL for (int i = 0; i < HALO; ++i) rows[i] = rows[i + ROWS];
    UNROLL for (int r = 0; r < ROWS; ++r) rows[HALO + r] = decode_sample(p, column.rows[r], centre);
  }
  // Starts on the rows that the window lacks to begin at row `first`.
  INLINE void fetch(const Problem& p, int first) { column.fetch(p, first + HALO); }

  INLINE void fill(const Problem& p, int first, Centre centre) {
    UNROLL for (int i = 2; i >= 0; --i) advance(p, centre), fetch(p, first - i * ROWS);
  }

  // Writes the unscaled blurs of u, d, u² and d² at the step's rows. One after the other, so that
  // only u's or d's squares are in registers.
  INLINE void put_moments(const Problem& p, ByColumn& to, unsigned column) const {
    float first[2][ROWS], second[2][ROWS];
    UNROLL for (int m = 0; m < 2; ++m) {
      const auto value = [&](int i) { return m ? rows[i].d : rows[i].u; };
      const auto weighted = [&](int i) { return MASKED ? rows[i].weight * value(i) : value(i); };
      UNROLL for (int r = 0; r < ROWS; ++r)
        second[m][r] = unscaled_blur(p.window, [&](int k) { return weighted(r + k) * value(r + k); });
      UNROLL for (int r = 0; r < ROWS; ++r) first[m][r] = unscaled_blur(p.window, [&](int k) { return weighted(r + k); });
    }
    UNROLL for (int r = 0; r < ROWS; ++r) to[r][column] = make_float4(first[0][r], first[1][r], second[0][r], second[1][r]);
  }
};

// Finishes ROWS rows of a column of the gradient. maps(r) is K*M, K*U and K*D, and sample(r) the pixel.
// gradient = m * (dssim_scale * (K*M + u K*U + d K*D) + half_l1_scale * 2 sign(x - y))
// It is 0 where x was clamped. With SAVES_SIGNS, the pixel's tag goes into its lowest bits.
template <int FORMAT, class Maps, class Samples, class Done>
INLINE void write_gradient(const Problem& p, const Line& to, int y, float dssim_scale, float half_l1_scale,
                           Centre centre, Maps maps, Samples sample, Done done) {
  const auto finish = [&](int r, float scale) {
    Sample s = sample(r);
#ifdef __CUDACC__  // or the optimiser keeps each row's u a second time, as the integer that has the tag
    asm volatile("" : "+f"(s.u));
#endif
    const float4 m = maps(r);
    const float of_ssim = m.x + s.u * m.y + s.d * m.z;
    const unsigned tag = tag_in<unsigned>(s.u);
    // Only the saved-maps kernels, which reach less far, are given the real upstreams here.
    const float first_term = REACH < HALO ? weighed(scale, of_ssim) : scale * of_ssim;
    float sum = first_term + half_l1_scale * doubled_sign_in<unsigned>(s.u);
    if (MASKED) sum = s.weight == 0 ? 0 : s.weight * sum;
    if (CLAMPS && tag == CLAMPED_TAG) sum = 0;
    to.at<typename Storage<FORMAT>::type>(y + r) = encode<FORMAT>(SAVES_SIGNS ? with_tag(sum, tag) : sum);
    done(s.d + centre.d);
  };
  if (y > 0 && y + ROWS < p.height) {
    UNROLL for (int r = 0; r < ROWS; ++r) finish(r, dssim_scale);
  } else {
    UNROLL for (int r = 0; r < ROWS; ++r)
      if (y + r < p.height) finish(r, dssim_scale * reciprocal(edge_factor(y + r, p.height, p.padding)));
  }
}

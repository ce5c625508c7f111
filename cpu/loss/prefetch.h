// Fetches the next sweep's pixels from memory into the L2 cache, while this sweep computes.
//
// A sweep follows at least 32 rows at once, which is too many for a processor's own prefetcher.
#pragma once
#include "tiling.h"

// The few cache lines that one blur fetches on the side. A core can wait for only a dozen lines at
// once, and other loads queue behind them. So they are asked for one at a time, between arithmetic.
struct Burst {
  static constexpr int LINES = LANES / 4;
  static constexpr int BYTES = LINES * CACHE_LINE;

  const char* first;

  INLINE void fetch_line(int line) const {
    constexpr int FOR_READING = 0, INTO_L2 = 2;
    __builtin_prefetch(first + line * CACHE_LINE, FOR_READING, INTO_L2);
  }

  // A blur calls this at each of its 16 steps.
  INLINE void fetch_at_step(int step) const {
    constexpr int STEPS_PER_LINE = BLOCK_SIDE / LINES;
    if (step % STEPS_PER_LINE == 0) fetch_line(step / STEPS_PER_LINE);
  }
};

// Cuts boxes of pixels into bursts, and hands those out in the order of memory.
class Prefetcher {
 public:
  // Queues a box of pixels, in `channels` planes from `first_channel`.
  void add(const Image& image, int b, int first_channel, int channels, Box box) {
    const bool has_sparse_rows = image.column > FLOATS_PER_LINE;
    if (!image.data || box.is_empty() || has_sparse_rows) return;
    const int size = element_bytes(image.format);
    const int rows = box.bottom - box.top;
    const int row_bytes = (box.right - box.left) * image.column * size;
    const bool planes_share_rows = image.channel <= image.column;
    for (int c = 0; c < (planes_share_rows ? 1 : channels); ++c) {
      const i64 offset = image.at(b, first_channel + c, box.top, box.left);
      const char* first = static_cast<const char*>(image.data) + offset * size;
      queue[queued++] = {first, image.row * size, row_bytes, rows};
      bursts += rows * ceil_div(row_bytes, Burst::BYTES);
    }
  }

  // The sweep's blurs take one burst each. Its calls of fetch_surplus share any that are left over.
  void plan(int blurs, int surplus_calls) {
    surplus_per_call = ceil_div(maximum(0, bursts - blurs), surplus_calls);
  }

  INLINE Burst next() {
    if (__builtin_expect(cursor >= row_end, false)) start_next_row();
    const Burst burst = {cursor};
    cursor += Burst::BYTES;
    return burst;
  }

  INLINE void fetch_surplus() {
    for (int i = 0; i < surplus_per_call; ++i) {
      const Burst burst = next();
      UNROLL
      for (int line = 0; line < Burst::LINES; ++line) burst.fetch_line(line);
    }
  }

 private:
  // The rows of one plane that are still to be fetched.
  struct QueuedRows {
    const char* first;
    i64 pitch;
    int row_bytes, count;
  };

  NOINLINE void start_next_row() {
    if (current == queued) {  // Nothing is left, so fetch what the cache has anyway.
      cursor = reinterpret_cast<const char*>(queue);
      row_end = cursor + sizeof queue;
      return;
    }
    QueuedRows& rows = queue[current];
    cursor = rows.first;
    row_end = cursor + rows.row_bytes;
    rows.first += rows.pitch;
    if (--rows.count == 0) ++current;
  }

  const char* cursor = nullptr;
  const char* row_end = nullptr;
  int surplus_per_call = 0;
  int bursts = 0;
  int queued = 0, current = 0;
  QueuedRows queue[13];  // The mask has one plane, and the four other images have up to three.
};

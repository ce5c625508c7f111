// The CPU renderer's alpha compositing, forward and backward, for one camera.
//
// Gaussians are sorted by depth and listed per tile; a tile is one task. Its pixels lie in cells
// of 4 x LANES/4, one vector each, and a Gaussian visits only the cells that its ellipse touches.
// Gradients are summed per list entry and then per Gaussian, in a fixed order, so that training
// gives the same bits with any thread count.
#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "render.h"

namespace {

constexpr int TILE = 32, CELL_W = 4, CELL_H = LANES / CELL_W;
constexpr int CELLS_ACROSS = TILE / CELL_W, CELLS = TILE * TILE / LANES;

struct Splat {
  float x, y;
  Vec conic, color;
  float opacity;
  float reach;                   // the quadratic form's value where alpha falls to MIN_ALPHA
  int left, top, right, bottom;  // its pixels, inclusive
  int id;
  i64 first_slot;  // of its entries' gradients, one per tile that it touches
};

struct Gradient { float x, y; Vec conic, color; float opacity; };

// What the forward pass leaves for the backward one.
struct Frame {
  struct Ends { Floats transmittance[CELLS]; Ints last[CELLS]; };  // last: 1 + the last entry blended

  int width, height, tiles_across, tiles;
  std::vector<Splat> splats;  // near to far
  std::vector<i64> starts;    // of each tile's entries
  std::vector<int> entries;   // indices into splats
  std::unique_ptr<Ends[]> ends;
};

template <class Visit> void for_tiles_of(const Splat& s, int tiles_across, Visit visit) {
  for (int y = s.top / TILE; y <= s.bottom / TILE; ++y)
    for (int x = s.left / TILE; x <= s.right / TILE; ++x) visit(y * tiles_across + x);
}

// Visible Gaussians by ascending depth, ties in order of index. Positive floats sort as integers.
std::vector<int> depth_order(const float* depths, const int* radii, int count) {
  std::vector<int> order, next;
  for (int i = 0; i < count; ++i)
    if (radii[2 * (i64)i] > 0) order.push_back(i);
  next.resize(order.size());
  for (int shift = 0; shift < 32; shift += 11) {
    const auto digit = [&](int i) { return bit_cast<unsigned>(depths[i]) >> shift & 2047; };
    int starts[2049] = {};
    for (int i : order) ++starts[digit(i) + 1];
    for (int k = 0; k < 2048; ++k) starts[k + 1] += starts[k];
    for (int i : order) next[starts[digit(i)]++] = i;
    order.swap(next);
  }
  return order;
}

void list_entries(Frame& frame) {
  frame.starts.assign(frame.tiles + 1, 0);
  i64 slots = 0;
  for (Splat& s : frame.splats) {
    s.first_slot = slots;
    for_tiles_of(s, frame.tiles_across, [&](int tile) { ++frame.starts[tile + 1], ++slots; });
  }
  for (int t = 0; t < frame.tiles; ++t) frame.starts[t + 1] += frame.starts[t];
  frame.entries.resize(slots);
  std::vector<i64> next = frame.starts;
  for (std::size_t i = 0; i < frame.splats.size(); ++i)
    for_tiles_of(frame.splats[i], frame.tiles_across, [&](int tile) { frame.entries[next[tile]++] = i; });
}

// exp(-q/2) for 0 <= q < 170, to 2e-7: a power of two, times a polynomial in what is left.
INLINE Floats falloff(Floats q) {
  const Floats power = q * -0.72134752044f, shifted = power + 0x1.8p23f, f = power - (shifted - 0x1.8p23f);
  const Floats ff = f * f;
  const Floats rest = (1.0000000755f + 0.6931471880f * f) +
                      ff * ((0.2402210749f + 0.0555035711f * f) + ff * (0.0096760319f + 0.0013390863f * f));
  return (Floats)((Bits)rest + ((Bits)shifted << 23));
}

INLINE bool any(Ints lanes) {
#if defined(__AVX2__) && LANES == 8
  return _mm256_movemask_ps((Floats)lanes);
#else
  return lane_sum(lanes ? splat(1) : Floats{}) > 0;
#endif
}

struct Tile {
  int left, top;
  const int* entries;
  int count;
  Floats lane_x, lane_y;  // pixel centres within a cell

  Tile(const Frame& frame, int index)
      : left(index % frame.tiles_across * TILE), top(index / frame.tiles_across * TILE),
        entries(frame.entries.data() + frame.starts[index]), count(frame.starts[index + 1] - frame.starts[index]) {
    for (int i = 0; i < LANES; ++i) lane_x[i] = i % CELL_W + 0.5f, lane_y[i] = i / CELL_W + 0.5f;
  }

  // Calls visit(cell, lane, pixel) for each of its pixels that the image has.
  template <class Visit> void for_pixels(const Frame& frame, Visit visit) const {
    for (int y = 0; y < std::min(TILE, frame.height - top); ++y)
      for (int x = 0; x < std::min(TILE, frame.width - left); ++x)
        visit(y / CELL_H * CELLS_ACROSS + x / CELL_W, y % CELL_H * CELL_W + x % CELL_W,
              (i64)(top + y) * frame.width + left + x);
  }

  // Calls blend(cell, dx, dy, alpha before its upper clamp, hit) for the wanted cells that s covers.
  template <class Wanted, class Blend> INLINE void for_cells(const Splat& s, Wanted wanted, Blend blend) const {
    const int x0 = std::max(s.left - left, 0) / CELL_W, x1 = std::min(s.right - left, TILE - 1) / CELL_W;
    const int y0 = std::max(s.top - top, 0) / CELL_H, y1 = std::min(s.bottom - top, TILE - 1) / CELL_H;
    for (int y = y0; y <= y1; ++y) {
      const Floats dy = (s.y - (top + y * CELL_H)) - lane_y;
      const Floats linear = 2 * s.conic.y * dy, constant = s.conic.z * dy * dy;
      for (int x = x0; x <= x1; ++x) {
        const int cell = y * CELLS_ACROSS + x;
        const Floats dx = (s.x - (left + x * CELL_W)) - lane_x, q = (s.conic.x * dx + linear) * dx + constant;
        const Ints hit = (q >= 0.0f) & (q <= s.reach) & wanted(cell);
        if (any(hit)) blend(cell, dx, dy, hit ? s.opacity * falloff(q) : Floats{}, hit);
      }
    }
  }
};

void composite(Frame& frame, int index, Vec* image, float* alphas) {
  const Tile tile(frame, index);
  Frame::Ends& ends = frame.ends[index];
  Floats colors[CELLS][3] = {};
  Ints open[CELLS] = {};
  tile.for_pixels(frame, [&](int cell, int lane, i64) { open[cell][lane] = -1; });
  std::fill_n(ends.transmittance, CELLS, splat(1)), std::fill_n(ends.last, CELLS, Ints{});
  for (int k = 0; k < tile.count; ++k) {
    if (k % 64 == 63 && std::none_of(open, open + CELLS, any)) break;
    if (k + 4 < tile.count) __builtin_prefetch(&frame.splats[tile.entries[k + 4]]);
    const Splat s = frame.splats[tile.entries[k]];
    tile.for_cells(s, [&](int cell) INLINED { return open[cell]; },
                   [&](int cell, Floats, Floats, Floats raw, Ints hit) INLINED {
      const Floats before = ends.transmittance[cell], share = minimum(raw, splat(MAX_ALPHA)) * before;
      const Ints fits = before - share > MIN_TRANSMITTANCE;
      const Floats weight = fits ? share : Floats{};
      colors[cell][0] += weight * s.color.x, colors[cell][1] += weight * s.color.y, colors[cell][2] += weight * s.color.z;
      ends.transmittance[cell] = before - weight;
      ends.last[cell] = (hit & fits) ? Ints{} + (k + 1) : ends.last[cell];
      open[cell] &= fits;
    });
  }
  tile.for_pixels(frame, [&](int cell, int lane, i64 pixel) {
    image[pixel] = {colors[cell][0][lane], colors[cell][1][lane], colors[cell][2][lane]};
    alphas[pixel] = 1 - ends.transmittance[cell][lane];
  });
}

// Far to near, undoing the transmittance as it goes.
void composite_backward(const Frame& frame, int index, const Vec* v_image, const float* v_alphas, Gradient* slots) {
  const Tile tile(frame, index);
  const Frame::Ends& ends = frame.ends[index];
  // behind: the loss's share that comes from what lies behind the current Gaussian.
  struct { Floats v[3], transmittance, behind; } cells[CELLS] = {};
  int last = 0;
  tile.for_pixels(frame, [&](int cell, int lane, i64 pixel) {
    auto& c = cells[cell];
    c.v[0][lane] = v_image[pixel].x, c.v[1][lane] = v_image[pixel].y, c.v[2][lane] = v_image[pixel].z;
    c.transmittance[lane] = ends.transmittance[cell][lane];
    c.behind[lane] = -v_alphas[pixel] * c.transmittance[lane];
    last = std::max(last, ends.last[cell][lane]);
  });
  for (int k = last - 1; k >= 0; --k) {
    if (k >= 4) __builtin_prefetch(&frame.splats[tile.entries[k - 4]]);
    const Splat s = frame.splats[tile.entries[k]];
    Floats color[3] = {}, m = {}, mx = {}, my = {}, mxx = {}, mxy = {}, myy = {};
    bool seen = false;
    tile.for_cells(s, [&](int cell) INLINED { return ends.last[cell] > k; },
                   [&](int cell, Floats dx, Floats dy, Floats raw, Ints) INLINED {
      auto& c = cells[cell];
      const Floats alpha = minimum(raw, splat(MAX_ALPHA)), undo = 1.0f / (1.0f - alpha);
      const Floats before = c.transmittance * undo, weight = alpha * before;
      const Floats own = c.v[0] * s.color.x + c.v[1] * s.color.y + c.v[2] * s.color.z;
      const Floats v_log = raw <= MAX_ALPHA ? alpha * (own * before - c.behind * undo) : Floats{};
      c.transmittance = before, c.behind += weight * own;
      color[0] += weight * c.v[0], color[1] += weight * c.v[1], color[2] += weight * c.v[2];
      const Floats vx = v_log * dx, vy = v_log * dy;
      m += v_log, mx += vx, my += vy, mxx += vx * dx, mxy += vx * dy, myy += vy * dy;
      seen = true;
    });
    if (!seen) continue;
    const int across = s.right / TILE - s.left / TILE + 1;
    const float x = lane_sum(mx), y = lane_sum(my);
    slots[s.first_slot + (tile.top / TILE - s.top / TILE) * across + tile.left / TILE - s.left / TILE] = {
        -(s.conic.x * x + s.conic.y * y), -(s.conic.y * x + s.conic.z * y),
        {-0.5f * lane_sum(mxx), -lane_sum(mxy), -0.5f * lane_sum(myy)},
        {lane_sum(color[0]), lane_sum(color[1]), lane_sum(color[2])}, lane_sum(m) / s.opacity};
  }
}

}  // namespace

// `*kept` receives what rasterize_backward needs; rasterize_release frees it.
EXPORT int rasterize_forward(const float* means2d, const Vec* conics, const Vec* colors, const float* opacities,
                             const float* depths, const int* radii, int count, int width, int height, Vec* image,
                             float* alphas, void** kept, int threads) {
  return status_of([&] {
    const int across = ceil_div(width, TILE), tiles = across * ceil_div(height, TILE);
    std::unique_ptr<Frame> frame(new Frame{width, height, across, tiles, {}, {}, {}, nullptr});
    frame->ends.reset(new Frame::Ends[tiles]);
    const std::vector<int> order = depth_order(depths, radii, count);
    frame->splats.resize(order.size());
    parallel_chunks(order.size(), threads, [&](i64 k) {
      const i64 i = order[k];
      const float x = means2d[2 * i], y = means2d[2 * i + 1], rx = radii[2 * i], ry = radii[2 * i + 1];
      const auto pixel = [](float at, int size) { return (int)std::min(std::max(at, 0.0f), size - 1.0f); };
      frame->splats[k] = {x, y, conics[i], colors[i], opacities[i], 2 * std::log(opacities[i] / MIN_ALPHA),
                          pixel(x - rx + 0.5f, width), pixel(y - ry + 0.5f, height),
                          pixel(x + rx - 0.5f, width), pixel(y + ry - 0.5f, height), (int)i, 0};
    });
    list_entries(*frame);
    parallel_for(tiles, threads, [&](i64 tile) { composite(*frame, tile, image, alphas); });
    *kept = frame.release();
  });
}

// The last four arrays start as zeros.
EXPORT int rasterize_backward(const void* kept, const Vec* v_image, const float* v_alphas, float* v_means2d,
                              Vec* v_conics, Vec* v_colors, float* v_opacities, int threads) {
  return status_of([&] {
    const Frame& frame = *static_cast<const Frame*>(kept);
    std::vector<Gradient> slots(frame.entries.size());
    parallel_for(frame.tiles, threads, [&](i64 tile) { composite_backward(frame, tile, v_image, v_alphas, slots.data()); });
    const i64 count = frame.splats.size();
    parallel_chunks(count, threads, [&](i64 k) {
      const i64 i = frame.splats[k].id, end = k + 1 < count ? frame.splats[k + 1].first_slot : slots.size();
      for (i64 slot = frame.splats[k].first_slot; slot < end; ++slot) {
        const Gradient& g = slots[slot];
        v_means2d[2 * i] += g.x, v_means2d[2 * i + 1] += g.y, v_opacities[i] += g.opacity;
        v_conics[i] = v_conics[i] + g.conic, v_colors[i] = v_colors[i] + g.color;
      }
    });
  });
}

EXPORT void rasterize_release(void* kept) { delete static_cast<Frame*>(kept); }

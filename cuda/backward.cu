// ssim_backward: the gradient, from the maps that ssim_forward saved.
//
// Columns blur the maps down, runs blur them across, and columns finish the gradient. The tiles go
// in reverse, so that the maps that were written last are read while the L2 cache still has them.
#include "redo.h"
#include "runs.h"
#include "saved.h"

struct BackwardShared {
  union {
    struct {
      MapRows maps;
      ByColumn blurred;
    } fast;
    ExactScratch<36, ROWS, MASKED> redo;  // the widest that leaves room for four blocks in 64 KB
  };
};
__shared__ BackwardShared backward_shared;

// One column of the saved maps, with the upstream weight of each pixel when the value is a map.
struct MapWindow {
  struct Entry { float map[3], weight; };
  Line maps, upstream;
  bool exists;
  Entry next[ROWS] = {};
  float rows[3][HALO + ROWS] = {};

  INLINE MapWindow(const Problem& p, const Tile& tile, int c, int column)
      : maps(saved_column(p, tile.plane(p, c), column < 0 ? 0 : column)),
        upstream(p.upstream, sizeof(float), tile.image, c, -map_margin(p), column - map_margin(p)),
        exists(in_map(p, column, p.width) && c < tile.channel + GROUP && c < p.channels) {}

  INLINE void fetch(const Problem& p, int first) {
    fetch_rows(p, first, map_margin(p), exists, next, Entry{}, [&](int row) {
      return Entry{{maps.at<float>(row), maps.at<float>(row, CHUNK), maps.at<float>(row, 2 * CHUNK)},
                   IS_MAP ? upstream.at<float>(row) : 0};
    });
  }

  // Moves down, so that the window's first row is `first`.
  INLINE void advance(const Problem& p, int first, bool more) {
    UNROLL for (int m = 0; m < 3; ++m) {
      UNROLL for (int i = 0; i < HALO; ++i) rows[m][i] = rows[m][i + ROWS];
      UNROLL for (int r = 0; r < ROWS; ++r) rows[m][HALO + r] = IS_MAP ? next[r].weight * next[r].map[m] : next[r].map[m];
    }
    if (more) fetch(p, first + HALO + ROWS);
  }
};

INLINE Scales scales_of(const Problem& p, const Tile& tile, int c) {
  if (IS_MAP) return {p.dssim_weight, 0};
  const i64 group = p.reduction == MEAN ? 0 : p.reduction == PER_IMAGE ? tile.image : tile.plane(p, c);
  const Scales scales = saved_scales(p)[group];
  const float upstream = group_upstream(p.upstream, tile.image, c);
  const float l1_upstream = p.two_terms ? group_upstream(p.l1_upstream, tile.image, c) : upstream;
  return {upstream * scales.dssim, l1_upstream * scales.l1};
}

// The part of the tile that the lost maps of one of the nine tiles around it reach; it may be empty.
INLINE Box reached_by_neighbour(const Problem& p, const Tile& tile, unsigned block, int neighbour) {
  const int dx = neighbour % 3 - 1, dy = neighbour / 3 - 1;
  const bool exists = (unsigned)(tile.across + dx) < (unsigned)p.tiles_across && (unsigned)(tile.down + dy) < (unsigned)p.tiles_down;
  if (!exists) return {0, 0, 0, 0};
  return saved_lost_boxes(p)[(int)block + (dy * p.tiles_across + dx) * (int)stacks_per_image(p)].grown(RADIUS).clipped(box_of(p, tile));
}

extern "C" __global__ void BOUNDED_TO_TILE ssim_backward(const Problem p) {
  auto& shared = backward_shared.fast;
  const unsigned t = threadIdx.x;
  const Tile tile(p, gridDim.x - 1 - blockIdx.x);
  // The maps' columns follow the saved maps' memory order, and the gradient's the images'.
  MapWindow window(p, tile, tile.channel + t / COLUMNS, tile.source_column(p, t % COLUMNS));
  window.fetch(p, tile.top - RADIUS - 2);

  const int x = tile.left + t / GROUP, c = tile.channel + t % GROUP;
  Column column(p, tile.image, c, t < TILE_W * GROUP && x < p.width ? x : -1);
  const Line gradient(p.gradient, sizeof(X), tile.image, c, 0, x);
  Centre centre = {0, 0};
  Scales scales = {0, 0};
  if (column.exists) centre = saved_centres(p)[tile.plane(p, c)], scales = scales_of(p, tile, c);
  scales.dssim *= p.window.scale * reciprocal(edge_factor(x, p.width, p.padding));

  NO_UNROLL for (int i = 3; i > 0; --i) window.advance(p, tile.top - RADIUS - i * ROWS, true);
  NO_UNROLL for (int y = tile.top; y < tile.bottom; y += ROWS) {
    window.advance(p, y - RADIUS, y + ROWS < tile.bottom);
    column.fetch(p, y);
    UNROLL for (int m = 0; m < 3; ++m)
      UNROLL for (int r = 0; r < ROWS; ++r)
        shared.maps.values[m][r][t] = unscaled_blur(p.window, [&](int k) { return window.rows[m][r + k]; });
    __syncthreads();  // the maps are written
    if (has_run(p, tile)) blur_maps_across(p, shared.maps, shared.blurred);
    __syncthreads();  // the maps are blurred
    if (column.exists)
      write_gradient<X_FORMAT>(
          p, gradient, y, scales.dssim, 0.5f * scales.l1, centre,
          [&](int r) { return shared.blurred[r][t + REACH * GROUP]; },
          [&](int r) { return decode_sample(p, column.rows[r], centre); }, [](float) {});
  }

  // Both are made anew, so that no register holds them meanwhile.
  const unsigned same_block = gridDim.x - 1 - opaque(blockIdx.x), neighbour = opaque(threadIdx.x);
  const Tile same_tile(p, same_block);
  if (!__syncthreads_or(neighbour < 9 && !reached_by_neighbour(p, same_tile, same_block, neighbour).is_empty())) return;
  Box box = {0, 0, 0, 0};
  NO_UNROLL for (int i = 0; i < 9; ++i) box = box.joined(reached_by_neighbour(p, same_tile, same_block, i));
  redo_gradient(p, same_tile, box, backward_shared.redo, [&](int c) { return scales_of(p, same_tile, c); });
}

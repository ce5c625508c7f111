// ssim_forward: sums D-SSIM and L1 over a tile, or writes its map, and saves the three gradient maps.
//
// Columns blur the moments down; runs blur them across and finish their pixels.
#include "redo.h"
#include "runs.h"
#include "saved.h"

struct ForwardShared {
  union {
    struct {
      ByColumn moments;
      float coverage[MASKED ? ROWS : 1][ROW_PITCH], weight[MASKED ? ROWS : 1][ROW_PITCH];
      ThreadSums sums;  // here, since with a mask the window takes the last registers
    } fast;
    ExactScratch<REDONE_RUNS * RUN, ROWS, MASKED> redo;
  };
  Centre centres[GROUP];
  LostRun lost[THREADS];
  int is_lost;
};
__shared__ ForwardShared forward_shared;

// Finishes the RUN pixels of the step at row y, and adds their D-SSIM and weight to the thread's sums.
INLINE void finish_run(const Problem& p, const Tile& tile, int y) {
  auto& shared = forward_shared.fast;
  const Run<TILE_W / RUN> run(opaque(threadIdx.x));
  const int c = tile.channel + run.channel, row = y + run.row, x = tile.left + run.left;
  if (run.channel >= GROUP || c >= p.channels || row >= p.height || x >= p.width) return;
  const int first = run.left * GROUP + run.channel, margin = map_margin(p);
  Moments<float> means[RUN];
  blur_run(p, &shared.moments[run.row][first], means);

  Dssim<float> at[RUN];
  float weights[RUN], norms[RUN];
  UNROLL for (int i = 0; i < RUN; ++i) {
    weights[i] = norms[i] = 1;
    if constexpr (MASKED) {
      float coverage = 0;
      UNROLL for (int k = 0; k <= HALO; ++k) coverage += tap(p, k) * shared.coverage[run.row][first + (i + k) * GROUP];
      const float norm = norms[i] = per_coverage(coverage), weight = shared.weight[run.row][first + (i + RADIUS) * GROUP];
      weights[i] = IS_MAP && weight > 0 ? 1 : weight;
      means[i] = {means[i].u * norm, means[i].d * norm, means[i].uu * norm, means[i].dd * norm};
    }
  }
  float cancellations[RUN];
  const bool is_lost = has_lost_digits(p, means, cancellations);
  if (is_lost) {
    LostRun& lost = forward_shared.lost[threadIdx.x];
    float& sum = shared.sums.dssim[threadIdx.x];
    sum = note_lost_row(lost, lost.columns == 0, row - tile.top, cancellations, sum);
    forward_shared.is_lost = 1;
  }
  UNROLL for (int i = 0; i < RUN; ++i) {
    at[i] = dssim_of(p, means[i], forward_shared.centres[run.channel]);
    if (MASKED) at[i].value = weights[i] == 0 ? 0 : weights[i] * at[i].value;
    if (IS_MAP && in_map(p, row, p.height) && in_map(p, x + i, p.width)) put_map(p, tile.image, c, row, x + i, at[i].value);
  }
  if (row <= margin || row >= p.height - 1 - margin || x <= margin || x + RUN >= p.width - margin) {
    UNROLL for (int i = 0; i < RUN; ++i) {
      const bool counts = in_map(p, row, p.height) && in_map(p, x + i, p.width);
      const float edges = edge_factor(row, p.height, p.padding) * edge_factor(x + i, p.width, p.padding);
      if (!counts) at[i].value = weights[i] = 0;
      at[i].M *= edges, at[i].U *= edges, at[i].D *= edges;  // backward reads none that does not count
    }
  }
  if (!IS_MAP && !is_lost) shared.sums.dssim[threadIdx.x] += at[0].value + at[1].value + (at[2].value + at[3].value);
  if (!IS_MAP && MASKED) shared.sums.map_weight[threadIdx.x] += weights[0] + weights[1] + (weights[2] + weights[3]);
  if (X_FORMAT == UINT8 || !p.saved) return;  // bytes have no gradient
  UNROLL for (int i = 0; i < RUN * MASKED; ++i) {
    const float weight = weights[i] * norms[i];
    at[i].M *= weight, at[i].U *= weight, at[i].D *= weight;
  }
  const Line to = saved_column(p, tile.plane(p, c), x);
  to.at<float4>(row) = make_float4(at[0].M, at[1].M, at[2].M, at[3].M);
  to.at<float4>(row, CHUNK / 4) = make_float4(at[0].U, at[1].U, at[2].U, at[3].U);
  to.at<float4>(row, 2 * CHUNK / 4) = make_float4(at[0].D, at[1].D, at[2].D, at[3].D);
}

extern "C" __global__ void BOUNDED_TO_TILE ssim_forward(const Problem p) {
  auto& shared = forward_shared.fast;
  const Tile tile(p, blockIdx.x);
  const unsigned t = threadIdx.x, column = column_of(t);
  RowWindow window(p, tile, tile.top - RADIUS);
  find_centres(p, tile, forward_shared.centres);
  if (t < GROUP && tile.channel + t < p.channels && p.saved && tile.top + tile.left == 0)
    saved_centres(p)[tile.plane(p, tile.channel + t)] = forward_shared.centres[t];
  if (t == 0) forward_shared.is_lost = 0;
  forward_shared.lost[t] = LostRun{};
  shared.sums.dssim[t] = shared.sums.map_weight[t] = shared.sums.l1[t] = shared.sums.image_weight[t] = 0;
  __syncthreads();  // the centres are known

  const Centre centre = forward_shared.centres[t % GROUP];
  window.fill(p, tile.top - RADIUS, centre);
  NO_UNROLL for (int y = tile.top; y < tile.bottom; y += ROWS) {
    window.advance(p, centre);
    window.put_moments(p, shared.moments, column);
    float l1 = 0, image_weight = 0;
    UNROLL for (int r = 0; r < ROWS; ++r) {
      const Sample& s = window.rows[RADIUS + r];
      if constexpr (MASKED) {
        shared.coverage[r][column] = unscaled_blur(p.window, [&](int k) { return window.rows[r + k].weight; });
        shared.weight[r][column] = s.weight;
      }
      if (y + r < p.height) l1 += (MASKED ? s.weight : 1) * fabsf(s.d + centre.d), image_weight += s.weight;
    }
    if (!IS_MAP && (int)t < (p.width - tile.left) * GROUP) {
      shared.sums.l1[t] += l1;
      if (MASKED) shared.sums.image_weight[t] += image_weight;
    }
    if (y + ROWS < tile.bottom) window.fetch(p, y + ROWS - RADIUS);
    __syncthreads();  // the moments are written
    finish_run(p, tile, y);
    __syncthreads();  // the moments are read
  }

  if (!IS_MAP) write_partials<TILE_W / RUN>(p, tile, shared.sums);
  Box lost_box = {0, 0, 0, 0};
  if (forward_shared.is_lost) {
    const Tile same_tile(p, opaque(blockIdx.x));  // made anew, so that no register holds it meanwhile
    const LostRuns<TILE_W / RUN> lost = {forward_shared.lost, same_tile.top, same_tile.left};
    redo_lost_runs<false>(p, same_tile, lost, forward_shared.redo);
    NO_UNROLL for (int channel = 0; channel < GROUP; ++channel) lost_box = lost_box.joined(lost.box(channel, 0, TILE_W / RUN));
  }
  if (t == 0 && p.saved) saved_lost_boxes(p)[blockIdx.x] = lost_box;
}

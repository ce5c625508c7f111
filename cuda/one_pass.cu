// ssim_one_pass: a mean loss with no mask, and its float32 gradient for the expected upstreams. The
// three maps never leave the chip.
//
// The step that finishes the gradient's rows from y reads the images' from y + 10 and makes the maps'
// from y + 5. Columns blur the moments down; runs blur them across and make the maps; runs blur the
// maps across; and columns blur those down and finish the gradient.
#include "redo.h"
#include "runs.h"

constexpr int MAP_RUNS = (TILE_W + HALO + 2 * RUN - 1) / (2 * RUN) * 2;  // even: eight lanes have one channel
static_assert(!MASKED && !IS_MAP && REACH == HALO, "the saved-maps kernels take the rest");

// A larger block has room to redo more rows at once. The cards before Turing lack the registers,
// and so does a kernel that decodes bytes or clamps.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 750
constexpr int REDONE_ROWS = ROWS;
#else
constexpr int REDONE_ROWS = Y_FORMAT == UINT8 || CLAMPS ? ROWS : THREADS / 32;
#endif

struct OnePassShared {
  union {
    struct {
      ByColumn columns;  // the moments, then the blurred maps; a column's owner reads before it writes
      MapRows maps;
      float dssim[THREADS], l1[THREADS];  // each thread's own sums: its registers are all taken
    } fast;
    ExactScratch<REDONE_RUNS * RUN + HALO, REDONE_ROWS, false> redo;
  };
  Centre centres[GROUP];
};
__shared__ OnePassShared one_pass_shared;

// The block's LostRun for each thread. They are in global memory, since shared memory is full.
INLINE LostRun* lost_runs(const Problem& p) { return (LostRun*)p.lost_runs + (i64)opaque(blockIdx.x) * THREADS; }

// How far above the tile the runs' grid starts: the maps' blur takes three steps to warm up.
constexpr int WARM_UP = 3 * ROWS, MAPS_ABOVE = WARM_UP - RADIUS;

// A run of the maps, from RADIUS to the left of the tile on. It sums the tile's own pixels.
struct MapRun {
  static constexpr unsigned ALL_ONES = 0x55, IS_NEEDED = 1 << 12, HAS_LOST = 1 << 13;
  static constexpr unsigned OWNS_AN_EDGE = 1 << 14;  // of the thread's column, which has no register to spare
  unsigned columns = 0;  // two bits a pixel for its column's weight; from bit 8, one for whether it is owned

  INLINE MapRun(const Problem& p, const Tile& tile) {
    const Run<MAP_RUNS> run(threadIdx.x);
    const int left = tile.left - RADIUS + run.left;
    if (run.channel >= GROUP || run.left >= TILE_W + HALO || left >= p.width + RADIUS) return;
    columns = IS_NEEDED;
    UNROLL for (int i = 0; i < RUN; ++i) columns |= ((unsigned)(left + i - tile.left) < TILE_W) << (8 + i);
    if (left > RADIUS && left + RUN < p.width - RADIUS) {
      columns |= ALL_ONES;
      return;
    }
    UNROLL for (int i = 0; i < RUN; ++i) {
      columns |= (unsigned)map_weight(p, left + i, p.width) << 2 * i;
      if (!in_map(p, left + i, p.width)) columns &= ~(1u << (8 + i));
    }
  }

  INLINE void make(const Problem& p, const Tile& tile, int y) {
    auto& shared = one_pass_shared.fast;
    const Run<MAP_RUNS> run(opaque(threadIdx.x));
    if (!(opaque(columns) & IS_NEEDED)) return;
    Moments<float> means[RUN];
    blur_run(p, &shared.columns[run.row][run.left * GROUP + run.channel], means);
    const Centre centre = one_pass_shared.centres[run.channel];
    const int row = y + run.row;
    float& sum = shared.dssim[opaque(threadIdx.x)];
    float cancellations[RUN];
    const bool is_lost = has_lost_digits(p, means, cancellations);
    if (is_lost) {
      LostRun& lost = lost_runs(p)[opaque(threadIdx.x)];
      sum = note_lost_row(lost, !(columns & HAS_LOST), row - tile.top + MAPS_ABOVE, cancellations, sum);
      columns |= HAS_LOST;
    }
    float values[RUN], M[RUN], U[RUN], D[RUN];
    UNROLL for (int i = 0; i < RUN; ++i) {
      const Dssim<float> at = dssim_of(p, means[i], centre);
      values[i] = at.value, M[i] = at.M, U[i] = at.U, D[i] = at.D;
    }
    unsigned bits = opaque(columns);
    if ((bits & 0xff) != ALL_ONES || row <= RADIUS || row >= p.height - 1 - RADIUS) {
      const float row_weight = map_weight(p, row, p.height);
      UNROLL for (int i = 0; i < RUN; ++i) {
        const float weight = row_weight * (bits >> 2 * i & 3);
        M[i] *= weight, U[i] *= weight, D[i] *= weight;
      }
      if (row_weight == 0) bits = 0;
    }
    if (is_lost || row < tile.top || row >= tile.bottom) bits = 0;
    float dssim = sum;
    UNROLL for (int i = 0; i < RUN; ++i)
      if (bits >> (8 + i) & 1) dssim += values[i];
    sum = dssim;
    const auto put = [&](int m, const float (&v)[RUN]) {
      *(float4*)&shared.maps.values[m][run.row][run.channel * COLUMNS + run.left] = make_float4(v[0], v[1], v[2], v[3]);
    };
    put(0, M), put(1, U), put(2, D);
  }
};

// A vertical blur as the sums of its unfinished rows, which move on with no copy.
struct RunningBlur {
  float sums[HALO] = {};

  // Takes the next row, and gives the blur at RADIUS rows above it.
  INLINE float push(const Problem& p, float v) {
    const float finished = sums[0] + tap(p, HALO) * v;
    UNROLL for (int i = 1; i < HALO; ++i) sums[i - 1] = sums[i] + tap(p, HALO - i) * v;
    sums[HALO - 1] = tap(p, 0) * v;
    return finished;
  }
};

extern "C" __global__ void BOUNDED_TO_TILE ssim_one_pass(const Problem p) {
  auto& shared = one_pass_shared.fast;
  const Tile tile(p, blockIdx.x);
  const unsigned t = threadIdx.x;
  const int first = tile.top - WARM_UP;
  RowWindow window(p, tile, first);
  find_centres(p, tile, one_pass_shared.centres);
  if (t < 3 * ROWS) shared.columns[t / 3][THREADS + t % 3] = make_float4(0, 0, 0, 0);  // the last run reads them
  const int x = tile.left + t / GROUP, c = tile.channel + t % GROUP;
  const bool finishes = t < TILE_W * GROUP && x < p.width && c < p.channels;
  const Line gradient(p.gradient, sizeof(float), tile.image, c, 0, x);
  shared.dssim[t] = shared.l1[t] = 0;
  const bool blurs = has_run(p, tile);
  MapRun run(p, tile);
  if (edge_factor(x, p.width, p.padding) != 1) run.columns |= MapRun::OWNS_AN_EDGE;
  __syncthreads();  // the strip's centres are known

  // Decoding bytes takes the last registers on sm_90, so there the centre is read again at each use.
  const Centre kept_centre = one_pass_shared.centres[t % GROUP];
  const auto centre = [&] {
    return Y_FORMAT == UINT8 ? one_pass_shared.centres[(unsigned)opaque(threadIdx.x) % GROUP] : kept_centre;
  };
  window.fill(p, first, centre());
  RunningBlur M, U, D;
  NO_UNROLL for (int y = first; y < tile.bottom; y += ROWS) {
    window.advance(p, centre());
    window.put_moments(p, shared.columns, column_of(opaque(threadIdx.x)));
    __syncthreads();  // the strip's moments are written
    run.make(p, tile, y + RADIUS);
    window.fetch(p, y + ROWS);  // only now: the maps needed the registers
    __syncthreads();  // the strip's maps are made
    if (blurs) blur_maps_across(p, shared.maps, shared.columns);
    __syncthreads();  // the strip's maps are blurred
    if (!finishes) continue;
    const int thread = opaque(threadIdx.x);
    float4 blurred[ROWS];
    UNROLL for (int r = 0; r < ROWS; ++r) {
      const float4 v = shared.columns[r][thread + REACH * GROUP];
      blurred[r] = make_float4(M.push(p, v.x), U.push(p, v.y), D.push(p, v.z), 0);
    }
    if (y < tile.top) continue;
    float l1 = shared.l1[thread];
    const float dssim_scale = (opaque(run.columns) & MapRun::OWNS_AN_EDGE ? 0.5f : 1.0f) * p.unit_scales.dssim;
    write_gradient<FLOAT32>(
        p, gradient, y, dssim_scale, p.half_l1_scale, centre(), [&](int r) { return blurred[r]; },
        [&](int r) { return window.rows[r]; }, [&](float d) { l1 += fabsf(d); });
    shared.l1[thread] = l1;
  }

  // The thread's number and its tile are made anew, so that no register holds them meanwhile.
  const int thread = opaque(threadIdx.x);
  ThreadSums& sums = *(ThreadSums*)shared.maps.values;
  sums.dssim[thread] = shared.dssim[thread], sums.l1[thread] = shared.l1[thread];
  const bool has_lost = run.columns & MapRun::HAS_LOST, any_has_lost = __syncthreads_or(has_lost);
  const Tile same_tile(p, opaque(blockIdx.x));
  write_partials<MAP_RUNS>(p, same_tile, sums);
  if (!any_has_lost) return;
  if (!has_lost) lost_runs(p)[thread] = LostRun{};
  const LostRuns<MAP_RUNS> lost = {lost_runs(p), same_tile.top - MAPS_ABOVE, same_tile.left - RADIUS};
  redo_lost_runs<true>(p, same_tile, lost, one_pass_shared.redo);
}

// ssim_finish adds up the tiles' sums in float64, in a fixed order, and writes the loss.
// Each block takes one group of planes. For a mean, that is the whole batch.
#include "results.h"
#include "saved_maps.h"
#include "sums.h"

constexpr int FINISH_THREADS = 256;
constexpr int FINISH_WARPS = FINISH_THREADS / 32;
__shared__ Sums finish_shared[FINISH_WARPS];

template <class Part>
INLINE void add_sums(Sums& total, const Part& part) {
  total.dssim += part.dssim;
  total.map_weight += part.map_weight;
  total.l1 += part.l1;
  total.image_weight += part.image_weight;
}

extern "C" __global__ void __launch_bounds__(FINISH_THREADS)
    ssim_finish(const KernelParams params) {
  const unsigned group = blockIdx.x;
  const i64 tile_count = params.planes_per_group() * tiles_per_plane(params);
  const TileSums* tiles = reinterpret_cast<const TileSums*>(params.tile_sums) + group * tile_count;

  // 1. Each thread adds up its share of the tiles.
  Sums sums = {};
  for (i64 i = threadIdx.x; i < tile_count; i += FINISH_THREADS) add_sums(sums, tiles[i]);

  // 2. Each warp adds up its threads' sums.
  sums.dssim = warp_sum(sums.dssim);
  sums.l1 = warp_sum(sums.l1);
  if (MASKED) {
    sums.map_weight = warp_sum(sums.map_weight);
    sums.image_weight = warp_sum(sums.image_weight);
  }
  if (threadIdx.x % 32 == 0) finish_shared[threadIdx.x / 32] = sums;
  __syncthreads();

  // 3. The first thread adds the other warps' sums to its own. With no mask, every pixel weighs 1.
  if (threadIdx.x != 0) return;
  for (int warp = 1; warp < FINISH_WARPS; ++warp) add_sums(sums, finish_shared[warp]);
  if (!MASKED) {
    const double planes = params.planes_per_group();
    const int margins = 2 * map_margin(params);
    sums.map_weight = planes * (params.height - margins) * (params.width - margins);
    sums.image_weight = planes * params.height * params.width;
  }

  // 4. It writes the results, and tells the backward pass how much one pixel weighs in each term.
  write_results(params, group, sums);
  if (!params.saved) return;
  const float l1_weight = params.two_terms ? 1 : params.l1_weight;
  Scales& scales = saved_scales(params)[group];
  scales.dssim = (float)(params.dssim_weight * inverse_or_zero(sums.map_weight));
  scales.l1 = (float)(l1_weight * inverse_or_zero(sums.image_weight));
}

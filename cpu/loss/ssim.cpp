// The CPU loss: its value and its gradient in one pass. README.md has a map of these files.
//
// The result does not depend on the threads. They decide only where tiles begin and end. Each
// sweep's sums have a slot of their own, and the slots are added up in a fixed order.
#include <new>
#include <vector>

#include "fallback.h"
#include "schedule.h"
#include "sweep.h"
#include "weights.h"

namespace {

constexpr int FEWEST_SWEEPS = 2;           // Filling a tile's blurs costs as much as one sweep.
constexpr int FEWEST_FOR_THREADS = 16384;  // Fewer elements take less time than waking a thread.

// What all the workers of one call share.
struct Job {
  const KernelParams& params;
  const Tiling tiling;
  std::vector<Sums> groups;
  std::vector<SweepSums> slots;
  CancelledBands cancelled;
  Schedule schedule;

  Job(const KernelParams& params, int threads)
      : params(params),
        tiling(params),
        groups(group_weights(params, threads)),
        slots(params.planes() * tiling.slots_per_plane()),
        cancelled(params),
        schedule(tiling.strips(params.batch), tiling.sweeps, FEWEST_SWEEPS, threads) {}
};

// Goes down a tile for as long as the worker can claim its sweeps.
template <int CHANNELS, bool MASKED, bool WITH_GRADIENT>
void run_tile(Job& job, Tile tile, int worker, WorkingMemory& memory) {
  using TileSweep = Sweep<CHANNELS, MASKED, WITH_GRADIENT>;
  const KernelParams& params = job.params;
  const Strip strip = job.tiling.columns_of(tile.strip);
  const Bundle bundle = job.tiling.bundle_of(tile.strip);
  std::vector<Planes<CHANNELS>> turns;
  for (int c = 0; c < bundle.channels; c += CHANNELS) {
    turns.emplace_back(params, job.groups.data(), bundle.b, bundle.first_channel + c);
  }

  // A sweep is too large for a thread's stack.
  const std::size_t columns_per_turn = strip.blocks() + 2;
  const std::size_t column_bytes = turns.size() * columns_per_turn * sizeof(BlockColumn<CHANNELS>);
  char* const place = memory.with_room_for(sizeof(TileSweep) + column_bytes);
  auto* const columns = reinterpret_cast<BlockColumn<CHANNELS>*>(place + sizeof(TileSweep));

  // The gradient needs the maps from the sweep above, and any maps need the moments from theirs.
  const int first_summed = tile.begin == 0 ? -1 : tile.begin;
  const int first_with_maps = WITH_GRADIENT ? tile.begin - 1 : first_summed;
  for (int index = first_with_maps - 1; index < tile.begin || job.schedule.claim(worker); ++index) {
    Depth depth = ALL_PHASES;
    if (index < tile.begin) depth = UP_TO_MAPS;
    if (index < first_with_maps) depth = UP_TO_MOMENTS;
    for (std::size_t turn = 0; turn < turns.size(); ++turn) {
      const Planes<CHANNELS>& planes = turns[turn];
      auto* sweep =
          new (place) TileSweep(params, bundle, planes, strip, index * BLOCK_SIDE, job.cancelled);
      sweep->run(depth, columns + turn * columns_per_turn);
      if (index < first_summed) continue;
      for (int c = 0; c < CHANNELS; ++c) {
        const i64 slot = job.tiling.slot_of(tile.strip, index, planes.b, planes.first_channel + c);
        job.slots[slot] = sweep->sums(c);
      }
    }
  }
}

using TileFunction = void (*)(Job&, Tile, int worker, WorkingMemory&);

template <int CHANNELS>
TileFunction tile_function(const KernelParams& params) {
  if (params.mask.data) {
    return params.gradient.data ? run_tile<CHANNELS, true, true> : run_tile<CHANNELS, true, false>;
  }
  return params.gradient.data ? run_tile<CHANNELS, false, true> : run_tile<CHANNELS, false, false>;
}

void run_all_tiles(Job& job, int threads) {
  const bool is_rgb = job.tiling.sweeps_rgb;
  const TileFunction run = is_rgb ? tile_function<3>(job.params) : tile_function<1>(job.params);
  parallel_for(job.schedule.workers(), threads, [&](i64 worker) {
    WorkingMemory memory;
    Tile tile;
    while (job.schedule.take(worker, tile)) run(job, tile, worker, memory);
  });
}

void add_up_and_write(Job& job) {
  const i64 slots_per_group = job.params.planes_per_group() * job.tiling.slots_per_plane();
  for (std::size_t group = 0; group < job.groups.size(); ++group) {
    Sums& sums = job.groups[group];
    for (i64 i = 0; i < slots_per_group; ++i) {
      const SweepSums& slot = job.slots[group * slots_per_group + i];
      sums.dssim += slot.dssim;
      sums.l1 += slot.l1;
    }
    write_results(job.params, group, sums);
  }
}

void compute_loss(const KernelParams& params, int threads) {
  const i64 elements = params.planes() * params.height * params.width;
  if (elements < FEWEST_FOR_THREADS) threads = 1;
  if (params.gradient.data) expect_fresh(params.gradient.data, elements * sizeof(float));

  // 1. Add up each group's weights, and cut the images into strips.
  Job job(params, threads);

  // 2. Compute the sums, and the gradient or the map, in float32.
  run_all_tiles(job, threads);

  // 3. In the rare call with cancellation, compute the pixels around it again in float64.
  if (job.cancelled.any()) recompute_in_float64(params, job.cancelled, job.groups, threads);

  // 4. Add up the sweeps' sums, and write each group's results.
  if (params.value) add_up_and_write(job);
}

}  // namespace

// Writes whichever of the value, the map and the gradient the parameters have, but never a map and
// a gradient together. The gradient is float32. With no grad_output, it is for one of 1.
EXPORT int ssim_loss(const KernelParams* params, int threads) {
  return status_of([&] { compute_loss(*params, threads); });
}

// The CPU loss: value and gradient in one pass. The image is cut into strips, schedule.h shares
// their rows out as tiles, and sweep.h runs down every tile.
//
// The result does not depend on the threads. They decide only where tiles begin and end, and each
// sweep's sums have a slot of their own that is added in a fixed order.
#include <algorithm>
#include <new>
#include <type_traits>
#include <vector>

#include "redo.h"
#include "runtime.h"
#include "schedule.h"
#include "sweep.h"
#include "weights.h"

namespace {

// A strip's windows take 200 bytes per column and channel. Narrower strips keep them in a nearer
// cache, but spend more on their margins and on each row's first page: 1080p is 4 % faster whole,
// and 1 % faster in halves when its channels share a tile.
constexpr int STRIP = 2048, SHARED_STRIP = 1024;
constexpr int MAX_GROUP = 4;         // channels-last planes that share a tile, and take turns in it
constexpr int MIN_TILE_ROWS = 32;    // a tile's lead-in costs as much as 16
constexpr int MAX_TILE_ROWS = 1200;  // bounds the memory that the windows move through

// A stack is one strip of one group of planes, from top to bottom.
struct Tiling {
  int group, groups, strip_blocks, strips, row_blocks;

  explicit Tiling(const KernelParams& p) {
    group = takes_turns(p) ? std::min(p.channels, MAX_GROUP) : 1;
    groups = ceil_div(p.channels, group);
    const int blocks = ceil_div(p.width, LANES);
    strip_blocks = ceil_div(blocks, ceil_div(p.width, group > 1 ? SHARED_STRIP : STRIP));
    strips = ceil_div(blocks, strip_blocks);
    row_blocks = ceil_div(p.height, LANES);
  }

  // Sweeps start LAG blocks above the image, where the maps' first rows are.
  i64 slots_per_plane() const { return (i64)strips * (row_blocks + LAG); }
};

float pixel(const Image& image, i64 at, float byte_divisor) {
  switch (image.format) {
    case FLOAT32: return read_element<FLOAT32>(image, at, byte_divisor);
    case FLOAT16: return read_element<FLOAT16>(image, at, byte_divisor);
    case BFLOAT16: return read_element<BFLOAT16>(image, at, byte_divisor);
    default: return read_element<UINT8>(image, at, byte_divisor);
  }
}

Shift plane_shift(const KernelParams& p, int b, int c) {
  return find_shift(p, [&](int row, int column, float& x, float& y) {
    x = pixel(p.x, p.x.at(b, c, row, column), p.byte_divisor);
    if (p.clamps) x = clamped(x, p.data_range);
    y = pixel(p.y, p.y.at(b, c, row, column), p.byte_divisor);
    if (p.y.format == UINT8) y = snap_to_other(y, x);
    return !p.mask.data || mask_weight(p.mask, p.mask.at(b, 0, row, column)) != 0;
  });
}

Plane describe_plane(const KernelParams& p, const Sums* groups, int b, int c) {
  Plane plane = {b, c, plane_shift(p, b, c), {p.dssim_weight, 0}};
  if (p.reduction == MAP) return plane;
  const Sums& group = groups[p.group_of(b, c)];
  const double upstream = p.grad_output.data ? pixel(p.grad_output, p.grad_output.at(b, c, 0, 0), 1) : p.predicted.dssim;
  plane.scales.dssim = upstream * p.dssim_weight * inverse_or_zero(group.map_weight);
  plane.scales.l1 = (p.two_terms ? p.predicted.l1 : upstream * p.l1_weight) * inverse_or_zero(group.image_weight);
  return plane;
}

// Memory for a T. GCC fills a std::optional with zeros, which for the sweeps took 2 % of the time.
template <class T> struct Room {
  static_assert(std::is_trivially_destructible<T>::value);
  alignas(T) char bytes[sizeof(T)];
};

// The tile's rows are blocks of LANES pixel rows, and it runs for as long as they can be claimed.
template <bool MASKED, bool BACKWARD>
void run_tile(const KernelParams& p, const Tiling& tiling, const Sums* groups, Tile tile, Schedule& schedule, int worker,
              WorkingMemory& scratch, LostBlocks& lost, Totals* slots) {
  const int column = tile.stack % tiling.strips, b = tile.stack / tiling.strips / tiling.groups;
  const int first_channel = tile.stack / tiling.strips % tiling.groups * tiling.group;
  const int count = std::min(tiling.group, p.channels - first_channel);
  const int first_block = column * tiling.strip_blocks;
  Strip strip = {first_block * LANES, std::min(tiling.strip_blocks, ceil_div(p.width, LANES) - first_block)};

  // The first row whose sums are the tile's own, and its lead-in.
  constexpr int FILL = ceil_div(HALO, LANES);
  const int first_summed = tile.begin == 0 ? -LAG : tile.begin;
  const int first_mapped = BACKWARD ? tile.begin - FILL : first_summed, first_read = first_mapped - FILL;

  const int blocks = strip.blocks + 2 * Sweep<MASKED, BACKWARD>::MARGIN, sweeps = tile.end - first_read;
  Plane planes[MAX_GROUP];
  Carried<MASKED, BACKWARD> windows[MAX_GROUP] = {};
  Floats* memory = scratch.with_room_for(count * windows->size(blocks, sweeps) + 3 * sizeof(Staging) / sizeof(Floats));
  for (int i = 0; i < count; ++i) {
    planes[i] = describe_plane(p, groups, b, first_channel + i);
    windows[i].take(memory, blocks, sweeps);
  }
  if (count == 3 && p.channels == 3) strip.x = (Staging*)memory, strip.y = strip.x + 1, strip.result = strip.x + 2;

  const int turn = count > 1 ? TURN / LANES : blocks;
  for (int row = first_read; row < tile.begin || schedule.claim(worker); ++row) {
    const Depth depth = row < first_mapped ? INPUTS : row < tile.begin ? MAPS : GRADIENT;
    Room<Sweep<MASKED, BACKWARD>> rooms[MAX_GROUP];
    Sweep<MASKED, BACKWARD>* sweep[MAX_GROUP];
    for (int i = 0; i < count; ++i)
      sweep[i] = new (rooms[i].bytes) Sweep<MASKED, BACKWARD>(p, strip, planes[i], windows[i], lost, row * LANES);
    for (int block = 0; block < blocks; block += turn)
      for (int i = 0; i < count; ++i) sweep[i]->run(depth, block, std::min(block + turn, blocks));
    for (int i = 0; i < count; ++i) {
      windows[i].advance();
      const i64 plane = (i64)b * p.channels + first_channel + i;
      if (row >= first_summed)
        slots[plane * tiling.slots_per_plane() + (i64)(row + LAG) * tiling.strips + column] = sweep[i]->totals();
    }
  }
}

// Replaces the gradient around the lost blocks, and adds their D-SSIM to the groups in a fixed order.
void redo(const KernelParams& p, const LostBlocks& lost, std::vector<Sums>& groups, int threads) {
  const int across = ceil_div(p.width, REDO_SIDE), tiles = across * ceil_div(p.height, REDO_SIDE);
  std::vector<double> sums(p.planes() * tiles);
  parallel_for(sums.size(), threads, [&](i64 task) {
    const int b = task / tiles / p.channels, c = task / tiles % p.channels;
    const int top = task % tiles / across * REDO_SIDE, left = task % across * REDO_SIDE;
    const Box tile = {top, std::min(top + REDO_SIDE, p.height), left, std::min(left + REDO_SIDE, p.width)};
    const Box box = lost.near(p, b, c, tile, p.gradient.data ? RADIUS : 0);
    if (!box.is_empty())
      sums[task] = std::make_unique<RedonePlane>(p, lost, b, c, box)->redo(box, describe_plane(p, groups.data(), b, c).scales);
  });
  for (std::size_t task = 0; task < sums.size(); ++task) groups[task / tiles / p.planes_per_group()].dssim += sums[task];
}

void run(const KernelParams& p, int threads) {
  if (p.planes() * p.height * p.width < 16384) threads = 1;  // less work than waking a thread
  const Tiling tiling(p);
  std::vector<Sums> groups = group_weights(p, threads);
  std::vector<Totals> slots(p.planes() * tiling.slots_per_plane());
  if (p.gradient.data) expect_fresh(p.gradient.data, p.planes() * p.height * p.width * sizeof(float));

  const auto run_down = p.mask.data ? (p.gradient.data ? run_tile<true, true> : run_tile<true, false>)
                                    : (p.gradient.data ? run_tile<false, true> : run_tile<false, false>);
  LostBlocks lost(p);
  Schedule schedule((i64)p.batch * tiling.groups * tiling.strips, tiling.row_blocks, MIN_TILE_ROWS / LANES,
                    MAX_TILE_ROWS / LANES, threads);
  parallel_for(schedule.workers(), threads, [&](i64 worker) {
    WorkingMemory scratch;
    for (Tile tile; schedule.take(worker, tile);)
      run_down(p, tiling, groups.data(), tile, schedule, worker, scratch, lost, slots.data());
  });
  if (!lost.empty()) redo(p, lost, groups, threads);

  if (!p.value) return;
  const Totals* slot = slots.data();
  for (std::size_t g = 0; g < groups.size(); ++g) {
    for (i64 i = 0; i < p.planes_per_group() * tiling.slots_per_plane(); ++i, ++slot)
      groups[g].dssim += slot->dssim, groups[g].l1 += slot->l1;
    write_results(p, g, groups[g]);
  }
}

}  // namespace

// Writes whichever of value, map and gradient the problem has; a map and a gradient not together.
// The gradient is dense float32. With no `upstream` it is that for the expected ones.
EXPORT int ssim_loss(const KernelParams* problem, int threads) {
  return status_of([&] { run(*problem, threads); });
}

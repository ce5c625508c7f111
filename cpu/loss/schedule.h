// Shares out strips among the threads. A strip is cheapest when one thread goes down it in order.
#pragma once
#include <algorithm>
#include <cstdint>
#include <mutex>
#include <vector>

// The sweeps of one strip from `begin` up to, but not including, `end`.
struct Tile {
  std::int64_t strip;
  int begin, end;

  int length() const { return end - begin; }
};

// Workers take whole strips while there are any. After that, an idle worker steals the lower half
// of what the busiest one has left. So neither a slow core nor an odd number of strips holds the
// others up.
class Schedule {
 public:
  // A tile is not cut into parts of fewer than `fewest_sweeps`.
  Schedule(std::int64_t strips, int sweeps, int fewest_sweeps, int threads)
      : strips(strips), sweeps(sweeps), fewest_sweeps(fewest_sweeps), unclaimed(useful(threads)) {}

  int workers() const { return unclaimed.size(); }

  // Finds a worker its next tile. Returns false if there is none.
  bool take(int worker, Tile& tile) {
    const std::lock_guard<std::mutex> only_taker(taking);
    if (next_strip < strips) {
      tile = {next_strip++, 0, sweeps};
    } else if (!steal(tile)) {
      return false;
    }
    unclaimed[worker].tile = tile;  // The others look at it only while they hold `taking`.
    return true;
  }

  // Claims the next sweep of a worker's tile. Returns false if none is left, or the rest was
  // stolen.
  bool claim(int worker) {
    Unclaimed& own = unclaimed[worker];
    const std::lock_guard<std::mutex> guard(own.lock);
    return own.tile.begin++ < own.tile.end;
  }

 private:
  // What is left of one worker's tile. It has a cache line to itself.
  struct alignas(64) Unclaimed {
    std::mutex lock;
    Tile tile = {};
  };

  // How many of the threads can get a tile.
  int useful(int threads) const {
    const std::int64_t most_tiles = strips * std::max(sweeps / fewest_sweeps, 1);
    return std::min<std::int64_t>(std::max(threads, 1), most_tiles);
  }

  Unclaimed* longest_worth_cutting() {
    Unclaimed* longest = nullptr;
    int length = 2 * fewest_sweeps - 1;
    for (Unclaimed& candidate : unclaimed) {
      const std::lock_guard<std::mutex> guard(candidate.lock);
      if (candidate.tile.length() <= length) continue;
      longest = &candidate;
      length = candidate.tile.length();
    }
    return longest;
  }

  bool steal(Tile& lower_half) {
    Unclaimed* victim = longest_worth_cutting();
    if (!victim) return false;
    const std::lock_guard<std::mutex> guard(victim->lock);
    Tile& tile = victim->tile;
    if (tile.length() < 2) return false;  // Its worker has reached the end meanwhile.
    const int middle = tile.end - tile.length() / 2;
    lower_half = {tile.strip, middle, tile.end};
    tile.end = middle;
    return true;
  }

  const std::int64_t strips;
  const int sweeps, fewest_sweeps;
  std::int64_t next_strip = 0;
  std::mutex taking;
  std::vector<Unclaimed> unclaimed;
};

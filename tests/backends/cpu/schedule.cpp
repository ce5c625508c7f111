// cpu/loss/schedule.h behind a C interface, so that a test can play its workers in any order.
#include "schedule.h"

extern "C" {
Schedule* create(int strips, int sweeps, int fewest, int threads) {
  return new Schedule(strips, sweeps, fewest, threads);
}
void destroy(Schedule* schedule) { delete schedule; }
int workers(Schedule* schedule) { return schedule->workers(); }
int take(Schedule* schedule, int worker, Tile* tile) { return schedule->take(worker, *tile); }
int claim(Schedule* schedule, int worker) { return schedule->claim(worker); }
}

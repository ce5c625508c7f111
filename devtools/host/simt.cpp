// Runs a block's threads as coroutines. Each goes as far as it can before the next starts, so a
// missing barrier shows as a wrong result in at least one of the orders.
#include "simt.h"

#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

Index threadIdx, blockIdx, gridDim;

namespace {

constexpr std::size_t MAX_THREADS = 1024;
// The odd cache line keeps the tops of the stacks out of one another's cache sets.
constexpr std::size_t STACK_BYTES = (48 << 10) + 64;
constexpr unsigned GROUP = 64;  // threads that run together: two warps, or one wavefront
enum State { READY, AT_BARRIER, AT_SHUFFLE, DONE };

struct Context {
  void* place[5];  // __builtin_setjmp's
  const void* stack;
  std::size_t stack_bytes;
  ucontext_t* entry;  // until it first runs
};

struct Thread {
  Context context;
  State state;
  double offered, received;
  int delta, width;  // of a shuffle, which stays within `width` lanes
};

alignas(64) char stacks[MAX_THREADS][STACK_BYTES];
Thread threads[MAX_THREADS];
ucontext_t entries[MAX_THREADS];
Context scheduler;
const Kernel* running;
const void* running_argument;
unsigned lanes = 32;  // of a warp or a wavefront
SourceLine barrier;  // the one that the threads are coming to
bool votes, last_votes;  // at the coming barrier, and at the last

// swapcontext would make a system call each time, and its interceptor wipe the stacks' red zones.
__attribute__((noipa, no_sanitize_address)) void jump_to(Context& to) {
  if (to.entry) setcontext(std::exchange(to.entry, nullptr));
  else __builtin_longjmp(to.place, 1);
}

void switch_to(Context& from, Context& to) {
#ifdef __SANITIZE_ADDRESS__
  void* fake_stack;
  __sanitizer_start_switch_fiber(&fake_stack, to.stack, to.stack_bytes);
#endif
  if (!__builtin_setjmp(from.place)) jump_to(to);
#ifdef __SANITIZE_ADDRESS__
  const bool in_thread = &from != &scheduler;
  __sanitizer_finish_switch_fiber(fake_stack, in_thread ? &scheduler.stack : nullptr,
                                  in_thread ? &scheduler.stack_bytes : nullptr);
#endif
}

void wait_as(State state) {
  Thread& self = threads[threadIdx.x];
  self.state = state;
  switch_to(self.context, scheduler);
}

// A coroutine serves the same thread index of block after block.
void thread_main() {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(nullptr, &scheduler.stack, &scheduler.stack_bytes);
#endif
  for (;;) {
    running->run(running_argument);
    wait_as(DONE);
  }
}

void start(unsigned index) {
  Context& context = threads[index].context;
  if (!context.stack || threads[index].state != DONE) {
    ucontext_t* entry = context.entry = entries + index;
    getcontext(entry);
    context.stack = entry->uc_stack.ss_sp = stacks[index];
    context.stack_bytes = entry->uc_stack.ss_size = STACK_BYTES;
    makecontext(entry, thread_main, 0);
  }
  threads[index].state = READY;
}

bool all_are(State state, const Thread* first, unsigned count) {
  return std::all_of(first, first + count, [=](const Thread& t) { return t.state == state; });
}

// NVIDIA's shuffle waits for all its lanes. AMD's goes on with those that have come, and gives
// nothing of use for another.
bool shuffle(Thread* warp) {
  const auto has_come = [](const Thread& t) { return t.state == AT_SHUFFLE; };
  if (lanes == 32 ? !all_are(AT_SHUFFLE, warp, lanes) : std::none_of(warp, warp + lanes, has_come)) return false;
  for (unsigned lane = 0; lane < lanes; ++lane) {
    Thread& self = warp[lane];
    if (!has_come(self)) continue;
    const int place = (int)lane % self.width + self.delta;
    const Thread& from = place >= 0 && place < self.width ? warp[(int)lane + self.delta] : self;
    self.received = has_come(from) ? from.offered : NAN;
  }
  for (unsigned lane = 0; lane < lanes; ++lane)
    if (has_come(warp[lane])) warp[lane].state = READY;
  return true;
}

// Puts the first numbers into the order in which threads, or groups of them, take their turns.
void arrange(std::vector<unsigned>& turns, Order order) {
  static std::mt19937 random(0);
  std::iota(turns.begin(), turns.end(), 0);
  if (order == REVERSE) std::reverse(turns.begin(), turns.end());
  if (order == SHUFFLED) std::shuffle(turns.begin(), turns.end(), random);
}

// Runs the GROUP threads from `first` through their shuffles, until each is at a barrier or done.
void run_group(unsigned first, const std::vector<unsigned>& turns) {
  for (bool has_shuffled = true; has_shuffled;) {
    for (unsigned lane : turns) {
      threadIdx.x = first + lane;
      if (threads[threadIdx.x].state == READY) switch_to(scheduler, threads[threadIdx.x].context);
    }
    has_shuffled = false;
    for (unsigned warp = first; warp < first + GROUP; warp += lanes) has_shuffled |= shuffle(threads + warp);
  }
}

}  // namespace

void __syncthreads(const char* file, int line) {
  barrier = {file, line};
  wait_as(AT_BARRIER);
}

bool __syncthreads_or(bool value, const char* file, int line) {
  votes |= value;
  __syncthreads(file, line);
  return last_votes;
}

double simt_shuffle_down(double value, int delta, int width, int wavefront) {
  Thread& self = threads[threadIdx.x];
  self.offered = value, self.delta = delta, self.width = width, lanes = wavefront;
  wait_as(AT_SHUFFLE);
  return self.received;
}

bool is_thread_stack(const void* address) { return address >= stacks && address < stacks + MAX_THREADS; }

bool run_block(const Kernel& kernel, const void* argument, unsigned block, unsigned count, Order order) {
  running = &kernel, running_argument = argument, blockIdx.x = block;
  std::fill_n(kernel.shared, kernel.shared_bytes, 0xff);  // NaNs
  order_shared_accesses({"the block's start", 0});
  std::vector<unsigned> groups(count / GROUP), turns(GROUP);
  for (unsigned t = 0; t < count; ++t) start(t);

  for (;;) {
    arrange(groups, order);
    arrange(turns, order);
    for (unsigned group : groups) run_group(group * GROUP, turns);
    count_barrier();
    if (all_are(DONE, threads, count)) return true;
    if (!all_are(AT_BARRIER, threads, count)) return false;
    order_shared_accesses(barrier);
    last_votes = votes, votes = false;
    for (unsigned t = 0; t < count; ++t) threads[t].state = READY;
  }
}

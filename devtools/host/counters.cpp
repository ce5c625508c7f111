// Counts the memory accesses of a module compiled with -fsanitize=thread. That flag makes the
// compiler report every load and store to the hooks below, so the CUDA source carries no probes.
//
// The lanes of a warp that reach one instruction for the n-th time between two barriers make one
// request, as on a GPU.
#include <algorithm>
#include <cstdint>
#include <map>
#include <unordered_map>
#include <vector>

#include "simt.h"

namespace {

struct Counts {  // devtools/host/__init__.py mirrors this
  long long distinct_bytes, requested_bytes, sector_bytes, least_sector_bytes;
  long long shared_words_read, shared_requests, shared_conflicts;
} counts;

struct Access { std::uintptr_t address; unsigned lane; };
struct Instruction {
  unsigned bytes;
  bool writes, shared;
  unsigned visits[1024];
  std::vector<std::vector<Access>> requests[32];  // by warp, then by visit
};

const Kernel* kernel;
std::unordered_map<const void*, Instruction> instructions;
std::unordered_map<std::uintptr_t, std::uint32_t> touched[2];  // sector -> bytes read, written

void record(const void* address, unsigned bytes, bool writes, const void* at) {
  if (is_thread_stack(address) || address == &threadIdx || address == &blockIdx || address == &gridDim || !kernel) return;
  const bool shared = address >= kernel->shared && address < kernel->shared + kernel->shared_bytes;
  if (!shared && address >= kernel->module_begin && address < kernel->module_end) return;  // constants
  if (shared) check_shared_access((const char*)address - kernel->shared, bytes, writes);
  Instruction& instruction = instructions[at];
  instruction.bytes = bytes, instruction.writes = writes, instruction.shared = shared;
  auto& requests = instruction.requests[threadIdx.x / 32];
  const unsigned visit = instruction.visits[threadIdx.x]++;
  if (visit >= requests.size()) requests.resize(visit + 1);
  requests[visit].push_back({(std::uintptr_t)address, threadIdx.x % 32});
}

void count_global(const Instruction& instruction, const std::vector<Access>& request) {
  std::map<std::uintptr_t, std::uint32_t> sectors;
  for (const Access& access : request)
    sectors[access.address / 32] |= ((1u << instruction.bytes) - 1) << access.address % 32;
  long long bytes = 0;
  for (const auto& [sector, used] : sectors) {
    std::uint32_t& seen = touched[instruction.writes][sector];
    counts.distinct_bytes += __builtin_popcount(used & ~seen);
    seen |= used;
    bytes += __builtin_popcount(used);
  }
  counts.requested_bytes += request.size() * instruction.bytes;
  counts.sector_bytes += 32 * sectors.size();
  counts.least_sector_bytes += (bytes + 31) / 32 * 32;
}

// Shared memory serves 128 bytes a cycle: 32 lanes of 4 bytes, 16 of 8, or 8 of 16.
void count_shared(const Instruction& instruction, const std::vector<Access>& request) {
  const unsigned words = (instruction.bytes + 3) / 4;
  std::uintptr_t banks[4][32] = {};
  bool conflict = false;
  for (const Access& access : request)
    for (std::uintptr_t word = access.address / 4; word < access.address / 4 + words; ++word) {
      std::uintptr_t& held = banks[access.lane * words / 32][word % 32];
      conflict |= held && held != word;
      held = word;
    }
  counts.shared_requests += 1, counts.shared_conflicts += conflict;
  if (!instruction.writes) counts.shared_words_read += request.size() * words;
}

}  // namespace

void count_launch(const Kernel& launched) {
  kernel = &launched;
  instructions.clear();
  for (auto& sectors : touched) sectors = std::unordered_map<std::uintptr_t, std::uint32_t>();  // frees its buckets
}

void count_barrier() {
  for (auto& [at, instruction] : instructions) {
    for (auto& warp : instruction.requests)
      for (auto& request : warp) {
        if (!request.empty()) (instruction.shared ? count_shared : count_global)(instruction, request);
        request.clear();
      }
    std::fill_n(instruction.visits, 1024, 0);
  }
}

extern "C" {

void standin_take_counts(Counts* to) { *to = counts, counts = {}; }

#define HOOKS(BYTES)                                                                              \
  void __tsan_read##BYTES(void* p) { record(p, BYTES, false, __builtin_return_address(0)); } \
  void __tsan_write##BYTES(void* p) { record(p, BYTES, true, __builtin_return_address(0)); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)

// Whole structures: counted word by word, as separate instructions.
static void record_range(char* p, std::size_t bytes, bool writes, const char* at) {
  if (is_thread_stack(p)) return;
  for (std::size_t i = 0; i < bytes; i += 4) record(p + i, 4, writes, at + (i << 48));
}
void __tsan_read_range(char* p, std::size_t n) { record_range(p, n, false, (char*)__builtin_return_address(0)); }
void __tsan_write_range(char* p, std::size_t n) { record_range(p, n, true, (char*)__builtin_return_address(0)); }
void __tsan_init() {}

}  // extern "C"

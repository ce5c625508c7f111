// Finds races in shared memory, as compute-sanitizer's racecheck does on a GPU.
//
// Two threads race if they touch the same word with no barrier between, and one of them writes it.
// A shuffle is no barrier, because CUDA does not promise that it orders accesses to memory. The
// result does not depend on the order in which the threads happen to run.
#include <string>
#include <vector>

#include "simt.h"

namespace {

constexpr int NOBODY = -1, SEVERAL = -2;

// Who has touched one word of shared memory since the barrier that began `interval`.
struct Word {
  unsigned interval = 0;
  int writer = NOBODY, reader = NOBODY;
};

std::vector<Word> words;
unsigned interval = 1;
long long races = 0;
std::string ignored_file;
int ignored_line = 0;

}  // namespace

void check_shared_access(std::size_t offset, unsigned bytes, bool writes) {
  const int thread = threadIdx.x;
  const std::size_t end = (offset + bytes + 3) / 4;
  if (words.size() < end) words.resize(end);
  for (std::size_t i = offset / 4; i < end; ++i) {
    Word& word = words[i];
    if (word.interval != interval) word = {interval};
    const bool another_wrote = word.writer != NOBODY && word.writer != thread;
    const bool another_read = word.reader != NOBODY && word.reader != thread;
    if (another_wrote || (writes && another_read)) ++races;
    if (writes) {
      word.writer = thread;
    } else {
      word.reader = another_read ? SEVERAL : thread;
    }
  }
}

void order_shared_accesses(SourceLine barrier) {
  const bool is_ignored = barrier.line == ignored_line && barrier.file == ignored_file;
  if (!is_ignored) ++interval;
}

// The tests' controls.
extern "C" {

// From now on, the barrier at this line counts as if it were not there.
void standin_ignore_barrier(const char* file, int line) {
  ignored_file = file;
  ignored_line = line;
}

int standin_take_had_race() {
  const bool had_race = races > 0;
  races = 0;
  return had_race;
}
}

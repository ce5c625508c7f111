"""How the CPU kernel's threads share out sweeps, with the order of their turns under control."""

import ctypes
import itertools
import random
from pathlib import Path

import pytest

from devtools.host.build import shared_library

pytestmark = pytest.mark.toolchain

ROOT = Path(__file__).parents[3]
FEWEST = 4


class Tile(ctypes.Structure):
    _fields_ = (("strip", ctypes.c_int64), ("begin", ctypes.c_int), ("end", ctypes.c_int))


@pytest.fixture(scope="module")
def play():
    """play(strips, sweeps, speeds) gives each worker's (strip, sweep) pairs, in a seeded order."""
    paths = ["cpu/loss/schedule.h", "tests/backends/cpu/schedule.cpp"]
    sources = {Path(path).name: (ROOT / path).read_text("utf-8") for path in paths}
    library = ctypes.CDLL(shared_library(sources, ["schedule.cpp"], [], ["-pthread"]))
    library.create.restype = ctypes.c_void_p

    def work(schedule, worker):
        tile = Tile()
        while library.take(schedule, worker, ctypes.byref(tile)):
            assert tile.begin < tile.end
            sweep = tile.begin
            while library.claim(schedule, worker):
                assert sweep < tile.end
                yield tile.strip, sweep
                sweep += 1

    def run(strips, sweeps, speeds):
        schedule = ctypes.c_void_p(library.create(strips, sweeps, FEWEST, len(speeds)))
        busy = {worker: work(schedule, worker) for worker in range(library.workers(schedule))}
        done, turns = [[] for _ in speeds], random.Random(0)
        while busy:
            (worker,) = turns.choices(list(busy), [speeds[each] for each in busy])
            sweep = next(busy[worker], None)
            if sweep:
                done[worker].append(sweep)
            else:
                del busy[worker]
        library.destroy(schedule)
        return done

    return run


@pytest.mark.parametrize("speeds", [(1,), (1, 1), (1, 9), (1, 2, 3, 4, 5) * 3])
def test_every_sweep_is_done_once(play, speeds):
    for strips, sweeps in itertools.product((1, 3, 20), (1, 7, 8, 135, 151, 540)):
        done = sorted(itertools.chain(*play(strips, sweeps, speeds)))
        assert done == list(itertools.product(range(strips), range(sweeps)))


@pytest.mark.parametrize("speeds", [(1, 1), (1, 4), (1,) * 6])
def test_workers_get_sweeps_as_fast_as_they_finish_them(play, speeds):
    shares = [len(sweeps) / (3 * 135) for sweeps in play(3, 135, speeds)]
    assert shares == pytest.approx([speed / sum(speeds) for speed in speeds], abs=0.06)

"""Time and peak memory, on the CPU or a GPU."""

from __future__ import annotations

import itertools
import os
import time
from typing import Any, Callable, NamedTuple

import torch

from .._torch_versions import allocations, is_profiling

Mark = Any  # seconds, or a CUDA event
FLUSH_BYTES = 256 << 20  # twice any card's L2 cache, and more
HOLD_CYCLES = 20_000_000  # some 10 ms, in which any contender's launches are queued


def now(device: torch.device) -> Mark:
    """A GPU's mark is an event, which it comes to after the work that is queued."""
    if device.type != "cuda":
        return time.perf_counter()
    event = torch.cuda.Event(enable_timing=True)
    event.record(torch.cuda.current_stream(device))
    return event


def milliseconds_between(start: Mark, end: Mark) -> float:
    """On a GPU this waits until the end has come."""
    if isinstance(start, float):
        return 1e3 * (end - start)
    end.synchronize()
    return start.elapsed_time(end)


class Stopwatch:
    """Milliseconds between marks. It first lets a GPU go idle."""

    def __init__(self, device: torch.device, wait: bool = True) -> None:
        self._device = device
        if device.type == "cuda" and wait:
            torch.cuda.synchronize(device)
        self._marks = [now(device)]

    def mark(self) -> None:
        self._marks.append(now(self._device))

    def has_started(self) -> bool:
        """Whether the GPU has come to the first mark."""
        return self._marks[0].query()

    def laps(self) -> list[float]:
        return [milliseconds_between(*pair) for pair in zip(self._marks, self._marks[1:])]


class Timing(NamedTuple):
    """Milliseconds for one call."""

    total: float  # On a GPU, this is the GPU's own time.
    host: float | None = None  # On a GPU, this is the time that Python took to queue the work.
    waits: bool = False  # If the work waits for the GPU, both times include idle stretches.


def _flush_cache(device: torch.device) -> None:
    """By reading. The L2 cache writes back, so lines that a fill left would cost the timed work."""
    torch.empty(FLUSH_BYTES // 4, dtype=torch.int32, device=device).max()


def _hold_the_card() -> None:
    """In a torch without this private function, the kernels' time is not told from Python's."""
    if hasattr(torch.cuda, "_sleep"):
        torch.cuda._sleep(HOLD_CYCLES)


def _time_on_gpu(work: Callable[[], object], device: torch.device, hold: bool) -> Timing:
    torch.cuda.synchronize(device)
    if hold:
        _hold_the_card()
    _flush_cache(device)
    watch = Stopwatch(device, wait=not hold)
    start = time.perf_counter()
    work()
    host = 1e3 * (time.perf_counter() - start)
    watch.mark()
    waits = not hold or watch.has_started()
    return Timing(watch.laps()[0], host, waits)


def time_call(work: Callable[[], object], device: torch.device) -> Timing:
    """On a GPU the L2 cache starts cold, and the card is held until every launch is queued."""
    if device.type == "cuda":
        timing = _time_on_gpu(work, device, hold=True)
        # Work that waits for the GPU has waited for our hold too, so it is timed again without.
        return _time_on_gpu(work, device, hold=False) if timing.waits else timing
    watch = Stopwatch(device)
    work()
    watch.mark()
    return Timing(watch.laps()[0])


def peak_megabytes(work: Callable[[], object]) -> float:
    """The most that torch's allocators held during `work`, beyond what they held before.

    A profiler sees it, so that the user's own `max_memory_allocated` stays as it was.
    """
    if is_profiling():  # and there can be only one
        work()
        return float("nan")
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or it prints two lines each time
    with torch.autograd.profiler.profile(profile_memory=True, use_kineto=False) as profile:
        work()
    return max(itertools.accumulate([0, *allocations(profile)])) / 1e6

"""How far timings scatter, and whether they can be trusted.

This does without Python's `statistics`. It is imported late into a trainer's process, whose
repository may have a statistics.py of its own.
"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Sequence

MOST_SCATTER = 1.5  # the upper quartile over the lower
MOST_WAITING = 0.15  # the share of the time in which our threads wanted a core and had none


def median(values: Sequence[float]) -> float:
    ordered = sorted(values)
    lower, upper = (len(ordered) - 1) // 2, len(ordered) // 2
    return (ordered[lower] + ordered[upper]) / 2


def quartiles(values: Sequence[float]) -> tuple[float, float]:
    """With fewer than four values, these are the least and the greatest."""
    ordered = sorted(values)
    return ordered[len(ordered) // 4], ordered[-1 - len(ordered) // 4]


def of_speed_ups(ratios: Sequence[float]) -> str:
    """The quartiles, for a table."""
    return "{:.2f}-{:.2f}".format(*quartiles(ratios)) if len(ratios) > 1 else "unknown"


def _nanoseconds_by_thread() -> dict[str, tuple[int, int]]:
    """How long each thread has run, and has waited for a core. Only Linux tells."""
    times = {}
    for path in Path("/proc/self/task").glob("*/schedstat"):
        with contextlib.suppress(OSError):  # The thread has ended.
            running, waiting = path.read_text().split()[:2]
            times[path.parent.name] = int(running), int(waiting)
    return times


class Load:
    """Notices if other work takes our cores, from now on. That can slow a loss steadily."""

    def __init__(self) -> None:
        self._before = _nanoseconds_by_thread()

    def waiting_share(self) -> float:
        running = waiting = 0
        for thread, (has_run, has_waited) in _nanoseconds_by_thread().items():
            had_run, had_waited = self._before.get(thread, (0, 0))
            running += has_run - had_run
            waiting += has_waited - had_waited
        return waiting / max(running + waiting, 1)


def doubt(ratios: Sequence[float], waiting_share: float) -> str:
    """Why a speed-up cannot be trusted, as a sentence; '' if we see no reason."""
    low, high = quartiles(ratios)
    if waiting_share > MOST_WAITING:
        cause = f"the machine was busy, and we waited for a core {waiting_share:.0%} of the time"
    elif high > MOST_SCATTER * low:
        cause = f"the speed-up scatters from {low:.3g}x to {high:.3g}x"
    elif len(ratios) < 2:
        cause = "there is only one measurement"
    else:
        return ""
    return f"Do not trust these timings: {cause}."

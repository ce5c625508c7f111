"""Two functions of Python's `statistics`, for code that runs in a trainer's process.

A trainer's repository may have a statistics.py of its own, which an import of ours would run.
"""

from __future__ import annotations

from typing import Iterable


def mean(values: Iterable[float]) -> float:
    listed = list(values)
    return sum(listed) / len(listed)


def median(values: Iterable[float]) -> float:
    ordered = sorted(values)
    lower, upper = (len(ordered) - 1) // 2, len(ordered) // 2
    return (ordered[lower] + ordered[upper]) / 2

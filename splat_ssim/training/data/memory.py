"""How much main memory this process may use. psutil does not know a container's limit."""

import math
from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")


def _containers_limit_and_use() -> tuple[float, int]:
    try:
        limit = int((CGROUP / "memory.max").read_text())  # It holds "max" if there is no limit.
        words = (CGROUP / "memory.stat").read_text().split()
        return limit, int(words[words.index("anon") + 1])
    except (OSError, ValueError):
        return math.inf, 0


def total_bytes() -> float:
    return min(psutil.virtual_memory().total, _containers_limit_and_use()[0])


def free_bytes() -> float:
    limit, used = _containers_limit_and_use()
    return min(psutil.virtual_memory().available, limit - used)

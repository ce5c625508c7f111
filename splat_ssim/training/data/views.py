"""Training targets: in memory as far as a budget goes, and streamed from disk beyond it."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from tqdm import tqdm

from .capture import Photo
from .pixels import View, load_view, target_lens


def default_budget() -> int:
    """Bytes: 40 % of the machine's or the container's memory, shared among torchrun's ranks."""
    total = 16 << 30
    with contextlib.suppress(AttributeError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return int(0.4 * total) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


class Views:
    def __init__(self, photos: list[Photo], budget: float, progress: bool = False) -> None:
        self._photos = photos
        self._pool = ThreadPoolExecutor(min(8, os.cpu_count() or 1))
        self._lenses = list(self._pool.map(target_lens, photos))
        # At most five bytes a pixel: RGBA and a mask.
        totals = itertools.accumulate(5 * lens.width * lens.height for lens in self._lenses)
        count = sum(total <= budget for total in totals)
        loading = self._pool.map(self._load, range(count))
        self._kept = list(
            tqdm(loading, "loading", count, leave=False, disable=None if progress else True)
        )
        self._coming: dict[int, Future[View]] = {}

    @property
    def streamed(self) -> int:
        return len(self) - len(self._kept)

    def _load(self, index: int) -> View:
        return load_view(self._photos[index], self._lenses[index])

    def prefetch(self, indices: list[int]) -> None:
        """Starts to load these, and forgets any others that were on their way."""
        self._coming = {
            index: self._coming.get(index) or self._pool.submit(self._load, index)
            for index in set(indices)
            if index >= len(self._kept)
        }

    def __len__(self) -> int:
        return len(self._photos)

    def __getitem__(self, index: int) -> View:
        if index < len(self._kept):
            return self._kept[index]
        return self._coming[index].result() if index in self._coming else self._load(index)

    def __iter__(self) -> Iterator[View]:
        return (self[index] for index in range(len(self)))

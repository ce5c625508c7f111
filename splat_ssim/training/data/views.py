"""Training targets: in memory as far as a budget goes, and streamed from disk beyond it."""

import itertools
import logging
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from tqdm import tqdm

from ...support.errors import UserError
from ...support.imagefile import read_header
from . import memory
from .capture import Photo
from .targets import View, load_view, target_lens

NARROW = 0.1  # of the range: SSIM's constants and the learning rates assume all of it
log = logging.getLogger(__name__)


def default_budget() -> int:
    """Bytes: 40 % of the machine's or the container's memory, shared among torchrun's ranks."""
    return int(0.4 * memory.total_bytes()) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


class Views:
    def __init__(self, photos: list[Photo], budget: float, progress: bool = False) -> None:
        self._photos, self.names = photos, [photo.name for photo in photos]
        self._pool = ThreadPoolExecutor(min(8, os.cpu_count() or 1))
        headers = list(self._pool.map(read_header, [photo.path for photo in photos]))
        self._lenses = list(self._pool.map(target_lens, photos, headers))
        sizes = (  # at most RGBA, as floats or as bytes, and a mask
            (17 if header.is_deep else 5) * lens.width * lens.height
            for header, lens in zip(headers, self._lenses, strict=True)
        )
        totals = itertools.accumulate(sizes)
        count = sum(total <= budget for total in totals)
        loading = self._pool.map(self._load, range(count))
        self._kept = list(
            tqdm(loading, "loading", count, leave=False, disable=None if progress else True)
        )
        self._coming: dict[int, Future[View]] = {}

    @property
    def streamed(self) -> int:
        return len(self) - len(self._kept)

    def check_trainable(self) -> None:
        if not any(view.mask is None or view.mask.any() for view in self):
            raise UserError(
                f"the masks hide every pixel of all {len(self)} photos, such as "
                f"{self._photos[0].mask_path}; white counts and black is ignored, "
                "so they may be inverted"
            )
        sample = [self[index].pixels[..., :3] for index in range(0, len(self), len(self) // 8 + 1)]
        if all(pixels.is_floating_point() for pixels in sample):
            low, high = min(p.min().item() for p in sample), max(p.max().item() for p in sample)
            if high - low < NARROW:
                log.warning(
                    "these 16-bit or float photos use only %.1f %% of their range "
                    "(%d to %d of 65535), too little to train on well; "
                    "stretch them all alike to the whole of it",
                    *(100 * (high - low), round(65535 * low), round(65535 * high)),
                )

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

"""Reads a pair of images and scores it."""

import math
import statistics
from collections.abc import Collection
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..functional import dssim
from ..multiscale import ms_ssim
from ..support.errors import UserError
from ..support.imagefile import (
    has_proportions,
    heat_map,
    image_size,
    premultiplied,
    read_image,
    read_mask,
)
from ..support.psnr import PERFECT_PSNR, psnr_of
from .pairs import Pair, say

MS_SSIM_SIDE = 176
Scores = dict[str, float]


def _read(pair: Pair) -> list[Tensor]:
    """Two [H,W,3] images, or [H,W,4] with their colours over black."""
    images = [torch.from_numpy(premultiplied(read_image(path))) for path in pair.paths]
    if len(images) == 2:
        return images
    if images[0].shape[1] % 2:
        raise UserError(f"{pair.first}: its width is odd, so it is not two images side by side")
    return list(images[0].chunk(2, dim=1))


def _background_shown(first: Tensor, second: Tensor) -> str | None:
    """What an opaque image has where the other is transparent."""
    opaque, other = sorted([first, second], key=lambda image: image.shape[2])
    if (opaque.shape[2], other.shape[2]) != (3, 4):
        return None
    behind = opaque[other[..., 3] == 0]
    if not len(behind):
        return None
    return "white" if behind.mean() > 0.5 else "black"


def _over(background: str, image: Tensor) -> Tensor:
    colours = image[..., :3]
    if background == "white" and image.shape[2] == 4:
        return colours + (1 - image[..., 3:])
    return colours


def _kept_by(mask: Path, image: Tensor) -> Tensor:
    height, width = image.shape[:2]
    size = image_size(mask)
    if not has_proportions(size, (width, height)):
        raise UserError(
            f"{mask}: it is {size[0]}x{size[1]}, which is no resized copy of {width}x{height}"
        )
    return torch.from_numpy(read_mask(mask, (width, height)))


def _save_map(errors: np.ndarray, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(heat_map(errors)).save(path)


class Scorer:
    def __init__(self, padding: Literal["same", "valid", "reflect"], background: str) -> None:
        self._padding = padding
        self._background = background
        self._has_hinted = False

    def _hint_at_background(self, pair: Pair, images: list[Tensor]) -> None:
        shown = _background_shown(*images)
        if shown not in (None, self._background) and not self._has_hinted:
            self._has_hinted = True
            say(
                f"warning: {pair.name}: one image is {shown} where the other is transparent, "
                f"which counts as {self._background}; pass --background {shown}"
            )

    def score(self, pair: Pair, mask: Path | None, map_path: Path | None) -> Scores | None:
        """None if the mask leaves nothing to score."""
        images = _read(pair)
        self._hint_at_background(pair, images)
        x, y = (_over(self._background, image) for image in images)
        kept = None if mask is None else _kept_by(mask, x)
        try:
            errors = dssim(
                x, y, channel_axis=-1, padding=self._padding, mask=kept, reduction="none"
            )
        except ValueError as error:
            cause = f"too small for --padding {self._padding}; use same"
            raise UserError(f"{pair.first}: {cause}") from error
        errors = errors.mean(-1)
        if map_path:
            _save_map(errors.numpy(), map_path)

        differences = x - y
        if kept is not None:
            border = (len(kept) - len(errors)) // 2  # that a "valid" map lacks
            errors = errors[kept[border : -border or None, border : -border or None]]
            differences = differences[kept]
        if not errors.numel():
            say(f"warning: not scored: {mask} hides all of {pair.name}")
            return None
        squared = differences.square().mean(dtype=torch.float64).item()
        is_large = min(x.shape[:2]) >= MS_SSIM_SIDE
        return {
            "ssim": 1 - errors.mean(dtype=torch.float64).item(),
            "ms_ssim": ms_ssim(x, y, channel_axis=-1, mask=kept).item() if is_large else math.nan,
            "psnr": psnr_of(squared),
        }


def mean_of(rows: Collection[Scores]) -> Scores:
    """Its PSNR is infinite only if every view is perfect."""
    psnrs = [row["psnr"] for row in rows]
    if any(map(math.isfinite, psnrs)):
        psnrs = [PERFECT_PSNR if psnr == math.inf else psnr for psnr in psnrs]
    return {
        "ssim": statistics.fmean(row["ssim"] for row in rows),
        "ms_ssim": statistics.fmean(row["ms_ssim"] for row in rows),
        "psnr": statistics.fmean(psnrs),
    }

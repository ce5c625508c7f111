"""Scores the held-out views, and shows them."""

import math
import statistics
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._imagefile import heat_map, to_bytes
from ..functional import dssim
from .data.pixels import View
from .gaussians import Gaussians


class Evaluation(NamedTuple):
    psnr: float
    ssim: float
    side_by_side: np.ndarray  # the first view's render and target, RGB bytes
    error_map: np.ndarray  # and its D-SSIM


def _save(pixels: np.ndarray, folder: Path, name: str, taken: set[str]) -> None:
    """Under the photo's name, with its folders folded in, so that it cannot leave `folder`."""
    stem = "_".join(part for part in PurePosixPath(name).with_suffix("").parts if part not in "/..")
    stem = stem.replace(":", "_")
    while stem.casefold() in taken:
        stem += "_"
    taken.add(stem.casefold())
    folder.mkdir(exist_ok=True)
    Image.fromarray(pixels).save(folder / f"{stem}.png")


@torch.no_grad()
def evaluate(
    gaussians: Gaussians, views: Iterable[View], background: Tensor | None, folder: Path | None
) -> Evaluation:
    """Means over the views, of the pixels that their masks keep. Renders go to `folder`."""
    psnrs, ssims, taken = [], [], set[str]()
    pictures: list[np.ndarray] = []
    for view in views:
        view = view.to(gaussians.params["means"].device)
        image, target = gaussians.render(view, background)[0].clamp(0, 1), view.target(background)
        target = target / 255 if target.dtype == torch.uint8 else target
        errors = dssim(image, target, channel_axis=-1, mask=view.mask, reduction="none").mean(-1)
        kept = torch.ones_like(errors, dtype=torch.bool) if view.mask is None else view.mask
        if kept.any():
            psnrs.append(
                -10 * math.log10(max((image - target)[kept].square().mean().item(), 1e-10))
            )
            ssims.append(1 - errors[kept].mean().item())
        if not pictures:
            both = torch.cat([image[0], target[0]], dim=1)
            pictures = [to_bytes(both.cpu().numpy()), heat_map(errors[0].cpu().numpy())]
        if folder is not None:
            _save(to_bytes(image[0].cpu().numpy()), folder, view.name, taken)
    return Evaluation(
        statistics.fmean(psnrs or [math.nan]), statistics.fmean(ssims or [math.nan]), *pictures
    )

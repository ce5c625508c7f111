"""Finds a trainer's own SSIM, proves that it equals ours, and only then swaps it.

Nothing here imports torch before the script has: scripts set CUDA_VISIBLE_DEVICES first.
"""

from __future__ import annotations

import os
import sys

from . import finder, script
from .report import report


def install(*, compare: bool = False, logdir: str | os.PathLike[str] | None = None) -> None:
    """Does for this process what `splat-ssim run` does. Call it before the trainer's imports.

    From then on, each SSIM of the trainer's that is proven equal to ours runs on our kernel, and
    so does an L1 of the same pixels. Each decision is a line on standard error.

    Args:
        compare: give 1 iteration in 20 back to the trainer's own loss, and log the speed-up.
        logdir: where TensorBoard's events go. Default: a new folder under results/.

    Example:
        >>> splat_ssim.install()
        >>> from fused_ssim import fused_ssim  # ours, unless that package is installed
        >>> image = torch.rand(1, 3, 32, 48)
        >>> fused_ssim(image, image)
        tensor(1.)
    """
    if start(compare, logdir):
        script.watch_frame(sys._getframe(1))


def start(compare: bool, logdir: str | os.PathLike[str] | None) -> bool:
    """False if the swap was on already."""
    if compare:
        report.compare = True
        report.logdir = os.path.abspath(logdir) if logdir else None
    if any(isinstance(each, finder.Finder) for each in sys.meta_path):
        return False
    sys.meta_path.insert(0, finder.Finder())
    finder.adopt_loaded_modules()
    report.begin()
    return True

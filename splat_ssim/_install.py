"""`splat_ssim.install`, which loads the swap only when it is called."""

from __future__ import annotations

import importlib
import os


def install(
    *, compare: bool = False, logdir: str | os.PathLike[str] | None = None, stand_in: bool = True
) -> None:
    """Does for this process what `splat-ssim run` does. Call it before the trainer's imports.

    From then on, each SSIM of the trainer's that is proven equal to ours runs on our kernel, and
    so does an L1 of the same pixels. Each decision is a line on standard error.

    Args:
        compare: give 1 iteration in 20 back to the trainer's own loss, and log the speed-up.
        logdir: where TensorBoard's events go. Default: a new folder under results/.
        stand_in: whether ours takes the place of a `fused_ssim` that is missing or cannot run.
            That changes the loss of a trainer which would otherwise fall back to another one.

    Example:
        >>> splat_ssim.install()
        >>> from fused_ssim import fused_ssim  # ours, unless that package is installed
        >>> image = torch.rand(1, 3, 32, 48)
        >>> fused_ssim(image, image)
        tensor(1.)
    """
    importlib.import_module(".swap", __package__).start(compare, logdir, stand_in)

"""`splat_ssim.install`, which loads the swap only when it is called."""

from __future__ import annotations

import importlib
import os


def install(*, compare: bool = False, logdir: str | os.PathLike[str] | None = None) -> None:
    """Does for this process what `splat-ssim run` does. Call it before the trainer's imports.

    From then on, SSIM runs on our kernel wherever that gives the same. Each decision is printed on
    standard error. If your script defines an SSIM itself, call this after that definition too.

    Args:
        compare: True runs 1 iteration in 20 with the trainer's own SSIM, and logs the speed-up.
        logdir: the folder for TensorBoard's events. The default is a new one under results/.

    Example:
        >>> splat_ssim.install()
        >>> from pytorch_msssim import ssim  # This now runs on our kernel.
        >>> image = torch.rand(1, 3, 32, 48)
        >>> ssim(image, image, data_range=1.0)
        tensor(1.)
    """
    importlib.import_module(".swap.startup", __package__).start(compare, logdir)

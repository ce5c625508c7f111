"""The loss of 3D Gaussian splatting, λ·(1 − SSIM) + (1 − λ)·L1, as one fused kernel.

Start with `photometric_loss`, or with `install` to leave a trainer's own code as it is.
docs/api.md lists all that is public.

Example:
    >>> render, target = torch.rand(3, 32, 48, requires_grad=True), torch.rand(3, 32, 48)
    >>> splat_ssim.photometric_loss(render, target).backward()
"""

import importlib
import sys
from typing import TYPE_CHECKING

from ._install import install

__version__ = "0.3.0"

__all__ = [
    "MSSSIM",
    "SSIM",
    "PhotometricLoss",
    "Window",
    "dssim",
    "fused_ssim",
    "install",
    "l1_and_ssim",
    "ms_ssim",
    "photometric_loss",
    "photometric_terms",
    "ssim",
    "ssim_components",
    "ssim_db",
]

# `install()` and `splat-ssim run` come before a script's own import of torch, and must not
# import it for the script. So until torch is there, each name is imported at its first use.
if TYPE_CHECKING or "torch" in sys.modules:
    from .functional import (
        dssim,
        fused_ssim,
        l1_and_ssim,
        photometric_loss,
        photometric_terms,
        ssim,
        ssim_components,
        ssim_db,
    )
    from .modules import MSSSIM, SSIM, PhotometricLoss
    from .multiscale import ms_ssim
    from .window import Window
else:

    def __getattr__(name: str) -> object:
        homes = ("window", "multiscale", "functional", "modules")
        if name in homes:
            return importlib.import_module(f".{name}", __name__)
        if name in __all__:
            for home in homes:
                module = importlib.import_module(f".{home}", __name__)
                if hasattr(module, name):
                    globals()[name] = getattr(module, name)
                    return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

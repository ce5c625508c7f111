"""Fused D-SSIM + L1 loss for 3D Gaussian splatting. docs/api.md lists all that is public."""

from .functional import (
    dssim,
    fused_ssim,
    photometric_loss,
    photometric_terms,
    ssim,
    ssim_components,
    ssim_db,
)
from .modules import MSSSIM, SSIM, PhotometricLoss
from .multiscale import ms_ssim
from .window import Window

__version__ = "0.1.0"

__all__ = [
    "MSSSIM",
    "SSIM",
    "PhotometricLoss",
    "Window",
    "dssim",
    "fused_ssim",
    "ms_ssim",
    "photometric_loss",
    "photometric_terms",
    "ssim",
    "ssim_components",
    "ssim_db",
]

"""The names by which we know a trainer's SSIM and its L1."""

from __future__ import annotations

import re

FUSED = ("fused_ssim", "fussim", "fused_ssim_cuda")  # We can stand in for these modules.
# Not `preprocessImage`, `preprocessimage` or `dissimilarity`.
_SSIM = re.compile("(ssim|Ssim|SSim|SSIM)(?!age|ilar)")
_L1 = re.compile("(^|_)l1(_|loss|$)")


def is_fused(module: str) -> bool:
    return module.partition(".")[0] in FUSED


def has_ssim_in(name: str) -> bool:
    return _SSIM.search(name) is not None


def has_l1_in(name: str) -> bool:
    return _L1.search(name.lower()) is not None

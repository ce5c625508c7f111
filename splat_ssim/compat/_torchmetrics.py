"""In place of the function that torchmetrics' SSIM calls, for `splat-ssim run`."""

from __future__ import annotations

import re
import sys
from typing import Any

from torch import Tensor

from ..functional import ssim
from ..window import Window


def _ssim_update(
    preds: Tensor,
    target: Tensor,
    gaussian_kernel: bool = True,
    sigma: float = 1.5,
    kernel_size: int = 11,
    data_range: float | None = None,
    k1: float = 0.01,
    k2: float = 0.03,
) -> Tensor:
    """Each image's SSIM. It raises ValueError for what the kernels do not have."""
    if not all(isinstance(each, (int, float)) for each in (sigma, kernel_size, data_range)):
        raise ValueError("its data_range, its sigma or its kernel_size is not one number")
    size = 2 * int(3.5 * sigma + 0.5) + 1 if gaussian_kernel else kernel_size
    version = [int(each) for each in re.findall(r"\d+", sys.modules["torchmetrics"].__version__)]
    options: Any = {
        "padding": "reflect" if version >= [1, 4, 2] else "valid",
        "data_range": data_range,
        "window": Window(size, sigma, uniform=not gaussian_kernel, k1=k1, k2=k2),
    }
    return ssim(preds, target, reduction="image", channel_axis=-3, backend="fused", **options)

"""What a stored pixel stands for, where our kernels are not the ones that read it."""

from __future__ import annotations

import torch
from torch import Tensor


def white_at_one(image: Tensor) -> Tensor:
    """Bytes become floats from 0 to 1. Any other image is returned as it is."""
    return image / 255 if image.dtype == torch.uint8 else image

"""The small pairs of images on which a trainer's SSIM is held against ours."""

from __future__ import annotations

from typing import Sequence

import torch
from torch import Tensor

SIDE = 36


def probe_pairs(leading: Sequence[int]) -> list[tuple[Tensor, Tensor]]:
    """float32 images on the CPU, of shape [*leading, SIDE, SIDE + 5]. No two borders are alike."""
    generator = torch.Generator().manual_seed(0)
    shape = (2, *leading, SIDE, SIDE + 5)
    a, b = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    third = SIDE // 3
    x, y = 0.4 * a, 0.3 * a + 0.1 * b
    x[..., :third, :], y[..., :third, :] = 0.02 * a[..., :third, :], 0.01  # where C1 and C2 count
    x[..., -third:, :third], y[..., -third:, :third] = 0.3, 0.25  # flat
    x[..., -third:, -third:] = y[..., -third:, -third:] = 0  # a shared black background
    opposed = a, 1 - a + 0.2 * b
    out_of_range = 6 * a - 2, 4 * a + 3 * b - 3
    huge = 300 * a, 200 * a + 200 * b
    return [(x, y), opposed, out_of_range, huge]

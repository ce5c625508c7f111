"""SSIM by plain convolutions, for what the originals accept and our backends do not."""

from __future__ import annotations

from typing import Sequence

import torch.nn.functional as F
from torch import Tensor


def plane_means(
    x: Tensor, y: Tensor, data_range: float | Tensor, taps: Tensor, K: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Each plane's SSIM and contrast-structure, over the windows that lie wholly inside."""
    convolve = F.conv2d if x.ndim == 4 else F.conv3d
    size, channels = taps.shape[-1], x.shape[1]
    taps = taps.to(x).reshape(-1, 1, *[1] * (x.ndim - 3), size)
    taps = taps.expand(channels, *taps.shape[1:])
    means = [x, y, x * x + y * y, x * y]
    for axis in range(2, x.ndim):
        if x.shape[axis] >= size:
            means = [convolve(each, taps.transpose(axis, -1), groups=channels) for each in means]
    mx, my, squares, product = means
    c1, c2 = (K[0] * data_range) ** 2, (K[1] * data_range) ** 2
    structure = (2 * (product - mx * my) + c2) / (squares - mx * mx - my * my + c2)
    luminance = (2 * mx * my + c1) / (mx * mx + my * my + c1)
    return (luminance * structure).flatten(2).mean(2), structure.flatten(2).mean(2)

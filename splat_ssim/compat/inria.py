"""In place of `utils.loss_utils` in Inria's gaussian-splatting."""

from __future__ import annotations

from operator import index

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import functional
from .._images import check_pair, white_at_one
from ..window import Window, gaussian
from ._convolutions import plane_means

__all__ = ["l1_loss", "ssim"]


def _with_one_batch(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """A single image is compared with each of the other's batch."""
    if not (isinstance(x, Tensor) and isinstance(y, Tensor)) or x.shape == y.shape:
        return x, y
    has_single_image = min(x.shape[:-3].numel(), y.shape[:-3].numel()) == 1
    if has_single_image and x.shape[-3:] == y.shape[-3:]:
        x, y = torch.broadcast_tensors(x, y)
    return x, y


def _with_even_window(x: Tensor, y: Tensor, size: int) -> Tensor:
    """Each image's SSIM. Such a window has no centre, and its map has a row and a column more."""
    check_pair(x, y)
    taps = torch.tensor(gaussian(size, 1.5), dtype=torch.float64)
    batches = [white_at_one(image).reshape(-1, *image.shape[-3:]) for image in (x, y)]
    x, y = (F.pad(batch, [size // 2] * 4) for batch in batches)
    scores, _ = plane_means(x, y, 1.0, taps, K=(0.01, 0.03))
    return scores.mean(1)


def l1_loss(network_output: Tensor, gt: Tensor) -> Tensor:
    """The mean absolute difference.

    Args:
        network_output, gt: images of one shape. A uint8 one stands for its values over 255.

    Example:
        >>> from splat_ssim.compat.inria import l1_loss
        >>> l1_loss(torch.ones(3, 4, 5), torch.zeros(3, 4, 5))
        tensor(1.)
    """
    return (white_at_one(network_output) - white_at_one(gt)).abs().mean()


def ssim(img1: Tensor, img2: Tensor, window_size: int = 11, size_average: bool = True) -> Tensor:
    """SSIM with zeros outside the image.

    Args:
        img1, img2: [C,H,W] or [B,C,H,W] images. One image is compared with each of a batch.
        window_size: the side of the Gaussian window. An even one runs on plain convolutions.
        size_average: True for the mean, and False for one value an image.

    Example:
        >>> from splat_ssim.compat.inria import ssim
        >>> image = torch.rand(1, 3, 32, 48)
        >>> ssim(image, image, size_average=False)
        tensor([1.])
    """
    img1, img2 = _with_one_batch(img1, img2)
    window_size = index(window_size)
    if window_size > 0 and window_size % 2 == 0:
        scores = _with_even_window(img1, img2, window_size)
        return scores.mean() if size_average else scores
    return functional.ssim(
        img1,
        img2,
        channel_axis=-3,
        window=Window(window_size),
        reduction="mean" if size_average else "image",
    )

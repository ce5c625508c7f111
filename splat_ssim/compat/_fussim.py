"""In place of the package `fussim`, for `splat-ssim run`."""

from __future__ import annotations

from typing import Any, Sequence

from torch import Tensor

from .. import functional
from ..window import Window
from . import pytorch_msssim

__all__ = ["SSIM", "fused_ssim", "ssim"]


def fused_ssim(
    img1: Tensor, img2: Tensor, padding: Any = "same", train: bool = True, window_size: int = 11
) -> Tensor:
    return functional.ssim(img1, img2, padding=padding, window=Window(window_size))


def ssim(
    X: Tensor,
    Y: Tensor,
    data_range: float = 255,
    size_average: bool = True,
    win_size: int = 11,
    win_sigma: float = 1.5,
    win: Tensor | None = None,
    K: Sequence[float] = (0.01, 0.03),
    nonnegative_ssim: bool = False,
) -> Tensor:
    """This is pytorch-msssim's, but for the last argument."""
    if nonnegative_ssim:
        raise NotImplementedError("fussim's nonnegative_ssim clamps each pixel; install fussim")
    return pytorch_msssim.ssim(X, Y, data_range, size_average, win_size, win_sigma, win, K)


class SSIM(pytorch_msssim.SSIM):
    """The stand-in replaces `score` with its own `ssim`, which counts the calls."""

    score = staticmethod(ssim)

    def forward(self, X: Tensor, Y: Tensor) -> Tensor:
        window = self.win_size, self.win_sigma, self._win
        settings = (self.data_range, self.size_average, *window, self.K, self.nonnegative_ssim)
        return self.score(X, Y, *settings)

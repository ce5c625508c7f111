"""The functions as modules. Options are fixed at construction; a mask may come with each call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor, nn

from ._options import Options, check_names
from .functional import photometric_loss, ssim
from .multiscale import WEIGHTS, ms_ssim

if TYPE_CHECKING:
    from typing_extensions import Unpack


class _WithOptions(nn.Module):
    mask: Tensor | None

    def __init__(self, **options: Unpack[Options]) -> None:
        super().__init__()
        check_names(options)
        self.register_buffer("mask", options.pop("mask", None), persistent=False)  # follows .to()
        self._options = options

    def _with_mask(self, mask: Tensor | None) -> Options:
        return {**self._options, "mask": self.mask if mask is None else mask}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options.items())


class PhotometricLoss(_WithOptions):
    """λ·(1 − SSIM) + (1 − λ)·L1; see `photometric_loss`."""

    def __init__(self, lambda_dssim: float = 0.2, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.lambda_dssim = lambda_dssim

    def forward(self, render: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
        return photometric_loss(render, target, self.lambda_dssim, **self._with_mask(mask))


class SSIM(_WithOptions):
    """Structural similarity; see `ssim`."""

    def forward(self, a: Tensor, b: Tensor, mask: Tensor | None = None) -> Tensor:
        return ssim(a, b, **self._with_mask(mask))


class MSSSIM(_WithOptions):
    """Multi-scale structural similarity; see `ms_ssim`."""

    def __init__(self, *, weights: Sequence[float] = WEIGHTS, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.weights = weights

    def forward(self, a: Tensor, b: Tensor, mask: Tensor | None = None) -> Tensor:
        return ms_ssim(a, b, weights=self.weights, **self._with_mask(mask))

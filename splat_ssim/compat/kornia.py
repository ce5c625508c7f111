"""In place of `kornia.metrics.ssim` and `kornia.metrics.SSIM`."""

import torch
from torch import Tensor, nn

from ..backends import evaluate
from ..backends.problem import MAP
from ..window import Window
from ._calls import check_call, check_padding, similarity_call

__all__ = ["SSIM", "ssim"]


def ssim(
    img1: Tensor,
    img2: Tensor,
    window_size: int,
    max_val: float = 1.0,
    eps: float = 1e-12,
    padding: str = "same",
) -> Tensor:
    """The SSIM map of [B,C,H,W] images. "same" reflects, and integers count as they are."""
    padding = str(padding).lower()
    check_padding(padding)
    x, y = (
        image.float() if isinstance(image, Tensor) and not image.is_floating_point() else image
        for image in (img1, img2)
    )
    window, border = Window(window_size), "reflect" if padding == "same" else "valid"
    call = similarity_call(
        x, y, border, MAP, window._constants(max_val), window._taps(), max_val, eps
    )
    return evaluate(check_call(call, 2)).value.to(torch.promote_types(x.dtype, y.dtype))


class SSIM(nn.Module):
    def __init__(
        self, window_size: int, max_val: float = 1.0, eps: float = 1e-12, padding: str = "same"
    ) -> None:
        super().__init__()
        self.window_size, self.max_val, self.eps, self.padding = window_size, max_val, eps, padding

    def forward(self, img1: Tensor, img2: Tensor) -> Tensor:
        return ssim(img1, img2, self.window_size, self.max_val, self.eps, self.padding)

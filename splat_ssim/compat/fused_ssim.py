"""In place of the package `fused_ssim`. Unlike it, both images get their gradient."""

from __future__ import annotations

from torch import Tensor

from .._torch_versions import entry_point
from ..backends.request import SAME, VALID, Request
from ..functional import fused_ssim, l1_and_ssim, photometric_loss
from ._ssim_map import is_same, ssim_map

__all__ = [
    "FusedSSIMMap",
    "allowed_padding",
    "fused_l1_ssim",
    "fused_l1_ssim_loss",
    "fused_ssim",
    "fused_ssim3d",
]

allowed_padding = ["same", "valid"]


class FusedSSIMMap:
    """The SSIM map, through `apply`, as with an autograd Function. That takes these arguments.

    Args:
        C1, C2: SSIM's two constants.
        img1, img2: [B,C,H,W] images; or with spatial_dims=3, [B,C,D,H,W] volumes.
        padding, train: as for `fused_ssim`.

    Example:
        >>> from splat_ssim.compat.fused_ssim import FusedSSIMMap
        >>> a, b = torch.rand(2, 1, 3, 32, 48)
        >>> FusedSSIMMap.apply(0.01**2, 0.03**2, a, b, "valid").shape
        torch.Size([1, 3, 22, 38])
    """

    @staticmethod
    @entry_point
    def apply(
        C1: float,
        C2: float,
        img1: Tensor,
        img2: Tensor,
        padding: str = "same",
        train: bool = True,
        spatial_dims: int = 2,
    ) -> Tensor:
        border = SAME if is_same(padding) else VALID
        if spatial_dims not in (2, 3):
            raise ValueError(f"expected spatial_dims 2 or 3, got {spatial_dims!r}")
        request = Request(padding=border, c1=float(C1), c2=float(C2), expect_backward=bool(train))
        return ssim_map(request, img1, img2, spatial_dims)


def fused_ssim3d(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of volumes, on the torch backend.

    Args:
        img1, img2: [B,C,D,H,W] volumes.
        padding, train: as for `fused_ssim`.

    Example:
        >>> from splat_ssim.compat.fused_ssim import fused_ssim3d
        >>> volume = torch.rand(1, 1, 12, 12, 12)
        >>> fused_ssim3d(volume, volume)
        tensor(1.)
    """
    return FusedSSIMMap.apply(0.01**2, 0.03**2, img1, img2, padding, train, 3).mean()


def fused_l1_ssim(img1: Tensor, img2: Tensor, padding: str = "valid") -> tuple[Tensor, Tensor]:
    """Mean L1 and mean SSIM of one pass, as in fastforks' fork of the package.

    Args:
        img1, img2: [B,C,H,W] images.
        padding: "valid" or "same". L1 covers every pixel either way.

    Example:
        >>> from splat_ssim.compat.fused_ssim import fused_l1_ssim
        >>> image = torch.rand(1, 3, 32, 48)
        >>> fused_l1_ssim(image, image)
        (tensor(0.), tensor(1.))
    """
    return l1_and_ssim(img1, img2, padding="same" if is_same(padding) else "valid")


def fused_l1_ssim_loss(
    img1: Tensor, img2: Tensor, ssim_weight: float = 0.2, padding: str = "same", train: bool = True
) -> Tensor:
    """The whole loss, as in the fork of the package that LiteGS uses.

    Args:
        img1, img2: [B,C,H,W] images.
        ssim_weight: the weight of 1 − SSIM; L1 has the rest.
        padding: "same", or "valid", which leaves the image's margin out of L1 too.
        train: this has no effect. Only an image that wants a gradient has one prepared.

    Example:
        >>> from splat_ssim.compat.fused_ssim import fused_l1_ssim_loss
        >>> image = torch.rand(1, 3, 32, 48)
        >>> fused_l1_ssim_loss(image, image)
        tensor(0.)
    """
    if is_same(padding):
        return photometric_loss(img1, img2, ssim_weight)
    return photometric_loss(img1, img2, ssim_weight, padding="valid", reduction="none").mean()

"""In place of the package `fused_ssim`. Unlike it, both images get their gradient."""

from torch import Tensor

from ..backends import evaluate
from ..backends.problem import MAP
from ..functional import fused_ssim
from ._calls import check_call, check_padding, similarity_call

__all__ = ["FusedSSIMMap", "allowed_padding", "fused_ssim", "fused_ssim3d"]

allowed_padding = ["same", "valid"]


class FusedSSIMMap:
    @staticmethod
    def apply(
        C1: float,
        C2: float,
        img1: Tensor,
        img2: Tensor,
        padding: str = "same",
        train: bool = True,
        spatial_dims: int = 2,
    ) -> Tensor:
        """The SSIM map of [B,C,H,W] images, or with spatial_dims=3 of [B,C,D,H,W] volumes."""
        check_padding(padding)
        if spatial_dims not in (2, 3):
            raise ValueError(f"expected spatial_dims 2 or 3, got {spatial_dims!r}")
        call = check_call(similarity_call(img1, img2, padding, MAP, (C1, C2)), spatial_dims)
        return evaluate(call._replace(expect_backward=train)).value


def fused_ssim3d(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of [B,C,D,H,W] volumes, on the torch backend."""
    return FusedSSIMMap.apply(0.01**2, 0.03**2, img1, img2, padding, train, 3).mean()

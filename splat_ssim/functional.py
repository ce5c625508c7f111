"""The single-scale functions. Their keyword options are explained in docs/api.md."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor

from ._evaluate import evaluate
from ._options import Options, parse
from ._torch_versions import entry_point
from .backends import reference

if TYPE_CHECKING:
    from typing_extensions import Unpack


@entry_point
def photometric_terms(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor = 0.2, **options: Unpack[Options]
) -> tuple[Tensor, Tensor, Tensor]:
    """`photometric_loss`, with the L1 and the SSIM of the same pass, detached, for logging."""
    terms: Any = evaluate(render, target, options, lambda_dssim, with_terms=True)
    return terms


@entry_point
def photometric_loss(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor = 0.2, **options: Unpack[Options]
) -> Tensor:
    """The loss of 3D Gaussian splatting, λ·(1 − SSIM) + (1 − λ)·L1, in one fused pass.

    >>> loss = photometric_loss(render, target, channel_axis=-1)  # [B,H,W,3], as gsplat renders
    """
    return evaluate(render, target, options, lambda_dssim).value


@entry_point
def ssim(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """Structural similarity: 1 for identical images, and never below −1."""
    return evaluate(a, b, options).value


@entry_point
def dssim(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """1 − SSIM, not halved. It keeps its digits near 0, where `1 - ssim(a, b)` loses them."""
    return evaluate(a, b, options, 1.0).value


def ssim_db(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """SSIM in decibels, −10·log10(1 − SSIM); infinite for identical images."""
    return -10 * dssim(a, b, **options).log10()


@entry_point
def ssim_components(
    a: Tensor, b: Tensor, **options: Unpack[Options]
) -> tuple[Tensor, Tensor, Tensor]:
    """The luminance, contrast and structure maps, whose product is the SSIM map. Torch backend."""
    if options.get("backend") == "fused" or options.get("reduction", "none") != "none":
        raise ValueError(
            "ssim_components returns maps from the torch backend; leave out backend and reduction"
        )
    return reference.components(*parse(a, b, {**options, "reduction": "none"}))


@entry_point
def fused_ssim(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of [B,C,H,W] images, with fused-ssim's signature.

    `train=False` saves nothing for a backward pass. One that comes anyway is slower, but right.
    """
    return evaluate(img1, img2, {"padding": padding}, expect_backward=bool(train)).value

"""The single-scale functions. Their keyword options are explained in docs/api.md."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from ._options import DISSIMILARITY, SIMILARITY, Goal, Options, Request, parse
from .backends import evaluate, reference
from .backends.problem import MAP, Terms

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _answer(request: Request) -> Terms:
    call, weights = request.call, request.channel_weights
    if weights is not None:
        planes = zip(call.x.split(1, dim=1), call.y.split(1, dim=1), strict=True)
        parts = [evaluate(call._replace(x=x, y=y)) for x, y in planes]
        totals = [weights[0] * term for term in parts[0]]
        for weight, part in zip(weights[1:], parts[1:], strict=True):
            totals = [total + weight * term for total, term in zip(totals, part, strict=True)]
        return Terms(*totals)
    terms = evaluate(call)
    if call.spec.reduction == MAP:
        return terms._replace(value=request.restore(terms.value))
    return terms


def photometric_terms(
    render: Tensor, target: Tensor, lambda_dssim: float = 0.2, **options: Unpack[Options]
) -> tuple[Tensor, Tensor, Tensor]:
    """`photometric_loss`, with the L1 and the SSIM of the same pass, detached, for logging."""
    if isinstance(lambda_dssim, Tensor) or not 0 <= lambda_dssim <= 1:
        raise ValueError(f"expected lambda_dssim to be a number in [0, 1], got {lambda_dssim!r}")
    weight = float(lambda_dssim)
    if options.get("reduction") != "none":
        return _answer(parse(render, target, options, Goal(0.0, weight, 1 - weight)))
    request = parse(render, target, options, DISSIMILARITY)
    call = request.call
    x, y = reference.to_float(call.x, call.y, call.mask, call.spec.data_range)
    l1 = request.restore(reference.crop((x - y).abs(), call.margin))
    dissimilarity = _answer(request).value
    return weight * dissimilarity + (1 - weight) * l1, l1.detach(), 1 - dissimilarity.detach()


def photometric_loss(
    render: Tensor, target: Tensor, lambda_dssim: float = 0.2, **options: Unpack[Options]
) -> Tensor:
    """The loss of 3D Gaussian splatting, λ·(1 − SSIM) + (1 − λ)·L1, in one fused pass.

    >>> loss = photometric_loss(render, target, channel_axis=-1)  # [B,H,W,3], as gsplat renders
    """
    return photometric_terms(render, target, lambda_dssim, **options)[0]


def ssim(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """Structural similarity: 1 for identical images, and never below −1."""
    return _answer(parse(a, b, options, SIMILARITY)).value


def dssim(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """1 − SSIM, not halved. It keeps its digits near 0, where `1 - ssim(a, b)` loses them."""
    return _answer(parse(a, b, options, DISSIMILARITY)).value


def ssim_db(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """SSIM in decibels, −10·log10(1 − SSIM); infinite for identical images."""
    return -10 * dssim(a, b, **options).log10()


def ssim_components(
    a: Tensor, b: Tensor, **options: Unpack[Options]
) -> tuple[Tensor, Tensor, Tensor]:
    """The luminance, contrast and structure maps, whose product is the SSIM map. Torch backend."""
    if options.get("backend") == "fused" or options.get("reduction", "none") != "none":
        raise ValueError(
            "ssim_components returns maps from the torch backend; leave out backend and reduction"
        )
    request = parse(a, b, {**options, "reduction": "none"}, SIMILARITY)
    call = request.call
    maps = reference.components(call.x, call.y, call.mask, call.spec, call.taps)
    luminance, contrast, structure = (
        request.restore(reference.signed_power(part, exponent))
        for part, exponent in zip(maps, call.exponents or (1, 1, 1), strict=True)
    )
    return luminance, contrast, structure


def fused_ssim(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM of [B,C,H,W] images, with fused-ssim's signature.

    `train=False` saves nothing for a backward pass. One that comes anyway is slower, but right.
    """
    call = parse(img1, img2, {"padding": padding}, SIMILARITY).call
    return evaluate(call._replace(expect_backward=train)).value

"""The single-scale functions.

All take two images of one shape, [B,C,H,W] or [C,H,W] unless `channel_axis=-1` says that the
channels come last. The keyword options that they share are listed in `photometric_loss`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

from torch import Tensor

from ._images import prepared_images
from ._options import Options, check_lambda, checked_request, request_for, showing_options
from ._torch_versions import entry_point, is_in_dynamo
from .backends import composite, reference
from .backends.request import Request, Terms

if TYPE_CHECKING:
    from typing_extensions import Unpack


class LossTerms(NamedTuple):
    """What `photometric_terms` returns."""

    loss: Tensor
    l1: Tensor
    ssim: Tensor


def terms_of(request: Request, x: Tensor, y: Tensor, options: Options) -> Terms:
    """Computes a checked request. Of the options, this reads only the mask."""
    x, y, mask = prepared_images(request, x, y, options.get("mask"))
    return composite.split_and_compute(request, x, y, mask)


@showing_options()
@entry_point
def photometric_loss(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor = 0.2, **options: Unpack[Options]
) -> Tensor:
    """The loss of 3D Gaussian splatting, λ·(1 − SSIM) + (1 − λ)·L1, in one fused pass.

    Args:
        render: a floating-point image of shape [B,C,H,W], [C,H,W] or [H,W].
        target: an image of the same shape. It may be uint8, and 255 is then white.
        lambda_dssim: λ, from 0 to 1. For a schedule it may be a tensor with one element.

    Keyword Args:
        padding: the border rule, which is "same" (zeros outside), "valid" or "reflect".
        channel_axis: -3 for [B,C,H,W], which is the default, or -1 for [B,H,W,C] as gsplat
            renders. It may also be counted from the front.
        data_range: the value of white in a floating-point image. A uint8 image is scaled to it.
        mask: the pixels that count, as bools or weights of shape [H,W] or [B,H,W].
        reduction: "mean" for a scalar, "image" for [B], or "none" for the map.
        backend: "auto" uses a kernel if one fits, and "fused" raises an error if none does.
            "torch" uses plain torch operators.
        window: a `Window`, for another size, sigma or constants.
        channel_weights: a weight for each channel, in place of their plain mean.
        exponents: the powers of SSIM's luminance, contrast and structure.
        clamp: True clamps `render` to [0, `data_range`] first. Pixels outside get no gradient.
        kernel: "auto", "one-pass" or "saved-maps", to choose between the GPU kernels.

    Example:
        >>> render = torch.rand(1, 3, 32, 48, requires_grad=True)
        >>> target = torch.rand(1, 3, 32, 48)
        >>> splat_ssim.photometric_loss(render, target).backward()
        >>> render.grad.shape
        torch.Size([1, 3, 32, 48])
    """
    if isinstance(lambda_dssim, Tensor) or is_in_dynamo():
        return _weighed_by_torch(render, target, lambda_dssim, options).loss
    request = request_for(render, target, options, _checked_lambda(lambda_dssim))
    return terms_of(request, render, target, options).value


@showing_options()
@entry_point
def photometric_terms(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor = 0.2, **options: Unpack[Options]
) -> LossTerms:
    """`photometric_loss`, with the L1 and the SSIM of the same pass for logging.

    Args:
        render, target, lambda_dssim, options: as for `photometric_loss`.

    Returns:
        A named tuple of `loss`, `l1` and `ssim`, all of one shape. Only the loss has a gradient.

    Example:
        >>> render, target = torch.rand(3, 32, 48, requires_grad=True), torch.rand(3, 32, 48)
        >>> loss, l1, score = splat_ssim.photometric_terms(render, target)
        >>> loss.requires_grad, l1.requires_grad, score.requires_grad
        (True, False, False)
    """
    if isinstance(lambda_dssim, Tensor) or is_in_dynamo():
        return _weighed_by_torch(render, target, lambda_dssim, options)
    request = request_for(render, target, options, _checked_lambda(lambda_dssim), with_terms=True)
    loss, l1, score = terms_of(request, render, target, options)
    assert l1 is not None and score is not None
    return LossTerms(loss, l1, score)


def _checked_lambda(lambda_dssim: float) -> float:
    if lambda_dssim is None:  # `request_for` would take that for SSIM itself.
        raise TypeError("expected lambda_dssim to be a number in [0, 1], got None")
    return lambda_dssim


def _weighed_by_torch(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor, options: Options
) -> LossTerms:
    """Keeps λ out of the kernel's parameters.

    To read a tensor would wait for a GPU, and torch.compile would compile anew for each number.
    """
    request = request_for(render, target, options, 1.0, two_terms=True)
    dssim, l1, score = terms_of(request, render, target, options)
    assert l1 is not None and score is not None
    if not isinstance(lambda_dssim, Tensor):
        check_lambda(_checked_lambda(lambda_dssim))
    elif lambda_dssim.numel() == 1:
        lambda_dssim = lambda_dssim.reshape(()).to(l1.dtype)
    else:
        raise ValueError(f"expected one lambda_dssim, got shape {list(lambda_dssim.shape)}")
    return LossTerms(lambda_dssim * dssim + (1 - lambda_dssim) * l1, l1.detach(), score)


@showing_options()
@entry_point
def l1_and_ssim(
    render: Tensor, target: Tensor, **options: Unpack[Options]
) -> tuple[Tensor, Tensor]:
    """L1 and SSIM from one fused pass, both with a gradient, to be weighed in any way afterwards.

    Args:
        render, target, options: as for `photometric_loss`.

    Returns:
        The mean absolute difference, and SSIM. They are scalars unless `reduction` says otherwise.

    Example:
        >>> render, target = torch.rand(3, 32, 48, requires_grad=True), torch.rand(3, 32, 48)
        >>> l1, score = splat_ssim.l1_and_ssim(render, target)
        >>> (0.8 * l1 + 0.2 * (1 - score)).backward()
    """
    request = request_for(render, target, options, two_terms=True)
    score, l1, _ = terms_of(request, render, target, options)
    assert l1 is not None
    return l1, score


@showing_options()
@entry_point
def ssim(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """Structural similarity: 1 for identical images, and never below −1.

    Args:
        a, b: images of one shape, [B,C,H,W] or [C,H,W]. Either may want a gradient.
        options: as for `photometric_loss`.

    Example:
        >>> image = torch.rand(2, 3, 32, 48)
        >>> splat_ssim.ssim(image, image, reduction="image")
        tensor([1., 1.])
    """
    request = request_for(a, b, options)
    return terms_of(request, a, b, options).value


@showing_options()
@entry_point
def dssim(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """1 − SSIM, not halved. It keeps its digits near 0, where `1 - ssim(a, b)` loses them.

    Args:
        a, b, options: as for `ssim`.

    Example:
        >>> a, b = torch.rand(2, 3, 32, 48)
        >>> splat_ssim.dssim(a, b, reduction="none", padding="valid").shape
        torch.Size([3, 22, 38])
    """
    request = request_for(a, b, options, lambda_dssim=1.0)
    return terms_of(request, a, b, options).value


@showing_options()
def ssim_db(a: Tensor, b: Tensor, **options: Unpack[Options]) -> Tensor:
    """SSIM in decibels, −10·log10(1 − SSIM).

    Args:
        a, b, options: as for `ssim`.

    Example:
        >>> image = torch.rand(3, 32, 48)
        >>> splat_ssim.ssim_db(image, image)
        tensor(inf)
    """
    return -10 * dssim(a, b, **options).log10()


@showing_options(reduction="none")
@entry_point
def ssim_components(
    a: Tensor, b: Tensor, **options: Unpack[Options]
) -> tuple[Tensor, Tensor, Tensor]:
    """The luminance, contrast and structure maps, whose product is the SSIM map.

    They come from the torch backend. `ssim` with `exponents=(1, 0, 0)` or `(0, 1, 1)` gives the
    first, or the product of the other two, from a kernel.

    Args:
        a, b, options: as for `ssim`, without `backend` and `reduction`.

    Example:
        >>> a, b = torch.rand(2, 3, 32, 48)
        >>> luminance, contrast, structure = splat_ssim.ssim_components(a, b)
        >>> structure.shape
        torch.Size([3, 32, 48])
    """
    if options.get("backend") == "fused" or options.get("reduction", "none") != "none":
        raise ValueError(
            "ssim_components returns maps from the torch backend; leave out backend and reduction"
        )
    request = checked_request(a, b, {**options, "reduction": "none"})
    images = prepared_images(request, a, b, options.get("mask"))
    luminance, contrast, structure = reference.components(request, images)
    return luminance, contrast, structure


@entry_point
def fused_ssim(img1: Tensor, img2: Tensor, padding: str = "same", train: bool = True) -> Tensor:
    """Mean SSIM, with the signature of the package fused-ssim.

    Args:
        img1, img2: [B,C,H,W] images. Either may want a gradient.
        padding: "same" or "valid".
        train: False saves nothing for a backward pass. One that comes anyway is slower, but right.

    Example:
        >>> image = torch.rand(1, 3, 32, 48)
        >>> splat_ssim.fused_ssim(image, image, padding="valid")
        tensor(1.)
    """
    options = cast(Options, {"padding": padding})
    request = request_for(img1, img2, options, expect_backward=bool(train))
    return terms_of(request, img1, img2, options).value

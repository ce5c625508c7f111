"""The single-scale functions.

All take two images of one shape, [B,C,H,W] or [C,H,W] unless `channel_axis=-1` says that the
channels come last. The keyword options that they share are listed in `photometric_loss`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from torch import Tensor

from ._evaluate import evaluate
from ._options import Goal, Options, checked_request, prepared_images
from ._torch_versions import entry_point
from .backends import reference
from .backends.request import Terms

if TYPE_CHECKING:
    from typing_extensions import Unpack


@entry_point
def photometric_loss(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor = 0.2, **options: Unpack[Options]
) -> Tensor:
    """The loss of 3D Gaussian splatting, λ·(1 − SSIM) + (1 − λ)·L1, in one fused pass.

    Args:
        render: [B,C,H,W], [C,H,W] or [H,W], in a floating-point dtype.
        target: of the same shape. It may be uint8, with 255 for `data_range`.
        lambda_dssim: λ, in [0, 1]. For a schedule it may be a tensor of one element.

    Keyword Args:
        padding: "same" (zeros outside), "valid" or "reflect".
        channel_axis: -3, or -1 for [B,H,W,C] as gsplat renders.
        data_range: the value of white; 1.0 by default.
        mask: bools or weights, [H,W] or [B,H,W].
        reduction: "mean" for a scalar, "image" for [B], or "none" for the map.
        backend: "auto", "fused" (a kernel or an error) or "torch".
        window: a `Window`, for another size, sigma or constants.
        channel_weights: one for each channel.
        exponents: of SSIM's luminance, contrast and structure.
        clamp: True clamps `render` to [0, `data_range`] first, as `torch.clamp` would.
        kernel: "auto", "one-pass" or "saved-maps", to choose between the GPU kernels.

    Example:
        >>> render = torch.rand(1, 3, 32, 48, requires_grad=True)
        >>> target = torch.rand(1, 3, 32, 48)
        >>> splat_ssim.photometric_loss(render, target).backward()
        >>> render.grad.shape
        torch.Size([1, 3, 32, 48])
    """
    if isinstance(lambda_dssim, Tensor):
        return _with_tensor_lambda(render, target, lambda_dssim, options).value
    return evaluate(render, target, options, Goal(_checked_lambda(lambda_dssim))).value


@entry_point
def photometric_terms(
    render: Tensor, target: Tensor, lambda_dssim: float | Tensor = 0.2, **options: Unpack[Options]
) -> tuple[Tensor, Tensor, Tensor]:
    """`photometric_loss`, with the L1 and the SSIM of the same pass for logging.

    Args:
        render, target, lambda_dssim, options: as for `photometric_loss`.

    Returns:
        The loss, L1 and SSIM, of one shape. Only the loss has a gradient.

    Example:
        >>> render, target = torch.rand(3, 32, 48, requires_grad=True), torch.rand(3, 32, 48)
        >>> loss, l1, score = splat_ssim.photometric_terms(render, target)
        >>> loss.requires_grad, l1.requires_grad, score.requires_grad
        (True, False, False)
    """
    if isinstance(lambda_dssim, Tensor):
        terms = _with_tensor_lambda(render, target, lambda_dssim, options)
    else:
        goal = Goal(_checked_lambda(lambda_dssim), with_terms=True)
        terms = evaluate(render, target, options, goal)
    return cast("tuple[Tensor, Tensor, Tensor]", terms)


def _checked_lambda(lambda_dssim: float) -> float:
    if lambda_dssim is None:  # a Goal would take that for SSIM itself
        raise TypeError("expected lambda_dssim to be a number in [0, 1], got None")
    return lambda_dssim


def _with_tensor_lambda(
    render: Tensor, target: Tensor, lambda_dssim: Tensor, options: Options
) -> Terms:
    """Its value is never looked at, because that would wait for a GPU."""
    if lambda_dssim.numel() != 1:
        raise ValueError(f"expected one lambda_dssim, got shape {list(lambda_dssim.shape)}")
    dssim, l1, score = evaluate(render, target, options, Goal(1.0, two_terms=True))
    assert l1 is not None
    weight = lambda_dssim.reshape(()).to(l1.dtype)
    return Terms(weight * dssim + (1 - weight) * l1, l1.detach(), score)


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
    score, l1, _ = evaluate(render, target, options, Goal(two_terms=True))
    assert l1 is not None
    return l1, score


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
    return evaluate(a, b, options, Goal()).value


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
    return evaluate(a, b, options, Goal(lambda_dssim=1.0)).value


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
    request = checked_request(a, b, {**options, "reduction": "none"}, Goal())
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
    return evaluate(img1, img2, options, Goal(expect_backward=bool(train))).value

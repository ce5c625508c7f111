"""The loss as 3DGS trainers compute it without us: by autograd's convolutions, or by fused-ssim."""

from __future__ import annotations

import functools
import importlib
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._images import white_at_one
from ._options import check_lambda, request_for
from .window import gaussian

BASELINES = ("conv", "separable", "fused-ssim")


@functools.lru_cache(maxsize=None)
def _taps(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):  # Later calls may want a gradient.
        return torch.tensor(gaussian(size, 1.5), device=device, dtype=dtype)


def _mean(values: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return values.mean()
    return (mask * values).sum() / (mask.sum() * values.shape[1]).clamp_min(1)


def baseline_ssim(
    x: Tensor,
    y: Tensor,
    taps: Tensor,
    dense: bool,
    mask: Tensor | None = None,
    padding: str = "same",
) -> Tensor:
    """Mean SSIM of [B,C,H,W] images. A mask is bool [B,1,H,W], and only for padding "same"."""
    radius = len(taps) // 2
    pad = radius if padding == "same" else 0
    if padding == "reflect":
        x, y = (F.pad(image, (radius,) * 4, mode="reflect") for image in (x, y))

    def blur(image: Tensor) -> Tensor:
        n = image.shape[1]
        if dense:
            return F.conv2d(image, taps.outer(taps).repeat(n, 1, 1, 1), padding=pad, groups=n)
        row = taps.repeat(n, 1, 1, 1)
        image = F.conv2d(image, row, padding=(0, pad), groups=n)
        return F.conv2d(image, row.view(n, 1, -1, 1), padding=(pad, 0), groups=n)

    moments = [x, y, x * x, y * y, x * y]
    if mask is None:
        mx, my, xx, yy, xy = map(blur, moments)
    else:
        weight = mask.to(x.dtype)
        coverage = (1 - blur(1 - weight)).clamp_min(0.01)  # a visible pixel alone gives 0.07
        mx, my, xx, yy, xy = (blur(weight * moment) / coverage for moment in moments)
    product, squares = mx * my, mx * mx + my * my
    similarity = (2 * product + 1e-4) * (2 * (xy - product) + 9e-4)
    similarity = similarity / ((squares + 1e-4) * (xx + yy - squares + 9e-4))
    return similarity.mean() if mask is None else 1 - _mean(1 - similarity, mask)


def _as_float_planes(x: Tensor, y: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
    """Checks the images as the loss does, and returns them as [B,C,H,W] floats of one dtype."""
    request = request_for(x, y, options)  # type: ignore[arg-type]
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    x, y = (image.flatten(0, -4) if image.ndim > 4 else image for image in (x, y))
    return white_at_one(request.planes(x)).to(dtype), white_at_one(request.planes(y)).to(dtype)


def conv_ssim(x: Tensor, y: Tensor, padding: str = "same", size: int = 11) -> Tensor:
    x, y = _as_float_planes(x, y, padding=padding)
    return baseline_ssim(x, y, _taps(size, x.device, x.dtype), dense=True, padding=padding)


def import_fused_ssim() -> Any:
    try:
        return importlib.import_module("fused_ssim").fused_ssim
    except ImportError as error:
        raise ValueError(f"the baseline fused-ssim does not import: {error}") from error


def baseline_terms(
    name: str,
    render: Tensor,
    target: Tensor,
    lambda_dssim: float = 0.2,
    *,
    mask: Tensor | None = None,
    **options: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """The loss, L1 and SSIM by one of BASELINES. A mask is as for `baseline_ssim`."""
    check_lambda(lambda_dssim)
    x, y = _as_float_planes(render, target, **options)
    padding = options.get("padding", "same")
    if options.get("clamp"):
        x = x.clamp(0, 1)
    if name != "fused-ssim":
        ssim = baseline_ssim(x, y, _taps(11, x.device, x.dtype), name == "conv", mask, padding)
    elif mask is None:
        ssim = import_fused_ssim()(x, y, padding=padding)
    else:
        raise ValueError("fused-ssim takes no mask")
    l1 = _mean((x - y).abs(), mask)
    return lambda_dssim * (1 - ssim) + (1 - lambda_dssim) * l1, l1, ssim


def conv_loss(
    render: Tensor,
    target: Tensor,
    lambda_dssim: float = 0.2,
    *,
    padding: str = "same",
    channel_axis: int | None = None,
) -> Tensor:
    """The loss by five dense 11×11 grouped convolutions, as the original 3DGS computes it.

    Args:
        render, target, lambda_dssim, padding, channel_axis: as for `photometric_loss`.

    Example:
        >>> from splat_ssim.profiling import conv_loss
        >>> a, b = torch.rand(2, 1, 3, 32, 48)
        >>> bool(abs(conv_loss(a, b) - splat_ssim.photometric_loss(a, b)) < 1e-5)
        True
    """
    return baseline_terms(
        "conv", render, target, lambda_dssim, padding=padding, channel_axis=channel_axis
    )[0]


def separable_loss(
    render: Tensor,
    target: Tensor,
    lambda_dssim: float = 0.2,
    *,
    padding: str = "same",
    channel_axis: int | None = None,
) -> Tensor:
    """The loss by five pairs of 11-tap grouped convolutions.

    Args:
        render, target, lambda_dssim, padding, channel_axis: as for `photometric_loss`.

    Example:
        >>> from splat_ssim.profiling import separable_loss
        >>> a, b = torch.rand(2, 1, 3, 32, 48)
        >>> bool(abs(separable_loss(a, b) - splat_ssim.photometric_loss(a, b)) < 1e-5)
        True
    """
    return baseline_terms(
        "separable", render, target, lambda_dssim, padding=padding, channel_axis=channel_axis
    )[0]

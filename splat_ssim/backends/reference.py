"""The torch backend: plain operators, for any device, dtype and window.

The kernels are held to it. Images are [B,C,H,W], or [B,C,D,H,W] for volumes.
"""

import contextlib
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..window import gaussian
from .problem import MAP, MEAN, PER_IMAGE, REFLECT, SAME, VALID, Spec, Terms, is_interleaved

STANDARD_TAPS = gaussian(11, 1.5)
_MPS_AUTOCASTS = torch.__version__ >= "2.5"
Exponents = tuple[float, float, float]


def to_float(x: Tensor, y: Tensor, mask: Tensor | None, data_range: float) -> list[Tensor]:
    """Both images in the working precision, with what the mask hides set to 0."""
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    images = [
        image.to(dtype) / (255 / data_range) if image.dtype == torch.uint8 else image.to(dtype)
        for image in (x, y)
    ]
    return images if mask is None else [image.masked_fill(mask == 0, 0) for image in images]


def crop(image: Tensor, margin: int) -> Tensor:
    return F.pad(image, (-margin,) * 2 * (image.ndim - 2)) if margin else image


def _pad(image: Tensor, radius: int, padding: int, outside: float) -> Tensor:
    sides = (radius,) * 2 * (image.ndim - 2)
    if padding == REFLECT:
        return F.pad(image, sides, mode="reflect")
    return F.pad(image, sides, value=outside) if padding == SAME else image


def _blur(image: Tensor, taps: Sequence[float]) -> Tensor:
    """The separable blur, without padding."""
    channels, axes, device = image.shape[1], image.ndim - 2, image.device.type
    # Made on the device: a copy from the host would synchronise, and break a graph capture.
    kernel = torch.stack([image.new_full((channels, 1), tap) for tap in taps], dim=-1)
    if axes == 2 and image.dtype == torch.float32:
        # The CPU's planar depthwise convolution is slow; cuDNN's channels-last one may use TF32.
        layout = torch.channels_last if device == "cpu" else torch.contiguous_format
        image = image.contiguous(memory_format=layout)
    can_autocast = device in ("cpu", "cuda", "xpu") or (device == "mps" and _MPS_AUTOCASTS)
    with torch.autocast(device, enabled=False) if can_autocast else contextlib.nullcontext():
        for axis in range(axes):
            if image.shape[2 + axis] < len(taps):  # only compat.pytorch_msssim lets this through
                continue
            shape = [-1 if other == axis else 1 for other in range(axes)]
            convolve = F.conv2d if axes == 2 else F.conv3d
            image = convolve(image, kernel.view(channels, 1, *shape), groups=channels)
    return image


def _local_statistics(
    image: Tensor, mask: Tensor | None, taps: Sequence[float], padding: int
) -> tuple[Tensor, Tensor]:
    """Each window's mean and variance, over its visible pixels."""
    # Taking a constant off changes nothing on paper, and keeps E[f²] - E[f]² from cancelling.
    spatial = tuple(range(2, image.ndim))
    centre = image.detach().nan_to_num(0, 0, 0).mean(spatial, keepdim=True)
    image = _pad(image, len(taps) // 2, padding, 0) - centre
    if mask is None:
        first, second = _blur(image, taps), _blur(image * image, taps)
    else:
        weight = _pad(mask.to(image.dtype), len(taps) // 2, padding, 1)
        coverage = _blur(weight, taps)
        coverage = coverage.masked_fill(coverage == 0, 1)
        first = _blur(weight * image, taps) / coverage
        second = _blur(weight * image * image, taps) / coverage
    return first + centre, (second - first * first).clamp_min(0)


def _dssim_map(
    x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, taps: Sequence[float]
) -> Tensor:
    """1 - SSIM from the sum and the difference, which does not cancel as x nears y."""
    mu, vu = _local_statistics(x + y, mask, taps, spec.padding)
    md, vd = _local_statistics(x - y, mask, taps, spec.padding)
    z, t = (mu * mu + md * md) / 2 + spec.c1, (vu + vd) / 2 + spec.c2
    p, q = spec.luminance * md * md / z, vd / t
    dssim = p + q - p * q
    return dssim + (1 - dssim) * spec.eps / (z * t + spec.eps) if spec.eps else dssim


def signed_power(base: Tensor, exponent: float) -> Tensor:
    """sign(base) · |base|^exponent, with a gradient of 0 at 0 in place of an infinite one."""
    if exponent in (0, 1):
        return base**exponent
    return base.sign() * base.abs().masked_fill(base == 0, 1) ** exponent


def components(
    x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, taps: Sequence[float] | None
) -> list[Tensor]:
    """The luminance, contrast and structure maps, with C3 = C2 / 2; 1 where the mask is 0."""
    x, y = to_float(x, y, mask, spec.data_range)
    taps = taps or STANDARD_TAPS
    mx, vx = _local_statistics(x, mask, taps, spec.padding)
    my, vy = _local_statistics(y, mask, taps, spec.padding)
    _, vd = _local_statistics(x - y, mask, taps, spec.padding)
    spread = 2 * signed_power(vx * vy, 0.5) + spec.c2
    maps = [
        (2 * mx * my + spec.c1) / (mx * mx + my * my + spec.c1),
        spread / (vx + vy + spec.c2),
        (vx + vy - vd + spec.c2) / spread,
    ]
    if mask is not None:
        hidden = crop(mask, len(taps) // 2 if spec.padding == VALID else 0) == 0
        maps = [part.masked_fill(hidden, 1) for part in maps]
    return [_laid_out_like(part, x) for part in maps]


def _laid_out_like(image: Tensor, model: Tensor) -> Tensor:
    if model.ndim == 4 and is_interleaved(model):
        return image.contiguous(memory_format=torch.channels_last)
    return image.contiguous()


def mean(values: Tensor, mask: Tensor | None, reduction: int) -> Tensor:
    first = 0 if reduction == MEAN else 1 if reduction == PER_IMAGE else 2
    axes = tuple(range(first, values.ndim))
    if mask is None:
        return values.mean(axes)
    weight = mask.to(values.dtype).expand_as(values)
    total = weight.sum(axes)
    return (weight * values).sum(axes) / total.masked_fill(total == 0, 1)


def evaluate(
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    spec: Spec,
    taps: Sequence[float] | None = None,
    exponents: Exponents | None = None,
) -> Terms:
    taps = taps or STANDARD_TAPS
    x, y = to_float(x, y, mask, spec.data_range)
    if exponents is None:
        dssim = _dssim_map(x, y, mask, spec, taps)
    else:
        luminance, contrast, structure = components(x, y, mask, spec, taps)
        product = signed_power(contrast, exponents[1]) * signed_power(structure, exponents[2])
        dssim = 1 - signed_power(luminance, exponents[0] * spec.luminance) * product
    margin = len(taps) // 2 if spec.padding == VALID else 0
    map_mask = None if mask is None else crop(mask, margin)
    if map_mask is not None:
        dssim = dssim.masked_fill(map_mask == 0, 0)
    if spec.reduction == MAP:
        value = _laid_out_like(spec.offset + spec.dssim_weight * dssim, x)
        return Terms(value, x.new_empty(0), x.new_empty(0))
    dssim, l1 = mean(dssim, map_mask, spec.reduction), mean((x - y).abs(), mask, spec.reduction)
    value = spec.offset + spec.dssim_weight * dssim
    if spec.l1_weight:
        value = value + spec.l1_weight * l1
    return Terms(value, l1.detach(), 1 - dssim.detach())

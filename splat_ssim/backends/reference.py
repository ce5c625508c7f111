"""The torch backend: plain operators, for any device, dtype and window.

The kernels are held to it. Within, images are [B,C,H,W], or [B,C,D,H,W] for volumes.
"""

from __future__ import annotations

import contextlib
from typing import Callable, NamedTuple, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._torch_versions import AUTOCAST_DEVICES, CANNOT_TELL, is_compiling, is_traced, is_transformed
from .request import (
    MAP,
    MEAN,
    PER_IMAGE,
    PER_PLANE,
    REFLECT,
    SAME,
    GradOutputs,
    Images,
    Request,
    Terms,
    is_interleaved,
)

# include/ssim_math.h and include/formats.h explain these constants.
MAX_SQUARES_OVER_NUMERATOR, MAX_SQUARES_OVER_C2 = 6144, 18432
FLAT_VARIANCE_IN_EPSILONS = 7
FULL_WEIGHT = 2.0**32


def _decoded(stored: Tensor, other: Tensor, data_range: float) -> Tensor:
    """Bytes as floats. A pixel of the other image that is only a last bit away counts as equal."""
    decoded = stored.to(other.dtype) / (255 / data_range)
    is_equal = (other - decoded).abs() <= decoded * 2**-23
    return torch.where(is_equal, other, decoded)


def to_float(x: Tensor, y: Tensor, mask: Tensor | None, data_range: float) -> list[Tensor]:
    """Both images in the working precision, with what the mask hides set to 0."""
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    images = [x.to(dtype), y.to(dtype)]
    if x.dtype == y.dtype == torch.uint8:
        images = [image / (255 / data_range) for image in images]
    elif x.dtype == torch.uint8:
        images[0] = _decoded(x, images[1].detach(), data_range)
    elif y.dtype == torch.uint8:
        images[1] = _decoded(y, images[0].detach(), data_range)
    return images if mask is None else [image.masked_fill(mask == 0, 0) for image in images]


def with_clamp_applied(request: Request, x: Tensor) -> tuple[Request, Tensor]:
    """The same call, with any clamp done by torch. Bytes are within the range as they are."""
    if not request.clamps:
        return request, x
    if x.is_floating_point():
        # A pixel that lies on a bound keeps its gradient, as in the kernels. From torch 2.14 on,
        # `clamp` alone would give it none.
        clamped = x.detach().clamp(0, request.data_range)
        x = torch.where(clamped == x, x, clamped)
    return request.but(clamps=False), x


def crop(image: Tensor, margin: int) -> Tensor:
    return F.pad(image, (-margin,) * 2 * (image.ndim - 2)) if margin else image


def halve(image: Tensor, pad_odd: bool) -> Tensor:
    """2×2 means. An odd side loses its last pixel; with `pad_odd` it gains a first one, of 0."""
    pool = F.avg_pool2d if image.ndim == 4 else F.avg_pool3d
    return pool(image, 2, padding=[side % 2 for side in image.shape[2:]] if pad_odd else 0)


def pad(image: Tensor, radius: int, padding: int, outside: float) -> Tensor:
    sides = (radius,) * 2 * (image.ndim - 2)
    if padding == REFLECT:
        return F.pad(image, sides, mode="reflect")
    return F.pad(image, sides, value=outside) if padding == SAME else image


def _channels_last(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)  # vmap knows no memory_format


def blur(image: Tensor, taps: Sequence[float]) -> Tensor:
    """The separable blur, without padding."""
    channels, axes, device = image.shape[1], image.ndim - 2, image.device.type
    # Made on the device: a copy from the host would synchronise, and break a graph capture.
    kernel = torch.stack([image.new_full((channels, 1), tap) for tap in taps], dim=-1)
    if axes == 2 and image.dtype == torch.float32:
        # The CPU's CHW depthwise convolution is slow; cuDNN's channels-last one may use TF32.
        image = _channels_last(image) if device == "cpu" else image.contiguous()
    can_autocast = device in AUTOCAST_DEVICES
    with torch.autocast(device, enabled=False) if can_autocast else contextlib.nullcontext():
        for axis in range(axes):
            if image.shape[2 + axis] < len(taps):  # only compat.pytorch_msssim lets this through
                continue
            shape = [-1 if other == axis else 1 for other in range(axes)]
            convolve = F.conv2d if axes == 2 else F.conv3d
            image = convolve(image, kernel.view(channels, 1, *shape), groups=channels)
    return image


def statistics(
    request: Request, image: Tensor, mask: Tensor | None, shifted: bool = True
) -> tuple[Tensor, Tensor]:
    """Each window's mean and variance, over its visible pixels.

    A shift changes nothing on paper, and keeps E[f²] - E[f]² from cancelling. A difference of two
    images must have none, so that it stays exactly 0 wherever they are equal.
    """
    taps, padding = request.taps, request.padding
    shift = image.new_zeros(())
    if shifted:
        spatial, limit = tuple(range(2, image.ndim)), 2 * request.data_range
        shift = image.detach().nan_to_num(0, 0, 0).mean(spatial, keepdim=True).clamp(-limit, limit)
    image = pad(image, len(taps) // 2, padding, 0) - shift
    if mask is None:
        first, second = blur(image, taps), blur(image * image, taps)
    else:
        weight = FULL_WEIGHT * pad(mask.to(image.dtype), len(taps) // 2, padding, 1)
        coverage = blur(weight, taps)
        coverage = coverage.masked_fill(coverage == 0, 1)
        first = blur(weight * image, taps) / coverage
        second = blur(weight * image * image, taps) / coverage
    variance = second - first * first
    # A variance that rounding could have made counts as 0. It keeps its derivatives.
    is_rounding = variance <= FLAT_VARIANCE_IN_EPSILONS * torch.finfo(image.dtype).eps * second
    return first + shift, variance - variance.detach() * is_rounding


class _Maps(NamedTuple):
    """Some maps, and the terms of docs/kernels.md that tell whether they have kept their digits."""

    maps: list[Tensor]
    z: Tensor
    t: Tensor
    vd: Tensor


def _has_lost_digits(result: _Maps, c2: float) -> bool:
    """By the kernels' rule. z + t is half of K*u² + K*d²."""
    z, t, vd = result.z.detach(), result.t.detach(), result.vd.detach()
    always_allowed = MAX_SQUARES_OVER_C2 * c2
    if 2 * (z.max() + t.max()) <= always_allowed:
        return False
    allowed = (MAX_SQUARES_OVER_NUMERATOR * (t - vd).abs()).clamp_min(always_allowed)
    return bool((2 * (z + t) > allowed).any())


def _keeping_digits(
    compute: Callable[[Request, Tensor, Tensor, Tensor | None], _Maps],
    request: Request,
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
) -> list[Tensor]:
    """compute(...)'s maps; in float64 if float32's variances cancel, as far outside the range.

    To look first would stall a GPU's queue, and a tracer cannot look: those take float64 at once.
    """
    device = x.device
    has_float64 = device.type in ("cpu", "cuda", "meta")
    cannot_look = bool(CANNOT_TELL) or is_compiling() or is_transformed() or is_traced(x, y)
    if x.dtype == torch.float64 or (cannot_look and not has_float64):
        return compute(request, x, y, mask).maps
    if not cannot_look and device.type not in ("cuda", "meta"):
        result = compute(request, x, y, mask)
        if not _has_lost_digits(result, request.c2):
            return result.maps
    if not has_float64:
        x, y, mask = x.cpu(), y.cpu(), None if mask is None else mask.cpu()
    exact = compute(request, x.double(), y.double(), mask)
    return [each.float().to(device) for each in exact.maps]


def _dssim_map(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> _Maps:
    """1 - SSIM from the sum and the difference, which does not cancel as x nears y."""
    mu, vu = statistics(request, x + y, mask)
    md, vd = statistics(request, x - y, mask, shifted=False)
    z, t = (mu * mu + md * md) / 2 + request.c1, (vu + vd) / 2 + request.c2
    p, q = request.luminance * md * md / z, vd / t
    dssim = p + q - p * q
    if request.eps:
        dssim = dssim + (1 - dssim) * request.eps / (z * t + request.eps)
    return _Maps([dssim], z, t, vd)


def signed_power(base: Tensor, exponent: float) -> Tensor:
    """sign(base) · |base|^exponent, with a gradient of 0 at 0 in place of an infinite one."""
    if exponent in (0, 1):
        return base**exponent
    return base.sign() * base.abs().masked_fill(base == 0, 1) ** exponent


def _components(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> _Maps:
    """Luminance, contrast and structure, with C3 = C2 / 2, each raised to its exponent."""
    mx, vx = statistics(request, x, mask)
    my, vy = statistics(request, y, mask)
    _, vd = statistics(request, x - y, mask, shifted=False)
    spread = 2 * signed_power(vx * vy, 0.5) + request.c2
    maps = [
        (2 * mx * my + request.c1) / (mx * mx + my * my + request.c1),
        spread / (vx + vy + request.c2),
        (vx + vy - vd + request.c2) / spread,
    ]
    if mask is not None:
        maps = [part.masked_fill(crop(mask, request.margin()) == 0, 1) for part in maps]
    maps = [signed_power(*pair) for pair in zip(maps, request.exponents or (1, 1, 1))]
    return _Maps(maps, mx * mx + my * my, vx + vy + request.c2, vd)


def components(request: Request, images: Images) -> list[Tensor]:
    x, y, mask = images
    request, x = with_clamp_applied(request, x)
    a, b = to_float(request.planes(x), request.planes(y), mask, request.data_range)
    maps = _keeping_digits(_components, request, a, b, mask)
    maps = [request.restore(_laid_out_like(part, a), x.ndim) for part in maps]
    return [request.unflatten(part) for part in maps]


def _laid_out_like(image: Tensor, model: Tensor) -> Tensor:
    return (
        _channels_last(image) if model.ndim == 4 and is_interleaved(model) else image.contiguous()
    )


def mean(values: Tensor, mask: Tensor | None, reduction: int) -> Tensor:
    kept_axes = {MEAN: 0, PER_IMAGE: 1, PER_PLANE: 2}[reduction]
    axes = tuple(range(kept_axes, values.ndim))
    if mask is None:
        return values.mean(axes)
    weight = mask.to(values.dtype).expand_as(values)
    total = weight.sum(axes)
    return (weight * values).sum(axes) / total.masked_fill(total == 0, 1)


def loss_terms(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Terms:
    request, x = with_clamp_applied(request, x)
    ndim, reduction = x.ndim, request.reduction
    x, y = to_float(request.planes(x), request.planes(y), mask, request.data_range)
    if request.exponents is None:
        (dssim,) = _keeping_digits(_dssim_map, request, x, y, mask)
    else:
        luminance, contrast, structure = _keeping_digits(_components, request, x, y, mask)
        dssim = 1 - (luminance if request.luminance else 1) * (contrast * structure)
    map_mask = None if mask is None else crop(mask, request.margin())
    if map_mask is not None:
        dssim = dssim.masked_fill(map_mask == 0, 0)
    l1 = (x - y).abs()
    if reduction == MAP:
        l1 = crop(l1, request.margin())
        dssim, l1 = (request.restore(_laid_out_like(term, x), ndim) for term in (dssim, l1))
    else:
        dssim, l1 = mean(dssim, map_mask, reduction), mean(l1, mask, reduction)
    # With an axis: forward-mode AD makes float64 of a number times a 0-dim tensor's tangent.
    value = request.offset + request.dssim_weight * dssim[None]
    if request.l1_weight:
        value = value + request.l1_weight * l1[None]
    return Terms(value[0].clone(), l1 if request.two_terms else l1.detach(), 1 - dssim.detach())


def gradients(
    request: Request, images: Images, grad_outputs: GradOutputs, for_x: bool, for_y: bool
) -> tuple[Tensor | None, Tensor | None]:
    """x's and y's, as wanted, for a backward pass that is itself recorded, traced or batched."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # As views they are two tensors, even if the caller passed one twice.
        x, y = images.x.view_as(images.x), images.y.view_as(images.y)
        terms = loss_terms(request, x, y, images.mask)
    outputs, weights = [], []
    for output, grad_output in ((terms.value, grad_outputs.value), (terms.l1, grad_outputs.l1)):
        if output is not None and grad_output is not None:
            outputs.append(output)
            weights.append(grad_output)
    inputs = [image for image, wanted in ((x, for_x), (y, for_y)) if wanted]
    found = torch.autograd.grad(outputs, inputs, weights, create_graph=create_graph)
    return found[0] if for_x else None, found[-1] if for_y else None

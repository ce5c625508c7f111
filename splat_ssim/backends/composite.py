"""Requests that take more than one call of a backend."""

from __future__ import annotations

from typing import Sequence

import torch
from torch import Tensor

from . import dispatch, reference
from .cpu.kernels import CpuPlan
from .cpu.pyramid import PyramidStep
from .request import MEAN, PER_PLANE, Images, Request, Terms


def split_and_compute(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Terms:
    """Computes any single-scale request. Most go to `dispatch` as they are."""
    if request.batch_shape is not None:
        return _with_leading_axes(request, x, y, mask)
    if request.channel_weights is not None:
        return _weigh_channels(request, request.channel_weights, x, y, mask)
    return dispatch.compute(request, x, y, mask)


def _with_leading_axes(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Terms:
    value, l1, ssim = split_and_compute(request.but(batch_shape=None), x, y, mask)
    if l1 is None or ssim is None:
        return Terms(request.unflatten(value))
    return Terms(request.unflatten(value), request.unflatten(l1), request.unflatten(ssim))


def _as_planes(request: Request, x: Tensor, y: Tensor) -> tuple[Request, Tensor, Tensor]:
    plain = request.but(channels_last=False, channel_weights=None)
    return plain, request.planes(x), request.planes(y)


def _weighted_sum(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    parts = [weight * term for weight, term in zip(weights, terms)]
    return sum(parts[1:], parts[0])


def _weigh_channels(
    request: Request, weights: Sequence[float], x: Tensor, y: Tensor, mask: Tensor | None
) -> Terms:
    request, x, y = _as_planes(request, x, y)
    channels = [
        split_and_compute(request, a, b, mask) for a, b in zip(x.split(1, 1), y.split(1, 1))
    ]
    value = _weighted_sum(weights, [each.value for each in channels])
    if not request.with_terms:
        return Terms(value)
    l1 = _weighted_sum(weights, [each.l1 for each in channels if each.l1 is not None])
    ssim = _weighted_sum(weights, [each.ssim for each in channels if each.ssim is not None])
    return Terms(value, l1, ssim)


def _descend(
    request: Request, x: Tensor, y: Tensor, mask: Tensor | None, pad_odd: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The value at this scale; then the 2×2 means of what is visible, and their mask."""
    x, y = dispatch.kernel_order(x, y)
    if mask is None and not y.requires_grad:
        plan = dispatch.choose(request, Images(x, y, None))
        if isinstance(plan, CpuPlan):
            save = x.requires_grad and torch.is_grad_enabled()
            value, x, y = PyramidStep.apply(x, y, plan, pad_odd, save)
            return value, x, y, None
    value = dispatch.compute(request, x, y, mask).value
    x, y = reference.to_float(x, y, mask, request.data_range)
    if mask is None:
        return value, reference.halve(x, pad_odd), reference.halve(y, pad_odd), None
    weight = mask.to(x.dtype)
    x, y, mask = (reference.halve(image, pad_odd) for image in (weight * x, weight * y, weight))
    share = mask.masked_fill(mask == 0, 1)
    return value, x / share, y / share, mask


def multiscale(
    request: Request,
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    weights: Sequence[float],
    pad_odd: bool = False,
) -> Tensor:
    """MS-SSIM: for each plane, the weighted geometric mean over the scales.

    A term that is zero or negative makes the plane's score 0, and its gradient too.
    """
    request, x = reference.with_clamp_applied(request, x)  # the coarser scales need it too
    each, x, y = _as_planes(request.but(reduction=PER_PLANE), x, y)
    terms, coarse_mask = [], mask
    for _ in weights[:-1]:
        term, x, y, coarse_mask = _descend(each.but(luminance=0.0), x, y, coarse_mask, pad_odd)
        terms.append(term)
    last = dispatch.compute(each, x, y, coarse_mask).value
    scores = reference.signed_power(last.relu(), weights[-1])
    for term, weight in zip(terms, weights):
        scores = scores * reference.signed_power(term.relu(), weight)
    shares = request.channel_weights
    scores = scores.mean(1) if shares is None else _weighted_sum(shares, scores.unbind(1))
    if request.reduction != MEAN:
        return request.unflatten(scores)
    if mask is None:
        return scores.mean()
    visible = reference.crop(mask, request.margin()).sum((1, 2, 3), dtype=scores.dtype)
    return 1 - reference.mean(1 - scores, visible, MEAN)

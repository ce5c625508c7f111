"""Requests that take more than one call of a backend."""

from __future__ import annotations

from typing import Any, Sequence

import torch
from torch import Tensor

from . import dispatch, reference
from .cpu.kernels import CpuPlan
from .cpu.pyramid import PyramidStep
from .request import MAP, MEAN, PER_PLANE, Request, Terms


def is_single(request: Request) -> bool:
    """Whether one call of a backend answers it."""
    if request.reduction == MAP and (request.l1_weight or request.with_terms):
        return False
    extras = request.batch_shape, request.channel_weights, request.lambda_dssim
    return all(extra is None for extra in extras)


def evaluate(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Terms:
    if is_single(request):
        return dispatch.evaluate(request, x, y, mask)
    if request.batch_shape is not None:
        terms = evaluate(request.but(batch_shape=None), x, y, mask)
        return Terms(*[term if term is None else request.unflatten(term) for term in terms])  # type: ignore[arg-type]
    if request.channel_weights is not None:
        return _weigh_channels(request, request.channel_weights, x, y, mask)
    return _add_l1(request, x, y, mask)


def _as_planes(request: Request, x: Tensor, y: Tensor) -> tuple[Request, Tensor, Tensor]:
    plain = request.but(channels_last=False, channel_weights=None)
    return plain, request.planes(x), request.planes(y)


def _weighted_sum(weights: Sequence[float], terms: Sequence[Any]) -> Any:
    parts = [weight * term for weight, term in zip(weights, terms) if term is not None]
    return sum(parts[1:], parts[0]) if parts else None


def _weigh_channels(
    request: Request, weights: Sequence[float], x: Tensor, y: Tensor, mask: Tensor | None
) -> Terms:
    request, x, y = _as_planes(request, x, y)
    parts = [evaluate(request, a, b, mask) for a, b in zip(x.split(1, 1), y.split(1, 1))]
    return Terms(*[_weighted_sum(weights, terms) for terms in zip(*parts)])


def _add_l1(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Terms:
    """L1 by plain operators: a backend's map is of D-SSIM alone, and its weights are numbers."""
    a, b = reference.to_float(request.planes(x), request.planes(y), mask, request.data_range)
    if request.reduction == MAP:
        l1 = request.restore(reference.crop((a - b).abs(), request.margin), x.ndim)
    else:
        l1 = reference.mean((a - b).abs(), mask, request.reduction)
    alone = request.but(dssim_weight=1.0, l1_weight=0.0, lambda_dssim=None)
    dssim = dispatch.evaluate(alone, x, y, mask).value
    weight = (
        request.dssim_weight if request.lambda_dssim is None else request.lambda_dssim.to(l1.dtype)
    )
    return Terms(weight * dssim + (1 - weight) * l1, l1.detach(), 1 - dssim.detach())


def _descend(
    request: Request, x: Tensor, y: Tensor, mask: Tensor | None, pad_odd: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The value at this scale; then the 2×2 means of what is visible, and their mask."""
    x, y = dispatch.kernel_order(x, y)
    if mask is None and not y.requires_grad:
        plan = dispatch.choose(request, x, y)
        if isinstance(plan, CpuPlan):
            save = x.requires_grad and torch.is_grad_enabled()
            value, x, y = PyramidStep.apply(x, y, plan, pad_odd, save)
            return value, x, y, None
    value = dispatch.evaluate(request, x, y, mask).value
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
    each, x, y = _as_planes(request.but(reduction=PER_PLANE), x, y)
    terms, coarse_mask = [], mask
    for _ in weights[:-1]:
        term, x, y, coarse_mask = _descend(each.but(luminance=0.0), x, y, coarse_mask, pad_odd)
        terms.append(term)
    last = dispatch.evaluate(each, x, y, coarse_mask).value
    scores = reference.signed_power(last.relu(), weights[-1])
    for term, weight in zip(terms, weights):
        scores = scores * reference.signed_power(term.relu(), weight)
    shares = request.channel_weights
    scores = scores.mean(1) if shares is None else _weighted_sum(shares, scores.unbind(1))
    if request.reduction != MEAN:
        return request.unflatten(scores)
    if mask is None:
        return scores.mean()
    visible = reference.crop(mask, request.margin).sum((1, 2, 3), dtype=scores.dtype)
    return 1 - reference.mean(1 - scores, visible, MEAN)

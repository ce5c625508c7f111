"""Multi-scale SSIM (Wang, Simoncelli and Bovik, 2003): one kernel pass per scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from ._options import Options, checked_weights, parse
from .backends import Call, evaluate, reference
from .backends.problem import MEAN, PER_PLANE

if TYPE_CHECKING:
    from typing_extensions import Unpack

WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


def _halved(call: Call) -> Call:
    """The 2×2 means of what is visible. An odd last row or column is dropped."""
    x, y = reference.to_float(call.x, call.y, call.mask, call.spec.data_range)
    if call.mask is None:
        return call._replace(x=F.avg_pool2d(x, 2), y=F.avg_pool2d(y, 2))
    weight = call.mask.to(x.dtype)
    mask = F.avg_pool2d(weight, 2)
    share = mask.masked_fill(mask == 0, 1)
    x, y = F.avg_pool2d(weight * x, 2) / share, F.avg_pool2d(weight * y, 2) / share
    return call._replace(x=x, y=y, mask=mask)


def plane_scores(call: Call, weights: Sequence[float], halve: Callable[[Call], Call]) -> Tensor:
    """Each plane's weighted geometric mean over the scales, [B,C].

    A term that is zero or negative makes the score 0, and its gradient too.
    """
    factors = []
    for scale, weight in enumerate(weights):
        is_last = scale == len(weights) - 1
        call = halve(call) if scale else call
        spec = call.spec._replace(reduction=PER_PLANE, luminance=float(is_last))
        term = evaluate(call._replace(spec=spec)).value
        factors.append(reference.signed_power(term.clamp_min(0), weight))
    score = factors[0]
    for factor in factors[1:]:
        score = score * factor
    return score


def ms_ssim(
    a: Tensor, b: Tensor, *, weights: Sequence[float] = WEIGHTS, **options: Unpack[Options]
) -> Tensor:
    """Multi-scale SSIM, with one scale per weight. `padding` defaults to "valid"."""
    if options.get("reduction") == "none":
        raise ValueError("MS-SSIM has no map; use reduction='mean' or 'image'")
    weights = checked_weights("weights", weights, None)
    request = parse(a, b, {"padding": "valid", **options}, 1.0, -1.0, scales=len(weights))
    call = request.call
    scores = plane_scores(call, weights, _halved)
    if request.channel_weights is None:
        scores = scores.mean(1)
    else:
        shares = enumerate(request.channel_weights)
        scores = torch.stack([share * scores[:, channel] for channel, share in shares]).sum(0)
    if call.spec.reduction != MEAN:
        return scores
    if call.mask is None:
        return scores.mean()
    visible = reference.crop(call.mask, call.margin)
    return 1 - reference.mean(1 - scores, visible.sum((1, 2, 3), dtype=scores.dtype), MEAN)

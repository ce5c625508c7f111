"""Multi-scale SSIM (Wang, Simoncelli and Bovik, 2003): one kernel pass per scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ._options import Goal, Options, checked_weights, parse
from .backends import Call, evaluate, reference
from .backends.problem import MEAN, PER_PLANE
from .backends.pyramid import descend

if TYPE_CHECKING:
    from typing_extensions import Unpack

WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


def plane_scores(call: Call, weights: Sequence[float], pad_odd: bool = False) -> Tensor:
    """Each plane's weighted geometric mean over the scales, [B,C].

    A term that is zero or negative makes the score 0, and its gradient too.
    """
    spec = call.spec._replace(reduction=PER_PLANE)
    call = call._replace(spec=spec._replace(luminance=0.0))
    terms = []
    for _ in weights[:-1]:
        contrast_structure, call = descend(call, pad_odd)
        terms.append(contrast_structure)
    score = reference.signed_power(evaluate(call._replace(spec=spec)).value.relu(), weights[-1])
    for term, weight in zip(terms, weights[:-1], strict=True):
        score = score * reference.signed_power(term.relu(), weight)
    return score


def ms_ssim(
    a: Tensor, b: Tensor, *, weights: Sequence[float] = WEIGHTS, **options: Unpack[Options]
) -> Tensor:
    """Multi-scale SSIM, with one scale per weight. `padding` defaults to "valid"."""
    if options.get("reduction") == "none":
        raise ValueError("MS-SSIM has no map; use reduction='mean' or 'image'")
    weights = checked_weights("weights", weights, None)
    request = parse(a, b, {"padding": "valid", **options}, Goal(1.0, -1.0, scales=len(weights)))
    call = request.call
    scores = plane_scores(call, weights)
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

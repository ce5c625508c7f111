"""Holds a swapped call's result against the trainer's own function, now and then.

No proof of Python is complete. A swapped function has no effects, so it may be run a second time,
and that bounds whatever a proof has missed.
"""

from __future__ import annotations

from typing import Any, Callable

import torch
from torch import Tensor

from ... import _torch_versions as versions
from ...backends.request import Request
from .. import hooks
from .calls import Call
from .nested import find_all, items_of, map_items

FIRST, PERIOD = 100, 1000  # in calls of one route
# float32 rounds each of the original's variances by about this share of the pixels' squares.
ROUNDING_OF_SQUARES = 8 * 2.0**-24
ROUNDING_OF_THE_REST = 2e-5


def rounding_of(request: Request, x: Tensor, y: Tensor) -> Tensor:
    """How far the convolutions' own rounding can move this request's value, on average."""
    squares = (x.float().square() + y.float().square()).nan_to_num(0, 0, 0).mean()
    error_of_ssim = ROUNDING_OF_THE_REST + ROUNDING_OF_SQUARES * squares / request.c2
    return abs(request.dssim_weight) * error_of_ssim


def passes(original: Callable[..., Any], call: Call, ours: object, off_by_rounding: object) -> bool:
    """`off_by_rounding` is what `ours` becomes when each SSIM within is moved by `rounding_of`.

    So a factor, a sum or a mask after the formula weighs the tolerance as it does the error.
    """
    # The mode stays as it is, since the function may ask for it. But nothing is kept for backward.
    saving_nothing = torch.autograd.graph.saved_tensors_hooks(_nothing, _nothing)
    with hooks.unswapped(), versions.seeing_operators(_without_tf32), saving_nothing:
        theirs = items_of(call.run(original))
    results = items_of(ours), items_of(off_by_rounding)
    with torch.no_grad():
        return len(theirs) == len(results[0]) and all(map(_agrees, theirs, *results))


def _without_tf32(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> object:
    """Runs a GPU's convolutions in float64, because cuDNN may round float32 inputs to 10 bits.

    torch has a setting against that, but it is global, and cannot always be put back as it was.
    """
    if function is not torch.conv2d or not find_all(Tensor, (args, kwargs))[0].is_cuda:
        return function(*args, **kwargs)
    args, kwargs = map_items(_in_float64, (args, kwargs))
    return function(*args, **kwargs).float()


def _in_float64(item: object) -> object:
    return item.double() if isinstance(item, Tensor) else item


def _nothing(_: object) -> Any:
    return None


def _agrees(theirs: object, ours: Any, off_by_rounding: Any) -> bool:
    if not (isinstance(theirs, Tensor) and isinstance(ours, Tensor)):
        return type(theirs) is type(ours) and repr(theirs) == repr(ours)
    if theirs.shape != ours.shape:
        return False
    counts = theirs.isfinite()  # ours may stay finite where the original overflows
    theirs, ours, moved = (each[counts].double() for each in (theirs, ours, off_by_rounding))
    allowed = (moved - ours).abs().sum() + ROUNDING_OF_THE_REST * theirs.abs().sum()
    return bool((theirs - ours).abs().sum() <= allowed)

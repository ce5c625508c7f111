"""Takes a call of a rewritten formula. All of its operands are checked anew at each call."""

from __future__ import annotations

import functools
import math
from typing import Any, Mapping, Sequence

from torch import Tensor

from .._options import PADDINGS
from ..backends import dispatch
from ..backends.params import fits_kernels
from ..backends.request import MAP, MEAN, Request
from ..window import Window
from . import blurs, calls
from .formula import Formula, at_pixel, constants_of, evaluate
from .reporting import Refused


def _rounded(number: float) -> float:
    return float(f"{number:.5g}")


@functools.lru_cache(maxsize=64)
def _options_for(request: Request) -> Mapping[str, object] | None:
    """The options with which our `ssim` gives the same, if there are any."""
    taps, middle = request.taps, len(request.taps) // 2
    k1, k2 = (_rounded(math.sqrt(c) / request.data_range) for c in (request.c1, request.c2))
    falloff = math.log(taps[middle] / taps[middle - 1])
    sigma = _rounded((2 * falloff) ** -0.5) if falloff > 1e-6 else Window.sigma
    window = Window(len(taps), sigma, uniform=falloff <= 1e-6, k1=k1, k2=k2)
    if request.eps or any(abs(a - b) > 1e-5 for a, b in zip(taps, window._taps())):
        return None
    padding = list(PADDINGS)[request.padding]
    return {"padding": padding, "data_range": request.data_range, "window": window}


def offer(
    name: str,
    formula: Formula,
    x: Tensor,
    y: Tensor,
    their_blurs: Sequence[blurs.Blur],
    scalars: tuple[Any, ...],
    only_averaged: object,
) -> Tensor:
    """SSIM's map, or its mean if no more is used. Raises Refused if their code is to run."""
    calls.check_images(x, y)
    if not all(isinstance(each, (int, float)) for each in scalars):
        raise Refused("one of its constants is not a Python number")
    constants = constants_of(formula, scalars)
    if constants is None:
        raise Refused("with these constants, its formula is not SSIM")
    taps, padding = blurs.read(x, their_blurs)
    takes_mean = only_averaged is True and not constants.eps  # Only a map has an eps.
    request = Request(
        padding=padding,
        reduction=MEAN if takes_mean else MAP,
        data_range=max(1.0, _rounded(math.sqrt(constants.c2) / Window.k2)),
        taps=taps,
        **constants._asdict(),
    )
    if not fits_kernels(taps) or min(x.shape[-2:]) < request.least_side():
        raise Refused("its window rises towards its ends, or is larger than its images")

    def as_written(x: Tensor, y: Tensor) -> Tensor:
        def leaf(part: Formula) -> Any:
            if part[0] == "scalar":
                return scalars[part[1]]
            return blurs.apply(their_blurs[part[1]], at_pixel(part[2], x, y))

        ssim_map = evaluate(formula, leaf)
        return ssim_map.mean() if takes_mean else ssim_map

    result = calls.run(lambda x, y: dispatch.compute(request, x, y).value, as_written, x, y)
    calls.announce(name, x, y, _options_for(request))
    return result

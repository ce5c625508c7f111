"""The functions of two images that we offer in place of a native SSIM."""

from __future__ import annotations

import itertools
from typing import Iterator, Mapping, NamedTuple, Tuple, TypeVar, Union

import torch
from torch import Tensor

from ..._options import PADDINGS
from ..._torch_versions import constant_under_compile
from ...backends import reference
from ...backends.request import MAP, MEAN, PER_IMAGE, Request
from ...window import Window
from .. import joining
from ..report import report

Item = TypeVar("Item")
Result = Union[Tensor, Tuple[Tensor, Tensor]]  # one value, or L1 and SSIM


@constant_under_compile
def _say_that_a_gradient_is_dropped() -> bool:
    report.say(
        "the second image wants a gradient. Like fused-ssim itself, our stand-in gives it none. "
        "If your fork does, build that, or import from splat_ssim.compat.fused_ssim."
    )
    return True


def without_gradient(second: Tensor) -> Tensor:
    """For a stand-in, which cannot know whether the package that it replaces would do the same."""
    if second.requires_grad and torch.is_grad_enabled():
        _say_that_a_gradient_is_dropped()
    return second.detach()


class Convention(NamedTuple):
    description: str
    request: Request
    detaches_second: bool = False  # fused-ssim gives its second image no gradient
    is_proven: bool = True

    def compute(self, x: Tensor, y: Tensor) -> Result:
        if self.detaches_second and y.requires_grad:
            y = y.detach() if self.is_proven else without_gradient(y)
        if self.request.two_terms:
            return joining.l1_and_ssim(self.request, x, y)
        return joining.ssim(self.request, x, y)

    def reference(self, x: Tensor, y: Tensor) -> Result:
        value, l1, _ = reference.evaluate(self.request, x, y, None)
        return (l1, value) if self.request.two_terms and l1 is not None else value


def _distinct(*values: Item) -> list[Item]:
    return list(dict.fromkeys(values))


def textbook(x: Tensor, result: Result, arguments: Mapping[str, object]) -> Iterator[Convention]:
    """Those that give such a result, the likeliest first. Arguments suggest numbers."""
    numbers = [value for value in arguments.values() if isinstance(value, (int, float))]
    numbers = [number for number in numbers if number > 0 and not isinstance(number, bool)]
    sizes = _distinct(*(n for n in numbers if isinstance(n, int) and n % 2 and 1 < n < 16), 11)
    sigmas = _distinct(1.5, *(float(n) for n in numbers if n < 8))
    windows = [Window(size, sigma) for size in sizes for sigma in sigmas]
    windows += [Window(size, uniform=True) for size in _distinct(*sizes, 3)]
    ranges = _distinct(1.0, *(float(n) for n in numbers if n not in sizes), 255.0)
    values = _values_like(result, _distinct(*(n for n in numbers if n < 1), 0.2))
    for window, data_range, padding, value in itertools.product(windows, ranges, PADDINGS, values):
        c1, c2 = window._constants(data_range)
        request = values[value].but(
            padding=PADDINGS[padding],
            c1=c1,
            c2=c2,
            data_range=data_range,
            taps=window._taps(),
            channels_last=has_channels_last(x),
        )
        yield Convention(f"{value}, {window.size} taps, padding {padding}", request)


def _values_like(result: Result, shares_of_ssim: list[float]) -> dict[str, Request]:
    if not isinstance(result, Tensor):
        return {"L1 and SSIM": Request(two_terms=True)}
    ssim = Request(reduction={0: MEAN, 1: PER_IMAGE}.get(result.ndim, MAP))
    values = {
        "SSIM": ssim,
        "1 - SSIM": ssim.but(offset=0.0, dssim_weight=1.0),
        "(1 - SSIM) / 2": ssim.but(offset=0.0, dssim_weight=0.5),
    }
    if ssim.reduction != MAP:
        for share in shares_of_ssim:
            loss = ssim.but(offset=0.0, dssim_weight=share, l1_weight=1 - share)
            values[f"{share:g} (1 - SSIM) + {1 - share:g} L1"] = loss
    return values


def has_channels_last(x: Tensor) -> bool:
    return x.ndim > 2 and x.shape[-1] <= 4 < x.shape[-3]

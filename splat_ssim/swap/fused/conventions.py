"""The functions of two images that we offer in place of a native SSIM."""

from __future__ import annotations

import itertools
from typing import Iterator, Mapping, NamedTuple, TypeVar

from torch import Tensor

from ..._options import PADDINGS
from ...backends.request import MAP, MEAN, PER_IMAGE, Request
from ...window import Window
from .. import joining

Item = TypeVar("Item")


class Convention(NamedTuple):
    description: str
    request: Request
    detaches_second: bool = False  # fused-ssim gives its second image no gradient
    is_proven: bool = True

    def compute(self, x: Tensor, y: Tensor) -> Tensor:
        withholds_gradient = self.detaches_second and y.requires_grad
        return joining.ssim(self.request, x, y.detach() if withholds_gradient else y)


def _distinct(*values: Item) -> list[Item]:
    return list(dict.fromkeys(values))


def textbook(x: Tensor, result: Tensor, arguments: Mapping[str, object]) -> Iterator[Convention]:
    """Those that give a result of this rank, the likeliest first. Arguments suggest numbers."""
    numbers = [value for value in arguments.values() if isinstance(value, (int, float))]
    numbers = [number for number in numbers if number > 0 and not isinstance(number, bool)]
    sizes = _distinct(*(n for n in numbers if isinstance(n, int) and n % 2 and 1 < n < 16), 11)
    sigmas = _distinct(1.5, *(float(n) for n in numbers if n < 8))
    windows = [Window(size, sigma) for size in sizes for sigma in sigmas]
    windows += [Window(size, uniform=True) for size in _distinct(*sizes, 3)]
    ranges = _distinct(1.0, *(float(n) for n in numbers if n not in sizes), 255.0)
    reduction = {0: MEAN, 1: PER_IMAGE}.get(result.ndim, MAP)
    values = {
        "SSIM": (1.0, -1.0, 0.0),
        "1 - SSIM": (0.0, 1.0, 0.0),
        "(1 - SSIM) / 2": (0.0, 0.5, 0.0),
    }
    if reduction != MAP:
        for share in _distinct(*(n for n in numbers if n < 1), 0.2):
            values[f"{share:g} (1 - SSIM) + {1 - share:g} L1"] = (0.0, share, 1 - share)
    for window, data_range, padding, value in itertools.product(windows, ranges, PADDINGS, values):
        c1, c2 = window._constants(data_range)
        offset, dssim_weight, l1_weight = values[value]
        request = Request(
            padding=PADDINGS[padding],
            reduction=reduction,
            c1=c1,
            c2=c2,
            data_range=data_range,
            offset=offset,
            dssim_weight=dssim_weight,
            l1_weight=l1_weight,
            taps=window._taps(),
            channels_last=has_channels_last(x),
        )
        yield Convention(f"{value}, {window.size} taps, padding {padding}", request)


def has_channels_last(x: Tensor) -> bool:
    return x.ndim > 2 and x.shape[-1] <= 4 < x.shape[-3]

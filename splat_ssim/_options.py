"""Checks a call's options, and turns them into a `Request`."""

from __future__ import annotations

import inspect
import math
from numbers import Real
from typing import Callable, Collection, Hashable, Mapping, Sequence

from torch import Tensor

from . import _torch_versions as versions
from ._images import check_pair
from .backends.request import KERNELS, MAP, MEAN, PER_IMAGE, REFLECT, SAME, VALID, Request
from .window import Window

try:
    from typing import Literal, TypedDict
except ImportError:  # Python 3.7, where torch brings this package
    from typing_extensions import Literal, TypedDict

Kernel = Literal["auto", "one-pass", "saved-maps"]


class Options(TypedDict, total=False):
    """The keyword options of every function and module; docs/api.md explains them."""

    padding: Literal["same", "valid", "reflect"]
    channel_axis: int | None
    data_range: float
    mask: Tensor | None
    reduction: Literal["mean", "image", "none"]
    backend: Literal["auto", "fused", "torch"]
    window: Window
    channel_weights: Sequence[float] | None
    exponents: Sequence[float] | None
    clamp: bool
    kernel: Kernel


DEFAULTS: Options = {
    "padding": "same",
    "channel_axis": None,
    "data_range": 1.0,
    "mask": None,
    "reduction": "mean",
    "backend": "auto",
    "window": Window(),
    "channel_weights": None,
    "exponents": None,
    "clamp": False,
    "kernel": "auto",
}
NAMES = tuple(Options.__annotations__)
PADDINGS = {"same": SAME, "valid": VALID, "reflect": REFLECT}
REDUCTIONS = {"mean": MEAN, "image": PER_IMAGE, "none": MAP}
BACKENDS = ("auto", "fused", "torch")
MAX_REQUESTS = 8192
# Training repeats one call. Checking its arguments anew would cost each step some 20 µs.
_requests: dict[Hashable, Request] = {}


def showing_options(**defaults: object) -> Callable[[versions.Function], versions.Function]:
    """Makes `help` and `inspect.signature` list the options in place of `**options`.

    The function itself stays as it is, so a call costs no more. `defaults` are those of its own
    that differ from the usual ones.
    """

    def decorate(function: versions.Function) -> versions.Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        for name, default in {**DEFAULTS, **defaults}.items():
            option = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            parameters.append(option)
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorate


def check_names(options: Mapping[str, object]) -> None:
    for name in options:
        if name not in NAMES:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(NAMES)}")


def _choice(options: Mapping[str, object], name: str, choices: Collection[str]) -> str:
    value = options[name]
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"expected {name} to be one of {list(choices)}, got {value!r}")
    return value


def checked_weights(name: str, values: Sequence[float], count: int | None) -> tuple[float, ...]:
    weights = tuple(float(value) for value in values)
    wrong_count = len(weights) == 0 or (count is not None and len(weights) != count)
    if wrong_count or not all(0 <= weight < math.inf for weight in weights):
        amount = "one or more" if count is None else count
        raise ValueError(f"expected {name} to be {amount} numbers, none negative, got {values!r}")
    return weights


def _channel_weights(values: Sequence[float], channels: int, reduction: int) -> tuple[float, ...]:
    weights = checked_weights("channel_weights", values, channels)
    if reduction == MAP:
        raise ValueError("channel_weights average the channels, which a map keeps apart")
    if sum(weights) == 0:
        raise ValueError(f"expected a positive weight among channel_weights, got {values!r}")
    return tuple(weight / sum(weights) for weight in weights)


def check_scales(request: Request, x: Tensor, scales: int) -> None:
    request.refuse_one_pass("MS-SSIM")
    if request.reduction == MAP:
        raise ValueError("MS-SSIM has no map; use reduction='mean' or 'image'")
    sides, least = request.planes(x).shape[2:], len(request.taps) << (scales - 1)
    if min(sides) < least:
        raise ValueError(
            f"MS-SSIM over {scales} scales needs at least {least} pixels a side, got "
            f"{list(sides)}; pass fewer weights for fewer scales"
        )


def check_size(request: Request, shape: Sequence[int]) -> None:
    sides, padding, least = shape[2:], request.padding, request.least_side()
    if any(side < least for side in sides):
        raise ValueError(
            f"padding={list(PADDINGS)[padding]!r} needs at least {least} pixels a side, got "
            f"{list(sides)} with {shape[1]} channels; use padding='same', or "
            "channel_axis=-1 if the channels come last"
        )


def _is_channels_last(shape: Sequence[int], axis: int | None) -> bool:
    ndim = len(shape)
    if ndim < 2:
        raise ValueError(f"expected [H,W], [C,H,W] or [...,C,H,W] images, got shape {list(shape)}")
    if axis is None:
        if ndim > 2 and shape[-1] <= 4 and shape[-3] > 16:
            raise ValueError(
                f"shape {list(shape)} looks channels-last; pass channel_axis=-1, or "
                f"channel_axis=-3 if these really are {shape[-3]} channels of width {shape[-1]}"
            )
        return False

    # An [H,W] image has no channel axis that could be counted from the front.
    before_the_sides = (-3, ndim - 3) if ndim > 2 else (-3,)
    after_the_sides = (-1, ndim - 1) if ndim > 2 else (-1,)
    if axis not in before_the_sides + after_the_sides:
        raise ValueError(
            f"expected channel_axis {' or '.join(map(str, before_the_sides))} for [...,C,H,W] "
            f"images, or {' or '.join(map(str, after_the_sides))} for [...,H,W,C]; got {axis!r} "
            f"for shape {list(shape)}"
        )
    return axis in after_the_sides


def checked_request(x: Tensor, y: Tensor, given: Options) -> Request:
    """The request for SSIM itself. This checks all of a call but its mask."""
    check_pair(x, y)
    check_names(given)
    options: Options = {**DEFAULTS, **given}
    data_range = options["data_range"]
    if not isinstance(data_range, Real) or not 0 < float(data_range) < math.inf:
        raise ValueError(f"expected data_range to be a positive number, got {data_range!r}")
    window = options["window"]
    if not isinstance(window, Window):
        raise TypeError(f"expected window to be a splat_ssim.Window, got {window!r}")
    clamp = options["clamp"]
    if clamp not in (False, True):
        raise ValueError(
            f"expected clamp to be True or False, got {clamp!r}; its bounds are 0 and data_range"
        )
    c1, c2 = window._constants(float(data_range))
    given_exponents = options["exponents"]
    exponents = (
        None if given_exponents is None else checked_weights("exponents", given_exponents, 3)
    )
    request = Request(
        padding=PADDINGS[_choice(options, "padding", PADDINGS)],
        reduction=REDUCTIONS[_choice(options, "reduction", REDUCTIONS)],
        c1=c1,
        c2=c2,
        data_range=float(data_range),
        taps=window._taps(),
        exponents=None if exponents == (1, 1, 1) else exponents,
        channels_last=_is_channels_last(x.shape, options["channel_axis"]),
        backend=_choice(options, "backend", BACKENDS),
        kernel=_choice(options, "kernel", KERNELS),
        batch_shape=tuple(x.shape[:-3]) if x.ndim > 4 else None,
        clamps=bool(clamp),
    )
    if request.reduction != MEAN:
        request.refuse_one_pass(f"reduction={options['reduction']!r}")

    first_batch = x if x.ndim <= 4 else x[(0,) * (x.ndim - 4)]
    shape = request.planes(first_batch).shape
    check_size(request, shape)
    weights = options["channel_weights"]
    if weights is None:
        return request
    return request.but(channel_weights=_channel_weights(weights, shape[1], request.reduction))


def check_lambda(lambda_dssim: float) -> None:
    if not 0 <= lambda_dssim <= 1:
        raise ValueError(f"expected lambda_dssim to be a number in [0, 1], got {lambda_dssim!r}")


def _new_request(
    x: Tensor, y: Tensor, options: Options, lambda_dssim: float | None, fields: Mapping[str, bool]
) -> Request:
    request = checked_request(x, y, options).without_exponents().but(**fields)
    if request.two_terms:
        request = request.but(with_terms=True)
    if lambda_dssim is None:
        return request
    check_lambda(lambda_dssim)
    weight = float(lambda_dssim)
    return request.but(offset=0.0, dssim_weight=weight, l1_weight=1 - weight)


def _cannot_change(option: object) -> bool:
    """A tensor can be a key too, but it can be written while it stays the same key."""
    if isinstance(option, tuple):
        return all(_cannot_change(item) for item in option)
    return option is None or isinstance(option, (str, int, float, Window))


def request_for(
    x: Tensor, y: Tensor, options: Options, lambda_dssim: float | None = None, **fields: bool
) -> Request:
    """The checked request, which is remembered for later calls with the same arguments.

    It is for the loss with this `lambda_dssim`, or with None for SSIM itself. `fields` are those
    of `Request` that no option sets, such as `two_terms`.
    """
    are_tensors = isinstance(x, Tensor) and isinstance(y, Tensor)
    if not are_tensors or versions.is_traced(x, y):
        return _new_request(x, y, options, lambda_dssim, fields)

    settings = tuple([item for item in options.items() if item[0] != "mask"])
    arguments = (lambda_dssim, settings, *fields.items())
    key = (arguments, x.shape, y.shape, x.dtype, y.dtype, x.device, y.device)
    try:
        return _requests[key]
    except (KeyError, TypeError):  # An option such as a list cannot be a key.
        pass
    request = _new_request(x, y, options, lambda_dssim, fields)
    if _cannot_change(arguments):
        if len(_requests) >= MAX_REQUESTS:
            _requests.clear()
        _requests[key] = request
    return request

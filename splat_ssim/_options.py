"""Checks a call's images and options, and turns them into a `Request`."""

from __future__ import annotations

import math
from numbers import Real
from typing import Collection, Mapping, NamedTuple, Sequence

import torch
from torch import Tensor

from .backends.problem import Images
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
    channel_axis: int
    data_range: float
    mask: Tensor | None
    reduction: Literal["mean", "image", "none"]
    backend: Literal["auto", "fused", "torch"]
    window: Window
    channel_weights: Sequence[float] | None
    exponents: Sequence[float] | None
    clamp: bool
    kernel: Kernel


class Goal(NamedTuple):
    """What a public function computes, whatever its options."""

    lambda_dssim: float | None = None  # the weight of 1 − SSIM in a loss; None for SSIM itself
    with_terms: bool = False  # these three are as in a Request
    two_terms: bool = False
    expect_backward: bool = True


NAMES = tuple(Options.__annotations__)
PADDINGS = {"same": SAME, "valid": VALID, "reflect": REFLECT}
REDUCTIONS = {"mean": MEAN, "image": PER_IMAGE, "none": MAP}
BACKENDS = ("auto", "fused", "torch")
IMAGE_TYPES = (torch.float32, torch.uint8, torch.float16, torch.bfloat16, torch.float64)
STANDARD_WINDOW = Window()


def check_names(options: Mapping[str, object]) -> None:
    for name in options:
        if name not in NAMES:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(NAMES)}")


def _choice(
    options: Mapping[str, object], name: str, choices: Collection[str], default: str
) -> str:
    value = options.get(name, default)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"expected {name} to be one of {list(choices)}, got {value!r}")
    return value


def check_pair(x: Tensor, y: Tensor) -> None:
    for image in (x, y):
        if not isinstance(image, Tensor):
            raise TypeError(
                f"expected a torch.Tensor, got {type(image).__name__}; use torch.as_tensor()"
            )
        if image.dtype not in IMAGE_TYPES:
            raise TypeError(
                f"expected a floating-point or uint8 image, got {image.dtype}; "
                "convert it with .float() and pass its data_range"
            )
    if x.shape != y.shape:
        raise ValueError(
            f"expected images of one shape, got {list(x.shape)} and {list(y.shape)}; "
            "permute, resize or expand one of them"
        )
    if x.device != y.device:
        raise ValueError(
            f"expected images on one device, got {x.device} and {y.device}; move one with .to()"
        )
    if x.numel() == 0:
        raise ValueError(f"expected images with at least one pixel, got shape {list(x.shape)}")


def _mask_planes(mask: Tensor, x: Tensor, dtype: torch.dtype) -> Tensor:
    """A [B,1,H,W] view for [B,C,H,W] images. Weights are converted to `dtype`."""
    if mask.dtype != torch.bool and not mask.is_floating_point():
        raise TypeError(
            f"expected a bool or floating-point mask, got {mask.dtype}; "
            "pass `mask > 0`, or weights in [0, 1] such as `mask / 255`"
        )
    if mask.device != x.device:
        raise ValueError(f"expected the mask on {x.device}, got {mask.device}; move it with .to()")
    if mask.requires_grad and torch.is_grad_enabled():
        raise ValueError("the mask requires a gradient, but gets none; pass `mask.detach()`")
    if mask.dtype != torch.bool:
        mask = mask.to(dtype).resolve_neg()
    batch, _, height, width = x.shape
    shape = tuple(mask.shape)
    for b in (batch, 1):
        if shape in ((b, height, width), (b, 1, height, width), (b, height, width, 1)):
            return mask.reshape(b, 1, height, width).expand(batch, -1, -1, -1)
    if shape in ((height, width), (height, width, 1)):
        return mask.reshape(1, 1, height, width).expand(batch, -1, -1, -1)
    raise ValueError(
        f"expected a mask of shape {[height, width]} or {[batch, height, width]}, with or without "
        f"a channel axis of size 1, got {list(shape)}"
    )


def _flat_mask(mask: Tensor, batch_shape: tuple[int, ...]) -> Tensor:
    """With one batch axis. It must have all of the images' or none, but they may be of size 1."""
    if mask.ndim == 2 or mask.shape[2:] == (1,):
        return mask
    own, rest = mask.shape[: len(batch_shape)], mask.shape[len(batch_shape) :]
    if len(rest) not in (2, 3) or any(a not in (1, b) for a, b in zip(own, batch_shape)):
        raise ValueError(
            f"expected a mask with the images' leading axes {list(batch_shape)} or with none, "
            f"got shape {list(mask.shape)}"
        )
    return mask.expand(*batch_shape, *rest).reshape(-1, *rest)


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


def _refuse_one_pass(request: Request, feature: str) -> None:
    """This holds on every device, so that code that works on a CPU works on a GPU too."""
    if request.kernel == "one-pass":
        raise ValueError(
            f"kernel='one-pass' computes a mean with no mask, and cannot take {feature}; "
            "pass kernel='auto' or kernel='saved-maps'"
        )


def check_scales(request: Request, x: Tensor, scales: int) -> None:
    _refuse_one_pass(request, "MS-SSIM")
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


def _is_channels_last(shape: Sequence[int], options: Mapping[str, object]) -> bool:
    if len(shape) < 2:
        raise ValueError(f"expected [H,W], [C,H,W] or [...,C,H,W] images, got shape {list(shape)}")
    axis = options.get("channel_axis", -3)
    if axis not in (-3, -1):
        raise ValueError(f"expected channel_axis -3 ([B,C,H,W]) or -1 ([B,H,W,C]), got {axis!r}")
    if "channel_axis" not in options and len(shape) > 2 and shape[-1] <= 4 and shape[-3] > 16:
        raise ValueError(
            f"shape {list(shape)} looks channels-last; pass channel_axis=-1, or channel_axis=-3 "
            f"if these really are {shape[-3]} channels of width {shape[-1]}"
        )
    return axis == -1


def checked_request(x: Tensor, y: Tensor, options: Options, goal: Goal) -> Request:
    """Checks all of a call but its mask."""
    check_pair(x, y)
    check_names(options)
    data_range = options.get("data_range", 1.0)
    if not isinstance(data_range, Real) or not 0 < float(data_range) < math.inf:
        raise ValueError(f"expected data_range to be a positive number, got {data_range!r}")
    window = options.get("window", STANDARD_WINDOW)
    if not isinstance(window, Window):
        raise TypeError(f"expected window to be a splat_ssim.Window, got {window!r}")
    clamp = options.get("clamp", False)
    if clamp not in (False, True):
        raise ValueError(
            f"expected clamp to be True or False, got {clamp!r}; its bounds are 0 and data_range"
        )
    c1, c2 = window._constants(float(data_range))
    given_exponents = options.get("exponents")
    exponents = (
        None if given_exponents is None else checked_weights("exponents", given_exponents, 3)
    )
    request = Request(
        padding=PADDINGS[_choice(options, "padding", PADDINGS, "same")],
        reduction=REDUCTIONS[_choice(options, "reduction", REDUCTIONS, "mean")],
        c1=c1,
        c2=c2,
        data_range=float(data_range),
        taps=window._taps(),
        exponents=None if exponents == (1, 1, 1) else exponents,
        channels_last=_is_channels_last(x.shape, options),
        backend=_choice(options, "backend", BACKENDS, "auto"),
        kernel=_choice(options, "kernel", KERNELS, "auto"),
        batch_shape=tuple(x.shape[:-3]) if x.ndim > 4 else None,
        with_terms=goal.with_terms or goal.two_terms,
        two_terms=goal.two_terms,
        clamps=bool(clamp),
        expect_backward=goal.expect_backward,
    )
    if request.reduction != MEAN:
        _refuse_one_pass(request, f"reduction={options['reduction']!r}")
    weight = goal.lambda_dssim
    if weight is not None:
        if not 0 <= weight <= 1:
            raise ValueError(f"expected lambda_dssim to be a number in [0, 1], got {weight!r}")
        request = request.but(offset=0.0, dssim_weight=float(weight), l1_weight=1 - float(weight))

    first_batch = x if x.ndim <= 4 else x[(0,) * (x.ndim - 4)]
    shape = request.planes(first_batch).shape
    check_size(request, shape)
    weights = options.get("channel_weights")
    if weights is None:
        return request
    return request.but(channel_weights=_channel_weights(weights, shape[1], request.reduction))


def prepared_images(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Images:
    """With at most one batch axis, and with the mask checked and as [B,1,H,W]."""
    if request.batch_shape is not None:  # views, if the strides allow
        x, y = x.flatten(0, -4), y.flatten(0, -4)
    if mask is None:
        return Images(x, y, None)
    if not isinstance(mask, Tensor):
        raise TypeError(f"expected mask to be a torch.Tensor, got {type(mask).__name__}")
    _refuse_one_pass(request, "a mask")
    if request.batch_shape is not None:
        mask = _flat_mask(mask, request.batch_shape)
    dtype = torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
    return Images(x, y, _mask_planes(mask, request.planes(x.detach()), dtype))

"""What a kernel is compiled for, and what it is handed: include/params.h's `KernelParams`."""

from __future__ import annotations

import functools
import itertools
from ctypes import Structure, c_double, c_float, c_int, c_int64, c_void_p
from typing import NamedTuple, Sequence

import torch
from torch import Tensor

from .request import MAP, Images, Request, is_interleaved

RADIUS = 5
MAX_COUNT = 2**29  # The kernels count in 32 bits, and a mirrored index is twice the side.
FORMATS = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2, torch.uint8: 3, torch.bool: 4}
WEIGHT = 5  # the format of a float32 mask
IMAGES = ("x", "y", "mask", "map", "grad_output", "l1_grad_output", "gradient")
BUFFERS = ("value", "l1", "ssim", "saved", "tile_sums")
NUMBERS = ("luminance", "c1", "c2", "eps", "data_range", "offset", "dssim_weight", "l1_weight")


class Variant(NamedTuple):
    """What a kernel may be compiled for: never an image's size."""

    x: torch.dtype = torch.float32
    y: torch.dtype = torch.float32
    masked: bool = False
    is_map: bool = False
    interleaved: bool = False
    clamps: bool = False
    one_pass: bool = False  # CUDA only
    saves_signs: bool = False  # one pass only: for two terms

    @classmethod
    def of(cls, request: Request, images: Images) -> Variant:
        return cls(
            x=images.x.dtype,
            y=images.y.dtype,
            masked=images.mask is not None,
            is_map=request.reduction == MAP,
            interleaved=is_interleaved(request.planes(images.x)),
            clamps=request.clamps,
        )

    def in_one_pass(self, request: Request) -> Variant:
        return self._replace(one_pass=True, saves_signs=request.two_terms)


class Image(Structure):
    _fields_ = [
        ("data", c_void_p),
        *((name, c_int64) for name in ("batch", "channel", "row", "column", "format")),
    ]


class BlurWeights(Structure):
    _fields_ = [
        (name, c_float)
        for name in ("inner_near", "inner_far", "outer_near", "outer_far", "outer", "scale")
    ]


class Window(Structure):
    _fields_ = [
        ("blur", BlurWeights),
        ("radius", c_int),
        ("taps", c_double * (RADIUS + 1)),
    ]


class Scales(Structure):
    _fields_ = [("dssim", c_float), ("l1", c_float)]


class KernelParams(Structure):
    _fields_ = [
        *((name, Image) for name in IMAGES),
        *((name, c_void_p) for name in BUFFERS),
        *((name, c_int) for name in ("batch", "channels", "height", "width")),
        *((name, c_int) for name in ("padding", "reduction", "two_terms", "clamps")),
        *((name, c_float) for name in (*NUMBERS, "byte_divisor")),
        ("window", Window),
        *((name, c_int) for name in ("tiles_across", "tiles_down", "tile_height")),
        ("pixel_scales", Scales),
        ("inverse_elements", c_float),
    ]


def fits_kernels(taps: tuple[float, ...]) -> bool:
    """Whether the window is short and symmetric, sums to 1, and never rises towards its ends."""
    half = taps[len(taps) // 2 :]
    falls = all(a >= b >= 0 for a, b in zip(half, half[1:]))
    return len(half) <= RADIUS + 1 and taps == taps[::-1] and falls and abs(sum(taps) - 1) < 1e-6


def _gain(weights: BlurWeights) -> float:
    """What a horizontal and a vertical blur together make of an image of ones."""
    inner = 1 + 2 * (weights.inner_near + weights.inner_far)
    outer = 1 + 2 * (weights.outer_near + weights.outer_far)
    return (inner + 2 * weights.outer * outer) ** 2


def _blur_weights(taps: Sequence[float]) -> BlurWeights:
    """The coefficients of include/blur.h, for six taps from the middle outwards.

    If the scale does not undo the gain exactly, every variance is biased. So two coefficients may
    move by a last bit or two, to where float32 holds the scale best.
    """
    h0, h1, h2, h3, h4, h5 = taps
    nudges = [1 + last_bits * 2**-23 for last_bits in range(-2, 3)]
    candidates = []
    for inner_nudge, outer_nudge in itertools.product(nudges, nudges):
        weights = BlurWeights(  # This rounds them to float32.
            inner_near=(h1 - h5) / h0,
            inner_far=(h2 - h4) / h0 * inner_nudge,
            outer_near=h4 / h3 if h3 else 0,
            outer_far=h5 / h3 if h3 else 0,
            outer=h3 / h0 * outer_nudge,
        )
        weights.scale = 1 / _gain(weights)
        candidates.append(weights)
    return min(candidates, key=lambda weights: abs(weights.scale * _gain(weights) - 1))


@functools.lru_cache(maxsize=64)
def _window(taps: tuple[float, ...]) -> Window:
    half = taps[len(taps) // 2 :]
    window = Window(taps=tuple(tap / sum(taps) for tap in half), radius=len(taps) // 2)
    window.blur = _blur_weights(list(window.taps))
    return window


def image_of(tensor: Tensor, channels_last: bool = False) -> Image:
    """Missing leading axes are broadcast."""
    strides = tensor.stride()
    if channels_last and len(strides) > 2:
        strides = (*strides[:-3], strides[-1], *strides[-3:-1])
    padded = (0, 0, 0, 0, *strides)[-4:]
    return Image(tensor.data_ptr(), *padded, FORMATS[tensor.dtype])


def grad_output_of(request: Request, grad_output: Tensor | None) -> Image:
    """Unless it is a map, it is a scalar, [B] or [B,C], and is broadcast over the other axes."""
    if grad_output is None:
        return Image()
    if request.reduction == MAP:
        return image_of(grad_output, request.channels_last)
    return Image(grad_output.data_ptr(), *grad_output.stride())


def params_of(request: Request, images: Images, planes_shape: Sequence[int]) -> KernelParams:
    """With the request's numbers and the images' strides, and no results yet."""
    batch, channels, height, width = planes_shape
    if max(batch * channels, height, width) > MAX_COUNT:
        raise ValueError(
            f"the kernels take at most {MAX_COUNT:,} rows, columns, and channels of all the images "
            f"together, got shape {list(images.x.shape)}"
        )
    params = KernelParams(
        x=image_of(images.x, request.channels_last),
        y=image_of(images.y, request.channels_last),
        batch=batch,
        channels=channels,
        height=height,
        width=width,
        padding=request.padding,
        reduction=request.reduction,
        two_terms=request.two_terms,
        clamps=request.clamps,
        window=_window(request.taps),
        byte_divisor=255 / request.data_range,
        **{name: getattr(request, name) for name in NUMBERS},
    )
    if images.mask is not None:
        params.mask = image_of(images.mask)
        params.mask.channel = 0  # all the channels share it
        if images.mask.is_floating_point():
            params.mask.format = WEIGHT
    return params

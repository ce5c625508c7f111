"""What every backend is asked to compute, and its packing into cuda/problem.h's `Problem`."""

import functools
import struct
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

RADIUS = 5
SAME, VALID, REFLECT = range(3)
MEAN, PER_IMAGE, PER_PLANE, MAP = range(4)  # but for MAP, how many axes the value keeps
FORMATS = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2, torch.uint8: 3, torch.bool: 4}


class Spec(NamedTuple):
    """value = offset + dssim_weight · D-SSIM + l1_weight · L1; cuda/problem.h explains the rest."""

    padding: int
    reduction: int
    luminance: float
    c1: float
    c2: float
    eps: float
    data_range: float
    offset: float
    dssim_weight: float
    l1_weight: float


class Terms(NamedTuple):
    """The value, and the L1 and SSIM that went into it: detached, and empty for a map."""

    value: Tensor
    l1: Tensor
    ssim: Tensor


class Kind(NamedTuple):
    """What a call's kernels may be specialised for: never an image's size."""

    x: torch.dtype
    y: torch.dtype
    masked: bool
    is_map: bool
    interleaved: bool

    @classmethod
    def of(cls, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> "Kind":
        return cls(x.dtype, y.dtype, mask is not None, spec.reduction == MAP, is_interleaved(x))


class KernelError(RuntimeError):
    """A native kernel cannot be built, loaded or run."""


class Plan(Protocol):
    """A device's kernels, set up for one Spec and for images of given sizes, strides and dtypes.

    x and y are [B,C,H,W], and the mask is [B,1,H,W].
    """

    def forward(
        self, x: Tensor, y: Tensor, mask: Tensor | None, save: bool
    ) -> tuple[Terms, Tensor | None]:
        """The terms and, if `save`, whatever makes the gradient for x cheap."""

    def backward(
        self,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        saved: Tensor | None,
        upstream: Tensor,
        reuse: bool,
    ) -> Tensor:
        """The gradient for x, from scratch if nothing was saved. `reuse` gives `saved` away."""


class Kernels(Protocol):
    """A device's native loss."""

    def prepare(self, kind: Kind) -> object:
        """Readies the kernels for such calls, or raises KernelError."""

    def plan(self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> Plan:
        """Prepares too."""

    def empty_saved(self, x: Tensor, spec: Spec) -> Tensor | None:
        """An unfilled tensor like the one that a plan's `forward` saves."""


def is_interleaved(x: Tensor) -> bool:
    """Whether a pixel's channels lie side by side in memory."""
    return x.shape[1] > 1 and x.stride(1) == 1 and x.stride(3) > 1


def empty_terms(x: Tensor, spec: Spec) -> Terms:
    """Unfilled results. A map is laid out like x."""
    if spec.reduction != MAP:
        value = x.new_empty(x.shape[: spec.reduction], dtype=torch.float32)
        return Terms(value, torch.empty_like(value), torch.empty_like(value))
    batch, channels, height, width = x.shape
    border = 2 * RADIUS if spec.padding == VALID else 0
    layout = torch.channels_last if is_interleaved(x) else torch.contiguous_format
    size = (batch, channels, height - border, width - border)
    value = torch.empty(size, dtype=torch.float32, device=x.device, memory_format=layout)
    return Terms(value, value.new_empty(0), value.new_empty(0))


LAYOUT = struct.Struct("=" + "Q40s" * 6 + "5Q64s")  # an Image is its address and its view
_VIEW = struct.Struct("=5q")
_SCALARS = struct.Struct("=6i9f")


@functools.lru_cache(maxsize=256)
def _view(strides: tuple[int, ...], dtype: torch.dtype) -> bytes:
    """Missing trailing axes, as in a scalar or a [B] upstream, are broadcast."""
    return _VIEW.pack(*strides, *[0] * (4 - len(strides)), FORMATS[dtype])


def _image(image: Tensor | None) -> tuple[int, bytes]:
    return (0, b"") if image is None else (image.data_ptr(), _view(image.stride(), image.dtype))


class Packer:
    """Makes `Problem`s. What a plan fixes is packed once."""

    def __init__(self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> None:
        self._x, self._y = _image(x)[1], _image(y)[1]
        self._mask = _image(None if mask is None else mask.expand(-1, 2, -1, -1))[1]  # stride 0
        self._scalars = _SCALARS.pack(*x.shape, *spec, 255 / spec.data_range)
        self._is_map = spec.reduction == MAP

    def pack(
        self,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        terms: Terms | None = None,
        upstream: Tensor | None = None,
        gradient: Tensor | None = None,
        saved: Tensor | None = None,
        partials: Tensor | None = None,
    ) -> bytes:
        map_out, results = (0, b""), (0, 0, 0)
        if terms is not None and self._is_map:
            map_out = _image(terms.value)
        elif terms is not None:
            results = (terms.value.data_ptr(), terms.l1.data_ptr(), terms.ssim.data_ptr())
        return LAYOUT.pack(
            x.data_ptr(),
            self._x,
            y.data_ptr(),
            self._y,
            0 if mask is None else mask.data_ptr(),
            self._mask,
            *map_out,
            *_image(upstream),
            *_image(gradient),
            *results,
            0 if saved is None else saved.data_ptr(),
            0 if partials is None else partials.data_ptr(),
            self._scalars,
        )

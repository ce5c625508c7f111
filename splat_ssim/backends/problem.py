"""What every backend is asked to compute, and its packing into cuda/problem.h's `Problem`."""

import struct
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

RADIUS = 5
SAME, VALID, REFLECT = range(3)
MEAN, PER_IMAGE, PER_PLANE, MAP = range(4)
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


class KernelError(RuntimeError):
    """A native kernel cannot be built, loaded or run."""


class Kernels(Protocol):
    """A device's native loss. x and y are [B,C,H,W]; the mask is [B,1,H,W]."""

    def prepare(self, x: torch.dtype, y: torch.dtype, masked: bool, interleaved: bool) -> object:
        """Readies the kernels for such a call, or raises KernelError."""

    def forward(
        self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, save: bool
    ) -> tuple[Terms, Tensor | None]:
        """The terms and, if `save`, whatever makes the gradient for x cheap."""

    def backward(
        self,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        spec: Spec,
        saved: Tensor | None,
        upstream: Tensor,
        reuse: bool,
    ) -> Tensor:
        """The gradient for x, from scratch if nothing was saved. `reuse` gives `saved` away."""

    def empty_saved(self, x: Tensor, spec: Spec) -> Tensor | None:
        """An unfilled tensor like the one that `forward` saves."""


def is_interleaved(x: Tensor) -> bool:
    """Whether a pixel's channels lie side by side in memory."""
    return x.shape[1] > 1 and x.stride(1) == 1 and x.stride(3) > 1


def empty_terms(x: Tensor, spec: Spec) -> Terms:
    """Unfilled results. A map is laid out like x."""
    batch, channels, height, width = x.shape
    device, dtype = x.device, torch.float32
    shape = ((), (batch,), (batch, channels), (0,))[spec.reduction]
    l1 = torch.empty(shape, dtype=dtype, device=device)
    if spec.reduction != MAP:
        return Terms(torch.empty_like(l1), l1, torch.empty_like(l1))
    border = 2 * RADIUS if spec.padding == VALID else 0
    layout = torch.channels_last if is_interleaved(x) else torch.contiguous_format
    size = (batch, channels, height - border, width - border)
    value = torch.empty(size, dtype=dtype, device=device, memory_format=layout)
    return Terms(value, l1, torch.empty_like(l1))


LAYOUT = struct.Struct("=" + "Q5q" * 6 + "5Q6i8f")
_ABSENT = (0,) * 6


def _image(image: Tensor | None) -> tuple[int, ...]:
    """An `Image`. Missing trailing axes, as in a scalar or a [B] upstream, are broadcast."""
    if image is None:
        return _ABSENT
    strides = image.stride()
    return (image.data_ptr(), *strides, *_ABSENT[: 4 - len(strides)], FORMATS[image.dtype])


def pack(
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    spec: Spec,
    *,
    terms: Terms | None = None,
    upstream: Tensor | None = None,
    gradient: Tensor | None = None,
    saved: Tensor | None = None,
    partials: Tensor | None = None,
) -> bytes:
    map_out, results = _ABSENT, _ABSENT[:3]
    if terms is not None and spec.reduction == MAP:
        map_out = _image(terms.value)
    elif terms is not None:
        results = (terms.value.data_ptr(), terms.l1.data_ptr(), terms.ssim.data_ptr())
    return LAYOUT.pack(
        *_image(x),
        *_image(y),
        *_image(None if mask is None else mask.expand(-1, 2, -1, -1)),  # channel stride 0
        *map_out,
        *_image(upstream),
        *_image(gradient),
        *results,
        0 if saved is None else saved.data_ptr(),
        0 if partials is None else partials.data_ptr(),
        *x.shape,
        *spec,
    )

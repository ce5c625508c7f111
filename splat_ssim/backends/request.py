"""What a user asked of the backends, and what they answer."""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence

import torch
from torch import Tensor

from ..window import STANDARD_TAPS

SAME, VALID, REFLECT = range(3)
MEAN, PER_IMAGE, PER_PLANE, MAP = range(4)
KERNELS = ("saved-maps", "auto", "one-pass")  # Exported graphs hold an index into these.
# With this C2, contrast and structure are 1 to the last bit, and SSIM is its luminance alone.
BOUNDLESS_C2 = 1e30


class Request(NamedTuple):
    """value = offset + dssim_weight · D-SSIM + l1_weight · L1. By default, the mean SSIM.

    Beside it go two images, with the axes that the caller gave them, and a [B,1,H,W] mask or None.
    include/params.h explains the numbers.
    """

    padding: int = SAME
    reduction: int = MEAN
    luminance: float = 1.0
    c1: float = 0.01**2
    c2: float = 0.03**2
    eps: float = 0.0
    data_range: float = 1.0
    offset: float = 1.0
    dssim_weight: float = -1.0
    l1_weight: float = 0.0
    taps: tuple[float, ...] = STANDARD_TAPS
    exponents: tuple[float, ...] | None = None  # None: all 1
    channel_weights: tuple[float, ...] | None = None  # summing to 1
    channels_last: bool = False
    batch_shape: tuple[int, ...] | None = None  # the leading axes, if several became one
    backend: str = "auto"
    with_terms: bool = False  # whether L1 and SSIM are wanted beside the value
    two_terms: bool = False  # whether that L1 has a gradient of its own; l1_weight is then 0
    clamps: bool = False  # whether the first image is clamped to [0, data_range]
    expect_backward: bool = True  # False: save nothing, and start again if backward comes
    kernel: str = "auto"  # one of KERNELS; it matters only on a GPU

    # No properties here: torch 2.4's compiler cannot follow those of a NamedTuple.
    def margin(self) -> int:
        """How far in from the image's edge the map starts."""
        return len(self.taps) // 2 if self.padding == VALID else 0

    def least_side(self) -> int:
        """Of an image that this border rule can take."""
        if self.padding == VALID:
            return len(self.taps)
        return len(self.taps) // 2 + 1 if self.padding == REFLECT else 1

    def value_shape(self, planes_shape: Sequence[int]) -> tuple[int, ...]:
        """Of the result for images of shape [B,C,H,W]."""
        batch, channels, height, width = planes_shape
        if self.reduction == MAP:
            return batch, channels, height - 2 * self.margin(), width - 2 * self.margin()
        if self.reduction == PER_PLANE:
            return batch, channels
        return (batch,) if self.reduction == PER_IMAGE else ()

    def without_exponents(self) -> Request:
        """The same, in the kernels' terms, if its exponents pick one of SSIM's two halves."""
        if self.exponents == (1, 0, 0):
            return self.but(exponents=None, c2=BOUNDLESS_C2)
        if self.exponents == (0, 1, 1):
            return self.but(exponents=None, luminance=0.0)
        return self

    def saves_for_backward(self, x: Tensor) -> bool:
        return x.requires_grad and torch.is_grad_enabled() and self.expect_backward

    def suits_one_pass(self, mask: Tensor | None) -> bool:
        return self.kernel != "saved-maps" and self.reduction == MEAN and mask is None

    def refuse_one_pass(self, feature: str) -> None:
        """This holds on every device, so that code that works on a CPU works on a GPU too."""
        if self.kernel == "one-pass":
            raise ValueError(
                f"kernel='one-pass' computes a mean with no mask, and cannot take {feature}; "
                "pass kernel='auto' or kernel='saved-maps'"
            )

    def unflatten(self, result: Tensor) -> Tensor:
        """A result with the caller's leading axes, if it has a batch axis."""
        if self.batch_shape is None or result.ndim == 0:
            return result
        return result.reshape(*self.batch_shape, *result.shape[1:])

    def but(self, **changes: Any) -> Request:
        """`_replace`, in a way that torch.compile follows before 2.6 too."""
        return Request(**{**dict(zip(_FIELDS, self)), **changes})

    def planes(self, image: Tensor) -> Tensor:
        """A [B,C,H,W] view. A volume stays [B,C,D,H,W]."""
        if image.ndim == 2:
            return image[None, None]
        image = image[None] if image.ndim == 3 else image
        return image.permute(0, 3, 1, 2) if self.channels_last else image

    def restore(self, planes: Tensor, ndim: int) -> Tensor:
        """The inverse of `planes`, for an image that had `ndim` axes."""
        if ndim == 2:
            return planes[0, 0]
        planes = planes.permute(0, 2, 3, 1) if self.channels_last else planes
        return planes[0] if ndim == 3 else planes


_FIELDS = Request._fields


class Images(NamedTuple):
    """The two images with the caller's own axes, and a [B,1,H,W] mask."""

    x: Tensor
    y: Tensor
    mask: Tensor | None = None

    def swapped(self) -> Images:
        """The loss is symmetric, so y's gradient is the first image's gradient for these."""
        return Images(self.y, self.x, self.mask)

    def strides(self) -> tuple[object, ...]:
        return self.x.stride(), self.y.stride(), None if self.mask is None else self.mask.stride()


class Terms(NamedTuple):
    """The value and, for a request `with_terms`, its L1 and SSIM.

    Those two are detached, except that L1 has a gradient for a request with `two_terms`.
    """

    value: Tensor
    l1: Tensor | None = None
    ssim: Tensor | None = None


class GradOutputs(NamedTuple):
    """The loss's derivatives by the value and, for two terms, by L1. None stands for 0."""

    value: Tensor | None
    l1: Tensor | None = None


class KernelError(RuntimeError):
    """A native kernel cannot be built, loaded or run."""


def is_interleaved(planes: Tensor) -> bool:
    """Whether a pixel's channels lie side by side in memory."""
    return planes.shape[1] > 1 and planes.stride(1) == 1 and planes.stride(3) > 1

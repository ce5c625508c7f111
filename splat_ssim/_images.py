"""Checks a call's images and its mask, and gives them the shapes that the backends take."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from .backends.request import Images, Request

IMAGE_TYPES = (torch.float32, torch.uint8, torch.float16, torch.bfloat16, torch.float64)


def white_at_one(image: Tensor) -> Tensor:
    """Bytes become floats from 0 to 1. Any other image is returned as it is."""
    return image / 255 if image.dtype == torch.uint8 else image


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


def _mask_planes(mask: Tensor, leading: tuple[int, ...], height: int, width: int) -> Tensor:
    """[B,1,H,W], for images with these leading axes. It is a view if the strides allow."""
    shape, sides = tuple(mask.shape), (height, width)
    own_leading, rest = shape[: len(leading)], shape[len(leading) :]
    if shape in (sides, (*sides, 1)):
        own_leading = (1,) * len(leading)
    elif rest not in (sides, (1, *sides), (*sides, 1)) or any(
        own not in (1, wanted) for own, wanted in zip(own_leading, leading)
    ):
        raise ValueError(
            f"expected a mask of shape {list(sides)} or {[*leading, *sides]}, with or without a "
            f"channel axis of size 1, got {list(shape)}"
        )
    for_each_image = mask.reshape(*own_leading, 1, *sides).expand(*leading, 1, *sides)
    return for_each_image.flatten(0, -4)


def _weights(mask: Tensor, dtype: torch.dtype) -> Tensor:
    """A floating-point mask, from 0 to 1. Its values are never read, as that would wait for a GPU.

    The zeros outside the image weigh 1, so a mask of 0 and 255 would give another loss than one of
    0 and 1. A denormal weight becomes 0, because the CPU kernel would take it for that.
    """
    weights = mask.to(dtype)
    weights = weights / weights.max().clamp_min(1)
    return F.threshold(weights, torch.finfo(dtype).tiny, 0.0, inplace=True)


def _check_mask(mask: Tensor, device: torch.device) -> None:
    if not isinstance(mask, Tensor):
        raise TypeError(f"expected mask to be a torch.Tensor, got {type(mask).__name__}")
    if mask.dtype != torch.bool and not mask.is_floating_point():
        raise TypeError(
            f"expected a bool or floating-point mask, got {mask.dtype}; "
            "pass `mask > 0`, or weights in [0, 1] such as `mask / 255`"
        )
    if mask.device != device:
        raise ValueError(f"expected the mask on {device}, got {mask.device}; move it with .to()")
    if mask.requires_grad and torch.is_grad_enabled():
        raise ValueError("the mask requires a gradient, but gets none; pass `mask.detach()`")


def prepared_images(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Images:
    """With at most one batch axis, and with the mask checked and as [B,1,H,W]."""
    if request.batch_shape is not None:  # views, if the strides allow
        x, y = x.flatten(0, -4), y.flatten(0, -4)
    if mask is None:
        return Images(x, y, None)

    _check_mask(mask, x.device)
    request.refuse_one_pass("a mask")
    batch, _, height, width = request.planes(x.detach()).shape
    if mask.is_floating_point() and mask.numel() > 0:  # An empty one gets the error below.
        mask = _weights(
            mask, torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32
        )
    return Images(x, y, _mask_planes(mask, request.batch_shape or (batch,), height, width))

"""Warns of images that lie far outside `data_range`, which the kernels take many times slower."""

from __future__ import annotations

import warnings
from typing import Hashable

import torch

from .._torch_versions import is_capturing
from .params import Variant
from .request import Images, Request

SAMPLES_PER_SIDE = 64
LEAST_SHARE = 0.1  # of the pixels. A lamp or the sun in an HDR image is no mistake.
_looked_at: set[Hashable] = set()


def warn_if_far_outside(request: Request, images: Images) -> None:
    """Looks only at a variant's first images, because looking waits for a GPU."""
    key = images.x.device, Variant.of(request, images), request.data_range
    if key in _looked_at or is_capturing(images.x):
        return
    _looked_at.add(key)

    height, width = request.planes(images.x).shape[2:]
    rows, columns = (slice(None, None, side // SAMPLES_PER_SIDE + 1) for side in (height, width))
    for image in [images.y] if request.clamps else [images.x, images.y]:
        if image.dtype == torch.uint8:
            continue
        sample = request.planes(image.detach())[:1, :, rows, columns].float().abs()
        is_far = sample > 4 * request.data_range
        if images.mask is not None:
            is_far &= images.mask[:1, :, rows, columns] != 0
        if is_far.float().mean() >= LEAST_SHARE:
            warnings.warn(
                f"splat_ssim got an image with values of up to {sample[is_far].max().item():.4g}, "
                f"but data_range is {request.data_range:g}. Pass the value of white as data_range, "
                "or rescale the images. Otherwise SSIM's constants do not fit them, and the loss "
                "can be many times slower",
                RuntimeWarning,
                stacklevel=2,
            )
            return

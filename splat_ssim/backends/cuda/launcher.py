"""Launches a loaded variant on torch's current stream."""

import math

import torch
from torch import Tensor

from ..problem import MAP, Kind, Packer, Spec, Terms, empty_terms
from .driver import Context, Functions
from .variant import FINISH_THREADS, tile_for

# Offsets are 64-bit, but the step from one row to the next is a 32-bit count of bytes.
MAX_ROW_STRIDE = 2**29 - 1


def saved_size(x: Tensor) -> int:
    """Per plane: three maps in chunks of 32 columns, and four scalars. See ssim.cu."""
    batch, channels, height, width = x.shape
    return batch * channels * (3 * height * ((width + 31) // 32 * 32) + 4)


def _check_rows(*strides: int) -> None:
    if max(strides) > MAX_ROW_STRIDE:
        raise ValueError(
            f"the CUDA kernels need rows at most {MAX_ROW_STRIDE} elements apart, got "
            f"{max(strides)}; call .contiguous() on the images"
        )


class CudaPlan:
    def __init__(
        self,
        context: Context,
        functions: Functions,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        spec: Spec,
    ) -> None:
        batch, channels, height, width = x.shape
        _check_rows(4 * width, *(image.stride(2) for image in (x, y, mask) if image is not None))
        tile = tile_for(Kind.of(x, y, mask, spec))
        tiles = math.ceil(height / tile.height) * math.ceil(width / tile.width)
        blocks = batch * math.ceil(channels / tile.channels) * tiles
        groups = math.prod(x.shape[: spec.reduction])
        self._forward = functions["ssim_forward"], blocks, tile.threads
        self._finish = functions["ssim_finish"], groups, FINISH_THREADS
        self._backward = functions.get("ssim_backward"), blocks, tile.threads
        self._saved_size = saved_size(x)
        self._partials_size = 0 if spec.reduction == MAP else 4 * batch * channels * tiles
        self._device, self._spec = x.device, spec
        self._launch, self._pack = context.launch, Packer(x, y, mask, spec).pack

    def forward(
        self, x: Tensor, y: Tensor, mask: Tensor | None, save: bool
    ) -> tuple[Terms, Tensor | None]:
        terms = empty_terms(x, self._spec)
        saved = terms.value.new_empty(self._saved_size) if save else None
        partials = terms.value.new_empty(self._partials_size)
        problem = self._pack(x, y, mask, terms, None, None, saved, partials)
        stream = torch.cuda.current_stream(self._device).cuda_stream
        self._launch(*self._forward, stream, problem)
        if self._partials_size:
            self._launch(*self._finish, stream, problem)
        return terms, saved

    def backward(
        self,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        saved: Tensor | None,
        upstream: Tensor,
        reuse: bool,
    ) -> Tensor:
        if saved is None:
            saved = self.forward(x, y, mask, True)[1]
        if upstream.ndim == 4:
            _check_rows(upstream.stride(2))
        gradient = torch.empty_like(x)
        problem = self._pack(x, y, mask, None, upstream, gradient, saved)
        self._launch(*self._backward, torch.cuda.current_stream(self._device).cuda_stream, problem)
        return gradient

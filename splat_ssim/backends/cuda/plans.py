"""The CUDA plans: their grids, their buffers, and what each kernel is handed."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..plan import Plan
from ..problem import Images, KernelParams, Scales, Variant
from ..request import MAP, KernelError, Request, Terms, Upstreams
from . import grid, source
from .driver import BaseContext, Functions
from .launcher import Launch, launch

# Offsets are 64-bit, but the step from one row to the next is a 32-bit count of bytes.
MAX_ROW_STRIDE = 2**29 - 1
FLOAT_BYTES = 4
SCALE_BLOCKS_PER_SM = 2  # Few, because they mostly find the gradient finished, and return at once.


class Loaded(NamedTuple):
    """A variant's kernels, on one card."""

    context: BaseContext
    variant: Variant
    functions: Functions


def saved_size(shape: torch.Size) -> int:
    """The floats that the saved-maps kernels keep for [B,C,H,W] images; see cuda/saved_maps.h.

    The tiles' sums come last. They share the allocation, since one of their own would cost 4 µs.
    A tracer may not know the layout, so there is room for the most tiles that any layout takes.
    """
    batch, channels, height, width = shape
    maps = 3 * height * width
    scales = 2
    least_tile_width = source.tile_for(Variant(interleaved=True)).width
    most_tiles = (height // grid.MIN_HEIGHT + 1) * (width // least_tile_width + 1)
    box_and_sums = 8
    floats = batch * channels * (maps + scales + most_tiles * box_and_sums)
    return (floats + 3) // 4 * 4  # The sums must be aligned to 16 bytes.


def _check_rows(*strides: int) -> None:
    if max(strides) > MAX_ROW_STRIDE:
        raise ValueError(
            f"the CUDA kernels need rows at most {MAX_ROW_STRIDE} elements apart, got "
            f"{max(strides)}; call .contiguous() on the images"
        )


class _CudaPlan(Plan):
    """What both kinds share: the tiles, and a forward kernel that `finish` follows."""

    def __init__(self, loaded: Loaded, request: Request, images: Images) -> None:
        super().__init__(request, images)
        self._context = loaded.context
        batch, channels, height, width = self.shape
        params = self.template
        map_row = width * channels if loaded.variant.interleaved else width
        _check_rows(map_row, params.x.row, params.y.row, params.mask.row)

        tile = source.tile_for(loaded.variant)
        params.tiles_across = math.ceil(width / tile.width)
        strips = batch * math.ceil(channels / tile.channels) * params.tiles_across
        params.tile_height = grid.tile_height(loaded.variant, strips, height, loaded.context.sms)
        params.tiles_down = math.ceil(height / params.tile_height)
        self._blocks = strips * params.tiles_down
        self._threads = tile.threads
        if self._blocks * tile.threads > loaded.context.driver.api.max_threads:
            raise KernelError(
                f"{self._blocks} blocks exceed the card's grid; pass fewer images at once"
            )
        # cuda/sums.h keeps four floats for each plane and tile.
        self._sums_size = 4 * batch * channels * params.tiles_across * params.tiles_down

        first_kernel = loaded.functions[source.kernel_names(loaded.variant)[0]]
        shared_bytes = source.dynamic_shared_bytes(loaded.variant)
        self._forward = [Launch(first_kernel, self._blocks, self._threads, shared_bytes)]
        if request.reduction != MAP:
            groups = torch.Size(request.value_shape(self.shape)).numel()
            self._forward.append(Launch(loaded.functions["finish"], groups, source.FINISH_THREADS))


class SavedMapsPlan(_CudaPlan):
    """Forward saves three maps, and backward blurs them."""

    saves_gradient = False

    def __init__(self, loaded: Loaded, request: Request, images: Images) -> None:
        super().__init__(loaded, request, images)
        self._functions = loaded.functions
        self._saved_size = saved_size(self.shape)

    def forward(self, images: Images, save: bool) -> tuple[Terms, Tensor | None]:
        params = self.params_for(images)
        terms = self.add_terms(params, images.x)
        size = self._saved_size if save else self._sums_size
        buffer = self.new_floats((size,))
        params.saved = buffer.data_ptr() if save else None
        params.tile_sums = buffer.data_ptr() + FLOAT_BYTES * (size - self._sums_size)
        launch(self._context, self._forward, params)
        return terms, buffer if save else None

    def backward(
        self, images: Images, saved: Tensor | None, upstreams: Upstreams, keep: bool
    ) -> Tensor:
        if saved is None:
            saved = self.forward(images, save=True)[1]
        assert saved is not None
        gradient = torch.empty_like(images.x)
        params = self.params_for(images)
        params.saved = saved.data_ptr()
        self.add_gradient(params, gradient)
        self.add_upstreams(params, upstreams)
        if self.request.reduction == MAP:
            _check_rows(params.grad_output.row)
        backward = Launch(self._functions["backward"], self._blocks, self._threads)
        launch(self._context, [backward], params)
        return gradient


class OnePassPlan(_CudaPlan):
    """Forward saves the gradient, and backward corrects it unless its upstreams were expected."""

    def __init__(
        self, loaded: Loaded, request: Request, images: Images, value_only: Plan | None = None
    ) -> None:
        """`value_only` takes the calls that want no gradient."""
        super().__init__(loaded, request, images)
        self._value_only = value_only

        pixels = self.shape.numel()
        windows = torch.Size(request.but(reduction=MAP).value_shape(self.shape)).numel()
        upstream, l1_upstream = request.expected
        dssim_weight = upstream * request.dssim_weight
        l1_weight = l1_upstream if request.two_terms else upstream * request.l1_weight
        self.template.predicted_pixel_scales = Scales(dssim_weight / windows, l1_weight / pixels)
        self.template.inverse_elements = 1 / pixels

        threads = source.SCALE_THREADS
        resident_blocks = loaded.context.sms * SCALE_BLOCKS_PER_SM
        blocks = min(math.ceil(pixels / 4 / threads), resident_blocks)
        self._scale = [Launch(loaded.functions["scale"], blocks, threads)]

    def forward(self, images: Images, save: bool) -> tuple[Terms, Tensor | None]:
        if not save and self._value_only is not None:
            return self._value_only.forward(images, save=False)
        params = self.params_for(images)
        terms = self.add_terms(params, images.x)
        # float32 even for half-precision images: it would underflow before a loss scale reached it.
        gradient = torch.empty_like(images.x, dtype=torch.float32)
        self.add_gradient(params, gradient)
        tile_sums = self.new_floats((self._sums_size,))
        params.tile_sums = tile_sums.data_ptr()
        launch(self._context, self._forward, params)
        return terms, gradient

    def finish(
        self, saved: Tensor, mask: Tensor | None, upstreams: Upstreams, keep: bool
    ) -> Tensor:
        in_place = not keep and self.dtype == torch.float32
        gradient = saved if in_place else torch.empty_like(saved, dtype=self.dtype)
        params = KernelParams.from_buffer_copy(self.template)
        params.saved = saved.data_ptr()
        params.gradient.data = gradient.data_ptr()  # this kernel has no use for its strides
        self.add_upstreams(params, upstreams)
        launch(self._context, self._scale, params)
        return gradient

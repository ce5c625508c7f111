"""The CUDA plans: their grids, their buffers, and what each kernel is handed."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..plan import Plan
from ..problem import Images, Problem, Scales, Variant
from ..request import MAP, KernelError, Request, Terms, Upstreams
from . import grid, source
from .driver import BaseContext, Functions
from .launcher import Launch, launch

# Offsets are 64-bit, but the step from one row to the next is a 32-bit count of bytes.
MAX_ROW_STRIDE = 2**29 - 1
FLOAT_BYTES = 4


class Loaded(NamedTuple):
    """A variant's kernels, on one card."""

    context: BaseContext
    variant: Variant
    functions: Functions


def saved_size(shape: torch.Size) -> int:
    """The floats that the saved-maps kernels keep for [B,C,H,W] images; see cuda/saved.h.

    The tiles' sums come last. They share the allocation, since one of their own would cost 4 µs.
    """
    batch, channels, height, width = shape
    chunks = (width + 31) // 32
    maps = 3 * height * chunks * 32
    centre_and_scales = 4
    most_tiles = (height // grid.MIN_HEIGHT + 1) * chunks
    box_and_sums = 8
    return batch * channels * (maps + centre_and_scales + most_tiles * box_and_sums)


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
        problem = self.template
        _check_rows(4 * width, problem.x.row, problem.y.row, problem.mask.row)

        tile = source.tile_for(loaded.variant)
        problem.tiles_across = math.ceil(width / tile.width)
        strips = batch * math.ceil(channels / tile.channels) * problem.tiles_across
        problem.tile_height = grid.tile_height(loaded.variant, strips, height, loaded.context.sms)
        problem.tiles_down = math.ceil(height / problem.tile_height)
        self._blocks = strips * problem.tiles_down
        self._threads = tile.threads
        if self._blocks * tile.threads > loaded.context.driver.api.max_threads:
            raise KernelError(
                f"{self._blocks} blocks exceed the card's grid; pass fewer images at once"
            )
        # cuda/sums.h keeps four floats for each plane and tile.
        self._sums_size = 4 * batch * channels * problem.tiles_across * problem.tiles_down

        first_kernel = loaded.functions[source.kernel_names(loaded.variant)[0]]
        self._forward = [Launch(first_kernel, self._blocks, self._threads)]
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
        problem = self.problem_for(images)
        terms = self.add_terms(problem, images.x)
        size = self._saved_size if save else self._sums_size
        buffer = self.new_floats((size,))
        problem.saved = buffer.data_ptr() if save else None
        problem.partials = buffer.data_ptr() + FLOAT_BYTES * (size - self._sums_size)
        launch(self._context, self._forward, problem)
        return terms, buffer if save else None

    def backward(
        self, images: Images, saved: Tensor | None, upstreams: Upstreams, keep: bool
    ) -> Tensor:
        if saved is None:
            saved = self.forward(images, save=True)[1]
        assert saved is not None
        gradient = torch.empty_like(images.x)
        problem = self.problem_for(images)
        problem.saved = saved.data_ptr()
        self.add_gradient(problem, gradient)
        self.add_upstreams(problem, upstreams)
        if self.request.reduction == MAP:
            _check_rows(problem.upstream.row)
        backward = Launch(self._functions["backward"], self._blocks, self._threads)
        launch(self._context, [backward], problem)
        return gradient


class OnePassPlan(_CudaPlan):
    """Forward saves the gradient, and backward corrects it unless its upstreams were expected."""

    def __init__(
        self, loaded: Loaded, request: Request, images: Images, value_only: Plan | None = None
    ) -> None:
        """`value_only` takes the calls that want no gradient."""
        super().__init__(loaded, request, images)
        self._value_only = value_only
        # After the sums come two floats for each thread: cuda/lost.h's, which are seldom touched.
        self._partials_size = self._sums_size + 2 * self._blocks * self._threads

        pixels = self.shape.numel()
        windows = torch.Size(request.but(reduction=MAP).value_shape(self.shape)).numel()
        upstream, l1_upstream = request.expected
        dssim_weight = upstream * request.dssim_weight
        l1_weight = l1_upstream if request.two_terms else upstream * request.l1_weight
        self.template.unit_scales = Scales(dssim_weight / windows, l1_weight / pixels)
        self.template.half_l1_scale = l1_weight / pixels / 2
        self.template.per_element = 1 / pixels

        threads = source.SCALE_THREADS
        resident_blocks = loaded.context.sms * grid.THREADS_PER_SM // threads
        blocks = min(math.ceil(pixels / 4 / threads), resident_blocks)
        self._scale = [Launch(loaded.functions["scale"], blocks, threads)]

    def forward(self, images: Images, save: bool) -> tuple[Terms, Tensor | None]:
        if not save and self._value_only is not None:
            return self._value_only.forward(images, save=False)
        problem = self.problem_for(images)
        terms = self.add_terms(problem, images.x)
        # float32 even for half-precision images: it would underflow before a loss scale reached it.
        gradient = torch.empty_like(images.x, dtype=torch.float32)
        self.add_gradient(problem, gradient)
        partials = self.new_floats((self._partials_size,))
        problem.partials = partials.data_ptr()
        problem.lost_runs = partials.data_ptr() + FLOAT_BYTES * self._sums_size
        launch(self._context, self._forward, problem)
        return terms, gradient

    def finish(
        self, saved: Tensor, mask: Tensor | None, upstreams: Upstreams, keep: bool
    ) -> Tensor:
        in_place = not keep and self.dtype == torch.float32
        gradient = saved if in_place else torch.empty_like(saved, dtype=self.dtype)
        problem = Problem.from_buffer_copy(self.template)
        problem.saved = saved.data_ptr()
        problem.gradient.data = gradient.data_ptr()  # this kernel has no use for its strides
        self.add_upstreams(problem, upstreams)
        launch(self._context, self._scale, problem)
        return gradient

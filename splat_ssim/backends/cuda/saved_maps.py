"""The plan that launches cuda/forward.cu and cuda/backward.cu."""

from __future__ import annotations

import torch
from torch import Tensor

from ..params import Variant
from ..request import MAP, GradOutputs, Images, Request, Terms
from . import grid, source
from .launcher import Launch, launch
from .tiled_plan import Loaded, TiledPlan, check_rows

FLOAT_BYTES = 4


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


class SavedMapsPlan(TiledPlan):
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
        self, images: Images, saved: Tensor | None, grad_outputs: GradOutputs, keep: bool
    ) -> Tensor:
        if saved is None:
            saved = self.forward(images, save=True)[1]
        assert saved is not None
        gradient = torch.empty_like(images.x)
        params = self.params_for(images)
        params.saved = saved.data_ptr()
        self.add_gradient(params, gradient)
        self.add_grad_outputs(params, grad_outputs)
        if self.request.reduction == MAP:
            check_rows(max(params.grad_output.row, params.l1_grad_output.row))
        backward = Launch(self._functions["backward"], self._blocks, self._threads)
        launch(self._context, [backward], params)
        return gradient

"""The plan that launches cuda/one_pass.cu and cuda/scale.cu."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..params import KernelParams, Scales
from ..request import MAP, GradOutputs, Images, Request, Terms
from . import source
from .launcher import Launch, launch
from .tiled_plan import Loaded, TiledPlan

SCALE_BLOCKS_PER_SM = 2  # Few, because they mostly find the gradient finished, and return at once.


class OnePassPlan(TiledPlan):
    """Forward saves the gradient, and backward scales it unless grad_output is 1."""

    def __init__(self, loaded: Loaded, request: Request, images: Images) -> None:
        super().__init__(loaded, request, images)
        pixels = self.shape.numel()
        windows = torch.Size(request.but(reduction=MAP).value_shape(self.shape)).numel()
        self.template.pixel_scales = Scales(
            request.dssim_weight / windows, request.l1_weight / pixels
        )
        self.template.inverse_elements = 1 / pixels

        threads = source.SCALE_THREADS
        resident_blocks = loaded.context.sms * SCALE_BLOCKS_PER_SM
        blocks = min(math.ceil(pixels / 4 / threads), resident_blocks)
        self._scale = [Launch(loaded.functions["scale"], blocks, threads)]

    def forward(self, images: Images, save: bool) -> tuple[Terms, Tensor | None]:
        params = self.params_for(images)
        terms = self.add_terms(params, images.x)
        # float32 even for half-precision images: it would underflow before a loss scale reached it.
        gradient = torch.empty_like(images.x, dtype=torch.float32)
        self.add_gradient(params, gradient)
        tile_sums = self.new_floats((self._sums_size,))
        params.tile_sums = tile_sums.data_ptr()
        launch(self._context, self._forward, params)
        return terms, gradient if save else None

    def finish(
        self, saved: Tensor, mask: Tensor | None, grad_outputs: GradOutputs, keep: bool
    ) -> Tensor:
        in_place = not keep and self.dtype == torch.float32
        gradient = saved if in_place else torch.empty_like(saved, dtype=self.dtype)
        params = KernelParams.from_buffer_copy(self.template)
        params.saved = saved.data_ptr()
        params.gradient.data = gradient.data_ptr()  # this kernel has no use for its strides
        self.add_grad_outputs(params, grad_outputs)
        launch(self._context, self._scale, params)
        return gradient

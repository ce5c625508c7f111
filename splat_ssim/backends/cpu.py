"""The CPU kernel. Its forward pass finishes the gradient too, and backward only scales it."""

import torch
from torch import Tensor

from . import native
from .problem import MAP, Spec, Terms, empty_terms, pack


class CpuKernels:
    def prepare(self, x: torch.dtype, y: torch.dtype, masked: bool, interleaved: bool) -> object:
        return native.library()

    def empty_saved(self, x: Tensor, spec: Spec) -> Tensor | None:
        # float32 even for half-precision images, whose unscaled gradient would underflow.
        return None if spec.reduction == MAP else torch.empty_like(x, dtype=torch.float32)

    def forward(
        self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, save: bool
    ) -> tuple[Terms, Tensor | None]:
        terms = empty_terms(x, spec)
        gradient = self.empty_saved(x, spec) if save else None
        native.call("ssim_loss", pack(x, y, mask, spec, terms=terms, gradient=gradient))
        return terms, gradient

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
        if saved is None:
            gradient = torch.empty_like(x, dtype=torch.float32)
            native.call("ssim_loss", pack(x, y, mask, spec, upstream=upstream, gradient=gradient))
        elif reuse and upstream.numel() == 1 and upstream.item() == 1:
            gradient = saved
        else:
            scale = upstream.reshape(upstream.shape + (1,) * (4 - upstream.ndim))
            gradient = torch.mul(saved, scale, out=saved if reuse else torch.empty_like(saved))
        return gradient.to(x.dtype)

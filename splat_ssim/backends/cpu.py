"""The CPU kernel. Its forward pass finishes the gradient too, and backward only scales it."""

import torch
from torch import Tensor

from . import native
from .problem import MAP, Kind, Packer, Spec, Terms, empty_terms


class CpuKernels:
    def prepare(self, kind: Kind) -> object:
        return native.library()

    def plan(self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> "CpuPlan":
        native.library()
        return CpuPlan(x, y, mask, spec)

    @staticmethod
    def empty_saved(x: Tensor, spec: Spec) -> Tensor | None:
        # float32 even for half-precision images, whose unscaled gradient would underflow.
        return None if spec.reduction == MAP else torch.empty_like(x, dtype=torch.float32)


class CpuPlan:
    def __init__(self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> None:
        self._spec, self._pack = spec, Packer(x, y, mask, spec).pack

    def forward(
        self, x: Tensor, y: Tensor, mask: Tensor | None, save: bool
    ) -> tuple[Terms, Tensor | None]:
        terms = empty_terms(x, self._spec)
        gradient = CpuKernels.empty_saved(x, self._spec) if save else None
        native.call("ssim_loss", self._pack(x, y, mask, terms, gradient=gradient))
        return terms, gradient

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
            gradient = torch.empty_like(x, dtype=torch.float32)
            native.call("ssim_loss", self._pack(x, y, mask, upstream=upstream, gradient=gradient))
        elif reuse and upstream.numel() == 1 and upstream.item() == 1:
            gradient = saved
        else:
            scale = upstream.reshape(upstream.shape + (1,) * (4 - upstream.ndim))
            gradient = torch.mul(saved, scale, out=saved if reuse else torch.empty_like(saved))
        return gradient.to(x.dtype)

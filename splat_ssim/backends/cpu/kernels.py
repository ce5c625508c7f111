"""The CPU kernel. Its forward pass finishes the gradient too, and backward only scales it."""

from __future__ import annotations

from ctypes import byref

import torch
from torch import Tensor

from ..params import KernelParams, Variant
from ..plan import Plan
from ..request import MAP, GradOutputs, Images, Request, Terms
from . import library


class CpuKernels:
    def prepare(self, variant: Variant) -> object:
        """Readies the kernels for such calls, or raises KernelError."""
        return library.best("loss")

    def plan(self, request: Request, images: Images) -> Plan:
        library.best("loss")
        return CpuPlan(request, images)

    @staticmethod
    def empty_saved(request: Request, images: Images) -> Tensor | None:
        """An unfilled tensor like the one that a plan's `forward` saves."""
        if request.reduction == MAP:
            return None
        # float32 even for half-precision images, whose unscaled gradient would underflow.
        return torch.empty_like(images.x, dtype=torch.float32)


class CpuPlan(Plan):
    def forward(self, images: Images, save: bool) -> tuple[Terms, Tensor | None]:
        params = self.params_for(images)
        terms = self.add_terms(params, images.x)
        gradient = CpuKernels.empty_saved(self.request, images) if save else None
        if gradient is not None:
            self.add_gradient(params, gradient)
        library.call("loss", "ssim_loss", byref(params))
        return terms, gradient

    def backward(
        self, images: Images, saved: Tensor | None, grad_outputs: GradOutputs, keep: bool
    ) -> Tensor:
        if saved is not None or (self.request.two_terms and self.request.reduction != MAP):
            return super().backward(images, saved, grad_outputs, keep)
        # From scratch, the kernel applies the grad_output as it goes. A map's gradient is made so.
        gradient = torch.empty_like(images.x, dtype=torch.float32)
        params = self.params_for(images)
        self.add_gradient(params, gradient)
        self.add_grad_outputs(params, grad_outputs)
        library.call("loss", "ssim_loss", byref(params))
        return gradient.to(self.dtype)

    def finish(
        self, saved: Tensor, mask: Tensor | None, grad_outputs: GradOutputs, keep: bool
    ) -> Tensor:
        gradient = torch.empty_like(saved) if keep else saved
        if self.request.two_terms:
            self._combine(saved, mask, grad_outputs, gradient)
        else:
            self._scale(saved, grad_outputs, gradient)
        return gradient if self.dtype is torch.float32 else gradient.to(self.dtype)

    def _scale(self, saved: Tensor, grad_outputs: GradOutputs, gradient: Tensor) -> None:
        grad_output = grad_outputs.value
        assert grad_output is not None
        if gradient is saved and grad_output.numel() == 1 and grad_output.item() == 1:
            return
        for_each_plane = grad_output.reshape(grad_output.shape + (1,) * (4 - grad_output.ndim))
        torch.mul(saved, self.request.restore(for_each_plane, saved.ndim), out=gradient)

    def _combine(
        self, saved: Tensor, mask: Tensor | None, grad_outputs: GradOutputs, gradient: Tensor
    ) -> None:
        params = KernelParams.from_buffer_copy(self.template)
        params.saved = saved.data_ptr()
        if mask is not None:
            params.mask.data = mask.data_ptr()
        self.add_gradient(params, gradient)
        self.add_grad_outputs(params, grad_outputs)
        library.call("loss", "ssim_combine", byref(params))

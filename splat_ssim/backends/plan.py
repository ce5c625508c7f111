"""A plan: one device's kernels, set up for one kind of call."""

from __future__ import annotations

from typing import Iterable, Optional, TypeVar

import torch
from torch import Tensor

from .. import _torch_versions as versions
from .params import KernelParams, grad_output_of, image_of, params_of
from .request import MAP, GradOutputs, Images, Request, Terms, is_interleaved

MaybeTensor = TypeVar("MaybeTensor", Tensor, Optional[Tensor])


def needs_torch(grad_outputs: Iterable[Tensor | None]) -> bool:
    """Whether a backward pass is itself differentiated, traced or batched, as no kernel can be."""
    if torch.is_grad_enabled() or versions.is_transformed():
        return True
    given = [each for each in grad_outputs if each is not None]
    if versions.is_traced(given[0], given[-1]):
        return True
    try:
        for grad_output in given:
            grad_output.data_ptr()
    except RuntimeError:  # `is_grads_batched` hands over a tensor that stands for several
        return True
    return False


def with_memory(grad_output: MaybeTensor) -> MaybeTensor:
    """Some of torch's backward passes give a tensor of zeros that has no memory to be read."""
    if grad_output is None or grad_output.data_ptr() != 0:
        return grad_output
    return torch.zeros((), dtype=grad_output.dtype, device=grad_output.device).expand(
        grad_output.shape
    )


def empty_map(request: Request, x: Tensor) -> Tensor:
    """An unfilled map, laid out like x."""
    planes = request.planes(x)
    shape = request.value_shape(planes.shape)
    layout = torch.channels_last if is_interleaved(planes) else torch.contiguous_format
    value = torch.empty(shape, dtype=torch.float32, device=x.device, memory_format=layout)
    return request.restore(value, x.ndim).detach()  # autograd must not take it for a view


class Plan:
    """For one request, and images of given sizes, strides and dtypes.

    A plan outlives its calls, so it must hold no tensor: one made while a CUDA graph is being
    recorded would stay in that graph's memory pool.
    """

    # Whether forward saves x's whole gradient, which `finish` then only has to scale.
    saves_gradient = True

    def __init__(self, request: Request, images: Images) -> None:
        self.request = request
        self.shape = request.planes(images.x).shape
        self.strides = images.strides()
        self.dtype = images.x.dtype
        self.device = images.x.device
        self.template = params_of(request, images, self.shape)
        self._value_shape = request.value_shape(self.shape)

    def forward(self, images: Images, save: bool) -> tuple[Terms, Tensor | None]:
        """The terms and, if `save`, whatever makes the gradient for x cheap."""
        raise NotImplementedError

    def backward(
        self, images: Images, saved: Tensor | None, grad_outputs: GradOutputs, keep: bool
    ) -> Tensor:
        """The gradient for x, from scratch if nothing was saved. `keep` leaves `saved` intact."""
        if saved is None:
            saved, keep = self.forward(images, save=True)[1], False
        assert saved is not None
        return self.finish(saved, images.mask, grad_outputs, keep)

    def finish(
        self, saved: Tensor, mask: Tensor | None, grad_outputs: GradOutputs, keep: bool
    ) -> Tensor:
        """`backward` for a plan that `saves_gradient`, which needs neither image."""
        raise NotImplementedError

    def new_floats(self, shape: tuple[int, ...]) -> Tensor:
        return torch.empty(shape, dtype=torch.float32, device=self.device)

    def params_for(self, images: Images) -> KernelParams:
        """A copy of the template, for this call alone."""
        params = KernelParams.from_buffer_copy(self.template)
        params.x.data = images.x.data_ptr()
        params.y.data = images.y.data_ptr()
        if images.mask is not None:
            params.mask.data = images.mask.data_ptr()
        return params

    def add_terms(self, params: KernelParams, x: Tensor) -> Terms:
        """Allocates the results, and points the kernel's parameters at them."""
        if self.request.reduction == MAP:
            value = empty_map(self.request, x)
            params.map = image_of(value, self.request.channels_last)
        else:
            value = self.new_floats(self._value_shape)
            params.value = value.data_ptr()
        l1 = ssim = None
        if self.request.with_terms:
            l1, ssim = torch.empty_like(value), torch.empty_like(value)
            params.l1, params.ssim = l1.data_ptr(), ssim.data_ptr()
        return Terms(value, l1, ssim)

    def add_gradient(self, params: KernelParams, gradient: Tensor) -> None:
        params.gradient = image_of(gradient, self.request.channels_last)

    def add_grad_outputs(self, params: KernelParams, grad_outputs: GradOutputs) -> None:
        of_value, of_l1 = grad_outputs
        if self.request.reduction == MAP:
            if self.request.l1_weight:  # L1 is part of the value.
                of_l1 = of_value
            if of_value is None:  # The kernels always read this one, so it is given no weight.
                of_value, params.dssim_weight = of_l1, 0
        params.grad_output = grad_output_of(self.request, of_value)
        if of_l1 is not None:
            params.l1_grad_output = grad_output_of(self.request, of_l1)

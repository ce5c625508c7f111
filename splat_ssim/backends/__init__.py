"""Sends a checked call to the kernels or to the torch backend."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import autograd, devices, reference
from .problem import MAP, VALID, KernelError, Plan, Spec, Terms

_PLAIN_TENSORS = (Tensor, torch.nn.Parameter)


class Call(NamedTuple):
    x: Tensor  # [B,C,H,W]
    y: Tensor  # [B,C,H,W]
    mask: Tensor | None  # [B,1,H,W]: bool, or floats as wide as the arithmetic
    spec: Spec
    backend: str
    taps: tuple[float, ...] | None = None  # None: the standard window
    exponents: reference.Exponents | None = None  # None: all 1
    expect_backward: bool = True  # False: save nothing, and start again if backward comes

    @property
    def radius(self) -> int:
        return len(self.taps or reference.STANDARD_TAPS) // 2

    @property
    def margin(self) -> int:
        """How far in from the image's edge the map starts."""
        return self.radius if self.spec.padding == VALID else 0


def is_compiling() -> bool:
    return autograd.HAS_OPERATORS and torch.compiler.is_compiling()


def needs_operators(x: Tensor, y: Tensor) -> bool:
    """Whether a tracer or a tensor subclass has to see the call."""
    plain = type(x) in _PLAIN_TENSORS and type(y) in _PLAIN_TENSORS
    return is_compiling() or (autograd.HAS_OPERATORS and not plain)


def _out_of_reach(call: Call, traced: bool) -> str:
    """What the call needs that no kernel offers; '' if nothing."""
    x, y = call.x, call.y
    if call.backend == "torch":
        return "backend='torch' was asked for"
    if call.taps is not None:
        return "the kernels have only the 11-tap Gaussian window with sigma 1.5"
    if call.exponents is not None:
        return "the kernels have no exponents"
    if x.ndim != 4:
        return "the kernels take images, not volumes"
    if x.dtype == torch.float64 or y.dtype == torch.float64:
        return "the kernels compute in float32, and an image is float64"
    if not (x.is_cpu or (x.is_cuda and torch.version.hip is None)):
        return f"there are kernels for NVIDIA GPUs and CPUs, and none for this build's {x.device}"
    if not traced and (
        torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    ):
        return "the kernels do not run under torch.func transforms or forward-mode AD"
    return ""


def kernel_order(call: Call) -> tuple[Tensor, Tensor]:
    """The loss is symmetric, and the kernels prepare their first image's gradient."""
    x, y = call.x, call.y
    swap = x.dtype == torch.uint8 or (y.requires_grad and not x.requires_grad)
    return (y, x) if swap else (x, y)


def _refuse(call: Call, error: type[Exception], cause: str) -> None:
    if call.backend == "fused":
        raise error(f"backend='fused' cannot run: {cause}. backend='auto' falls back to torch")


def eager_plan(call: Call) -> Plan | None:
    """The kernels' plan for the images in `kernel_order`; None if the call falls to torch."""
    if cause := _out_of_reach(call, False):
        _refuse(call, ValueError, cause)
        return None
    x, y = kernel_order(call)
    try:
        if y.requires_grad:
            devices.plan_for(y, x, call.mask, call.spec)
        return devices.plan_for(x, y, call.mask, call.spec)
    except KernelError as error:
        _refuse(call, KernelError, str(error))
        devices.warn_once(x.device, str(error))
        return None


def _can_trace(call: Call) -> bool:
    from . import traced

    if cause := _out_of_reach(call, True):
        _refuse(call, ValueError, cause)
        return False
    x, y = kernel_order(call)
    rest = call.mask is not None, call.spec.reduction == MAP, call.backend == "auto"
    cause = traced.refusal(x.device, x.dtype, y.dtype, *rest)
    if not cause and y.requires_grad:
        cause = traced.refusal(x.device, y.dtype, x.dtype, *rest)
    if cause:
        _refuse(call, KernelError, cause)
    return not cause


def evaluate(call: Call) -> Terms:
    x, y = kernel_order(call)
    mask, spec = call.mask, call.spec
    recording = x.requires_grad and torch.is_grad_enabled()
    save = recording and call.expect_backward
    if needs_operators(x, y):
        if _can_trace(call):
            value, l1, ssim, _ = torch.ops.splat_ssim.loss(x, y, mask, spec[:2], spec[2:], save)
            return Terms(value, l1.detach(), ssim.detach())
    elif plan := eager_plan(call):
        if not recording:
            return plan.forward(x, y, mask, False)[0]
        value, (l1, ssim) = autograd.FusedLoss.apply(x, y, mask, (plan, spec, save))
        return Terms(value, l1, ssim)
    return reference.evaluate(call.x, call.y, mask, spec, call.taps, call.exponents)

"""Sends a checked call to the kernels or to the torch backend."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import autograd, devices, reference
from .problem import VALID, KernelError, Spec, Terms, is_interleaved

_PLAIN_TENSORS = (Tensor, torch.nn.Parameter)


class Call(NamedTuple):
    x: Tensor  # [B,C,H,W]
    y: Tensor  # [B,C,H,W]
    mask: Tensor | None  # [B,1,H,W]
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


def _is_compiling() -> bool:
    return autograd.HAS_OPERATORS and torch.compiler.is_compiling()


def _out_of_reach(call: Call) -> str:
    """What the call needs that no kernel offers; '' if nothing."""
    x, y = call.x, call.y
    if call.taps is not None:
        return "the kernels have only the 11-tap Gaussian window with sigma 1.5"
    if call.exponents is not None:
        return "the kernels have no exponents"
    if x.ndim != 4:
        return "the kernels take images, not volumes"
    if x.dtype == torch.float64 or y.dtype == torch.float64:
        return "the kernels compute in float32, and an image is float64"
    if not devices.has_kernels(x.device):
        return f"there are kernels for NVIDIA GPUs and CPUs, and none for {x.device}"
    if not _is_compiling() and (
        torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    ):
        return "the kernels do not run under torch.func transforms or forward-mode AD"
    return ""


def _refusal(x: Tensor, y: Tensor, masked: bool, warn: bool) -> str:
    if _is_compiling():
        from . import traced

        return traced.refusal(x.device, x.dtype, y.dtype, masked, warn)
    return devices.refusal(x.device, x.dtype, y.dtype, masked, is_interleaved(x), warn)


def _kernel_order(call: Call) -> tuple[Tensor, Tensor]:
    """The loss is symmetric, and the kernels prepare their first image's gradient."""
    x, y = call.x, call.y
    swap = x.dtype == torch.uint8 or (y.requires_grad and not x.requires_grad)
    return (y, x) if swap else (x, y)


def why_torch(call: Call) -> str:
    """Why the call runs on the torch backend; '' if it runs on the kernels."""
    if call.backend == "torch":
        return "backend='torch' was asked for"
    x, y = _kernel_order(call)
    masked, warn = call.mask is not None, call.backend == "auto"
    cause = _out_of_reach(call) or _refusal(x, y, masked, warn)
    if not cause and y.requires_grad:
        cause = _refusal(y, x, masked, warn)
    return cause


def evaluate(call: Call) -> Terms:
    cause = why_torch(call)
    if cause and call.backend == "fused":
        error = ValueError if _out_of_reach(call) else KernelError
        raise error(f"backend='fused' cannot run: {cause}. backend='auto' falls back to torch")
    if cause:
        return reference.evaluate(call.x, call.y, call.mask, call.spec, call.taps, call.exponents)
    x, y = _kernel_order(call)
    mask = call.mask
    if mask is not None and mask.dtype != torch.bool:
        mask = mask.float()
    plain = type(x) in _PLAIN_TENSORS and type(y) in _PLAIN_TENSORS
    traced = _is_compiling() or (autograd.HAS_OPERATORS and not plain)
    return autograd.run(x, y, mask, call.spec, call.expect_backward, traced)

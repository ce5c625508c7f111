"""The one place that chooses a call's backend, and says why."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _torch_versions as versions
from . import devices, operators, reference
from .autograd import run
from .params import Variant, fits_kernels
from .plan import Plan
from .request import MAP, Images, KernelError, Request, Terms

SLOWER_TORCH, SAVED_MAPS = "its slower torch backend", "its saved-maps kernels"
# For each device and each substitute for its kernels: the reasons that we have warned of.
_warned: dict[tuple[torch.device, str], set[str]] = {}


class NoKernel(NamedTuple):
    """Why a call is left to the torch backend."""

    reason: str
    is_fault: bool = False  # This is true if a kernel ought to take the call, and cannot.


def kernel_order(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The loss is symmetric, and the kernels prepare their first image's gradient."""
    swap = not x.requires_grad and (y.requires_grad or x.dtype == torch.uint8)
    return (y, x) if swap else (x, y)


def why_no_kernel_on(device: torch.device) -> str:
    """'' for a device that we have kernels for."""
    if device.type in ("cpu", "cuda"):
        return ""
    return f"there are kernels for CPUs and for CUDA and ROCm, and none for this build's {device}"


def _why_no_kernel_for(x: Tensor, y: Tensor) -> str:
    if x.ndim > 4:
        return "the kernels take images, not volumes"
    if x.dtype == torch.float64 or y.dtype == torch.float64:
        return "the kernels compute in float32, and an image is float64"
    return why_no_kernel_on(x.device)


def _why_no_kernel(request: Request, x: Tensor, y: Tensor) -> str:
    if request.backend == "torch":
        return "backend='torch' was asked for"
    if not fits_kernels(request.taps):
        return "the kernels have Gaussian and uniform windows of up to 11 taps"
    if request.exponents is not None:
        return "the kernels have the exponents (1, 0, 0), (0, 1, 1) and (1, 1, 1) only"
    return _why_no_kernel_for(x, y)


def took_kernel(x: Tensor, y: Tensor) -> bool:
    """For whoever reports what ran: whether an eager call of the standard SSIM on these did."""
    if versions.CANNOT_TELL or _why_no_kernel_for(x, y):
        return False
    return (x.device, SLOWER_TORCH) not in _warned


@versions.constant_under_compile
def _fault(device: torch.device, *variant_fields: Any) -> str:
    """Why a variant's kernels do not work; '' if they do. A tracer may not know the layout."""
    variant = Variant(*variant_fields)
    try:
        for interleaved in (False, True):
            devices.kernels_for(device).prepare(variant._replace(interleaved=interleaved))
    except KernelError as error:
        return str(error)
    return ""


def _set_up_operators(request: Request, images: Images) -> operators.Operators | NoKernel:
    x, y, mask = images
    if operators.MISSING:
        return NoKernel(operators.MISSING)
    one_pass = request.suits_one_pass(mask)
    variant = Variant(
        masked=mask is not None,
        is_map=request.reduction == MAP,
        clamps=request.clamps,
        one_pass=one_pass,
        saves_signs=one_pass and request.two_terms,
    )
    _, _, *other_fields = variant
    fault = _fault(x.device, x.dtype, y.dtype, *other_fields)
    if not fault and y.requires_grad:
        fault = _fault(x.device, y.dtype, x.dtype, *other_fields)
    if fault:
        return NoKernel(fault, is_fault=True)
    # What forward saves depends on the kernels. So the choice is among the operator's arguments,
    # or a compiler's cache would serve a graph that was made for the other kernels.
    return operators.Operators(request if one_pass else request.but(kernel="saved-maps"))


def _set_up_plan(request: Request, images: Images) -> Plan | NoKernel:
    try:
        if images.y.requires_grad:  # a fault must show now, and not in the backward pass
            devices.plan_for(request, images.swapped())
        return devices.plan_for(request, images)
    except KernelError as error:
        return NoKernel(str(error), is_fault=True)


def choose(request: Request, images: Images) -> Plan | operators.Operators | NoKernel:
    """The kernels for images in `kernel_order`, or the reason why the call is left to torch."""
    if versions.CANNOT_TELL:
        return NoKernel(versions.CANNOT_TELL, is_fault=True)
    is_traced = versions.is_traced(images.x, images.y)
    is_compiled = is_traced and versions.is_compiling()
    if not is_compiled and versions.is_transformed():
        return NoKernel("the kernels do not run under torch.func transforms or forward-mode AD")
    if not request.saves_for_backward(images.x):  # One pass cannot leave the gradient out.
        request = request.but(kernel="saved-maps")
    if not is_traced and not images.y.requires_grad:
        # Training repeats one call, and on a GPU its Python can take longer than its kernels.
        plan = devices.known_plan(request, images)
        if plan is not None:
            return plan

    reason = _why_no_kernel(request, images.x, images.y)
    if reason:
        return NoKernel(reason)
    set_up = _set_up_operators if is_traced else _set_up_plan
    backend = set_up(request, images)
    has_second_choice = request.kernel == "auto" and request.suits_one_pass(images.mask)
    if not (isinstance(backend, NoKernel) and has_second_choice):
        return backend
    second_choice = set_up(request.but(kernel="saved-maps"), images)
    if not isinstance(second_choice, NoKernel):
        _warn_once(images.x.device, SAVED_MAPS, backend.reason)
    return second_choice


@versions.constant_under_compile
def _warn_once(device: torch.device, substitute: str, reason: str) -> None:
    reasons = _warned.setdefault((device, substitute), set())
    if reason not in reasons:
        reasons.add(reason)
        message = f"splat_ssim is using {substitute} on {device}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def _fall_back(request: Request, device: torch.device, no_kernel: NoKernel) -> None:
    """Raises if the request rules the torch backend out, and warns if a kernel is at fault."""
    if request.backend == "fused":
        error = KernelError if no_kernel.is_fault else ValueError
        raise error(
            f"backend='fused' cannot run: {no_kernel.reason}. backend='auto' falls back to torch"
        )
    if no_kernel.is_fault and request.backend != "torch":
        _warn_once(device, SLOWER_TORCH, no_kernel.reason)


def compute(request: Request, x: Tensor, y: Tensor, mask: Tensor | None = None) -> Terms:
    """Runs the request on a kernel if one can take it, and otherwise on the torch backend."""
    if operators.MISSING and request.backend != "torch" and versions.is_compiling():
        return versions.outside_the_graph(compute)(request, x, y, mask)
    if request.clamps and (y.requires_grad or x.dtype == torch.uint8):
        # The kernels clamp only the image that they prepare a gradient for.
        request, x = reference.with_clamp_applied(request, x)
    first, second = kernel_order(x, y)
    images = Images(first, second, mask)
    backend = choose(request, images)
    if isinstance(backend, Plan):
        return run(backend, images)
    if isinstance(backend, NoKernel):
        _fall_back(request, x.device, backend)
        return reference.loss_terms(request, x, y, mask)
    return backend.apply(images)

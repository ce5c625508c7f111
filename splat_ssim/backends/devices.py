"""Each device's kernels, and the plans made for them."""

import functools
import warnings

import torch
from torch import Tensor

from .cpu import CpuKernels
from .cuda.kernels import CudaKernels
from .problem import Kernels, Plan, Spec

_plans: dict[tuple[object, ...], Plan] = {}
_warned: set[str] = set()


@functools.cache
def kernels_for(device: torch.device) -> Kernels:
    return CpuKernels() if device.type == "cpu" else CudaKernels(device)


def plan_for(x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> Plan:
    """The plan for such images. Training asks for the same few again and again."""
    masking = mask is not None and (mask.stride(), mask.dtype)
    key = (x.device, x.shape, x.stride(), y.stride(), x.dtype, y.dtype, masking, spec)
    plan = _plans.get(key)
    if plan is None:
        if len(_plans) >= 4096:
            _plans.clear()
        plan = _plans[key] = kernels_for(x.device).plan(x, y, mask, spec)
    return plan


def warn_once(device: torch.device, cause: str) -> None:
    if cause not in _warned:
        _warned.add(cause)
        message = f"splat_ssim is using its slower torch backend on {device}: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)

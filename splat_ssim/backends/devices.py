"""Each device's kernels, and the plans made for them."""

from __future__ import annotations

import contextlib
import functools

import torch
from torch import Tensor

from .cpu.kernels import CpuKernels
from .cuda.kernels import CudaKernels
from .problem import Plan
from .request import Request

_plans: dict[object, Plan] = {}


@functools.lru_cache(maxsize=None)
def kernels_for(device: torch.device) -> CpuKernels | CudaKernels:
    return CpuKernels() if device.type == "cpu" else CudaKernels(device)


def _key(asked: object, x: Tensor, y: Tensor, mask: Tensor | None) -> object:
    """All that the checks of a call and its plan depend on."""
    m = mask is not None and (mask.shape, mask.stride(), mask.dtype, mask.device)
    return asked, x.shape, y.shape, x.stride(), y.stride(), x.dtype, y.dtype, x.device, y.device, m


def known_plan(asked: object, x: Tensor, y: Tensor, mask: Tensor | None) -> Plan | None:
    try:
        return _plans.get(_key(asked, x, y, mask))
    except TypeError:  # an argument that cannot be a key, such as a list
        return None


def keep_plan(plan: Plan, asked: object, x: Tensor, y: Tensor, mask: Tensor | None) -> Plan:
    if len(_plans) >= 8192:
        _plans.clear()
    with contextlib.suppress(TypeError):
        _plans[_key(asked, x, y, mask)] = plan
    return plan


def plan_for(request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Plan:
    """The plan for such images. Training asks for the same few again and again."""
    call = request, x, y, mask
    return known_plan(*call) or keep_plan(kernels_for(x.device).plan(*call), *call)

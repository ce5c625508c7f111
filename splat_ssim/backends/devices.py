"""Each device's kernels, and the plans made for them."""

from __future__ import annotations

import functools
from typing import Hashable

import torch

from .cpu.kernels import CpuKernels
from .cuda.kernels import CudaKernels
from .plan import Plan
from .request import Images, Request
from .value_range import warn_if_far_outside

MAX_PLANS = 8192
_plans: dict[Hashable, Plan] = {}


@functools.lru_cache(maxsize=None)
def kernels_for(device: torch.device) -> CpuKernels | CudaKernels:
    return CpuKernels() if device.type == "cpu" else CudaKernels(device)


def _key(request: Request, images: Images) -> Hashable:
    """All that a plan depends on. The other tensors' shapes and devices follow from x's."""
    x, y, mask = images
    mask_dtype = None if mask is None else mask.dtype
    return request, x.shape, x.device, x.dtype, y.dtype, mask_dtype, images.strides()


def known_plan(request: Request, images: Images) -> Plan | None:
    return _plans.get(_key(request, images))


def plan_for(request: Request, images: Images) -> Plan:
    """The plan for such images. Training asks for the same few again and again."""
    plan = known_plan(request, images)
    if plan is None:
        plan = kernels_for(images.x.device).plan(request, images)
        warn_if_far_outside(request, images)
        if len(_plans) >= MAX_PLANS:
            _plans.clear()
        _plans[_key(request, images)] = plan
    return plan

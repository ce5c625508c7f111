"""Which kernels each device has, and whether they can take a call."""

import functools
import warnings

import torch

from .cpu import CpuKernels
from .cuda.launcher import CudaKernels
from .problem import KernelError, Kernels

_warned: set[str] = set()


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu" or (device.type == "cuda" and torch.version.hip is None)


@functools.cache
def kernels_for(device: torch.device) -> Kernels:
    return CpuKernels() if device.type == "cpu" else CudaKernels(device)


def refusal(
    device: torch.device,
    x: torch.dtype,
    y: torch.dtype,
    masked: bool,
    interleaved: bool,
    warn: bool,
) -> str:
    """Why the device's kernels, which ought to take such a call, cannot; '' if they can."""
    try:
        kernels_for(device).prepare(x, y, masked, interleaved)
    except KernelError as error:
        cause = str(error)
        if warn and cause not in _warned:
            _warned.add(cause)
            message = f"splat_ssim is using its slower torch backend on {device}: {cause}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return cause
    return ""

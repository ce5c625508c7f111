"""Imported only while torch.compile traces, because the decorator loads all of the compiler."""

import torch

from . import devices
from .problem import KernelError, Kind


@torch.compiler.assume_constant_result
def refusal(
    device: torch.device, x: torch.dtype, y: torch.dtype, masked: bool, is_map: bool, warn: bool
) -> str:
    """Why the device's kernels cannot take such calls; '' if they can. Settled at trace time."""
    try:
        for interleaved in (False, True):  # strides may be symbolic
            devices.kernels_for(device).prepare(Kind(x, y, masked, is_map, interleaved))
    except KernelError as error:
        if warn:
            devices.warn_once(device, str(error))
        return str(error)
    return ""

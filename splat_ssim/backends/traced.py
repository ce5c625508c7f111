"""Imported only while torch.compile traces, because the decorator loads all of the compiler."""

import torch

from . import devices


@torch.compiler.assume_constant_result
def refusal(device: torch.device, x: torch.dtype, y: torch.dtype, masked: bool, warn: bool) -> str:
    """`devices.refusal` for both layouts, settled once at trace time."""
    planar = devices.refusal(device, x, y, masked, False, warn)
    return planar or devices.refusal(device, x, y, masked, True, warn)

"""Finds the window and the border rule of a trainer's blur, by running it on two tiny images.

That is safe and exact only because each of its calls is one of torch's own linear operators.
"""

from __future__ import annotations

from typing import Any, Callable, Dict, Sequence, Tuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..backends import reference
from ..backends.params import RADIUS
from ..backends.request import REFLECT, SAME, VALID
from ..window import STANDARD_TAPS
from .calls import probing, wants_gradient
from .reporting import Refused

Call = Tuple[Callable[..., Tensor], Sequence[Any], Dict[str, Any]]  # This lacks only its image.
Blur = Sequence[Call]
Reading = Tuple[Tuple[float, ...], int]  # the taps and the border rule
LINEAR_FUNCTIONS = (F.conv2d, F.avg_pool2d, F.pad)
LINEAR_LAYERS = (nn.Conv2d, nn.AvgPool2d, nn.ReflectionPad2d)
SIDE = 4 * RADIUS + 1  # With no padding, the result is then still as large as the window.
TOLERANCE = 2e-6  # This is float32's rounding of a window, and of a blur by it.
MOST_READINGS = 64
_readings: dict[object, Reading] = {}  # The keys hold values, so no entry can go stale.


def apply(blur: Blur, image: Tensor) -> Tensor:
    for function, arguments, keywords in blur:
        image = function(image, *arguments, **keywords)
    return image


def _check_linear(function: Any) -> None:
    if type(function) in LINEAR_LAYERS:
        holders = vars(function), vars(nn.modules.module)  # The second has the global hooks.
        hooks = [
            table for each in holders for name, table in each.items() if name.endswith("_hooks")
        ]
        if any(hooks) or "forward" in vars(function):
            raise Refused("its blur is a layer with hooks")
    elif function not in LINEAR_FUNCTIONS or not function.__module__.startswith("torch"):
        name = getattr(function, "__name__", type(function).__name__)
        raise Refused(f"it blurs with `{name}`, and not with torch's own convolution or pooling")


def _probes(channels: int, device: torch.device) -> Tensor:
    """One bright pixel, which shows the window, and noise, which shows any other difference."""
    generator = torch.Generator().manual_seed(0)
    shape = 2, channels, SIDE, SIDE
    probes = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
    probes[0] = 0
    probes[0, :, SIDE // 2, SIDE // 2] = 1
    return probes.to(device)


def _identify(blur: Blur, probes: Tensor) -> Reading:
    """The taps and the border rule with which our blur makes the same of the probes."""
    try:
        with probing():
            result = apply(blur, probes)
    except RuntimeError:
        raise Refused("its blur does not take a small image") from None
    if result.shape[:2] != probes.shape[:2]:
        raise Refused("its window mixes the channels")

    result, probes, shape = result.cpu().double(), probes.cpu().double(), result.shape
    column_sums = [each for each in result[0, 0].sum(0).tolist() if each > 1e-12]
    size = len(column_sums) if shape[-1] == SIDE else SIDE + 1 - shape[-1]
    if len(column_sums) == size and size % 2 == 1 and size <= 2 * RADIUS + 1:
        total = 2 * sum(column_sums)
        taps = tuple((a + b) / total for a, b in zip(column_sums, reversed(column_sums)))
        if size == 11 and all(abs(a - b) < TOLERANCE * b for a, b in zip(taps, STANDARD_TAPS)):
            taps = STANDARD_TAPS
        for padding in (SAME, VALID, REFLECT):
            ours = reference.blur(reference.pad(probes, size // 2, padding, 0), taps)
            if ours.shape == shape and (ours - result).abs().max() <= TOLERANCE:
                return taps, padding
    raise Refused("its blur is not a symmetric, separable window of up to 11 taps that sums to 1")


def _operands_of(blur: Blur) -> tuple[object, ...]:
    """The five blurs mostly have the very same operands, and each reading waits for a GPU."""
    parts = [each for f, args, kwargs in blur for each in (f, *args, *kwargs, *kwargs.values())]
    return tuple((each,) if type(each) in (int, str) else id(each) for each in parts)


def _value_of(operand: Any) -> object:
    """All that an operand holds at this moment."""
    if isinstance(operand, Tensor):
        if wants_gradient(operand):
            raise Refused("its window is learned")
        return operand.shape, operand.dtype, operand.device, tuple(operand.flatten().tolist())
    if isinstance(operand, nn.Module):
        return type(operand), _value_of(vars(operand))
    if isinstance(operand, (dict, list, set, tuple)):
        return tuple(map(_value_of, operand.items() if isinstance(operand, dict) else operand))
    return type(operand), operand


def read(image: Tensor, blurs: Sequence[Blur]) -> Reading:
    """The taps and the border rule that all of a formula's blurs share."""
    channels, found = image.shape[-3], set()
    if len(_readings) > MOST_READINGS:
        _readings.clear()
    for blur in {_operands_of(each): each for each in blurs}.values():
        for function, _, _ in blur:
            _check_linear(function)
        key = _value_of(blur), channels, image.device
        if key not in _readings:
            _readings[key] = _identify(blur, _probes(channels, image.device))
        found.add(_readings[key])
    if len(found) > 1:
        raise Refused("its blurs differ from one another")
    return found.pop()

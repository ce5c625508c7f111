"""Reads the weights of a window that comes as a tensor: once, since on a GPU that waits."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from .._torch_versions import is_compiling, writes_to
from ..window import STANDARD_TAPS


class _Reading(NamedTuple):
    window: weakref.ref[Tensor]  # its callback drops this reading
    state: tuple[int | None, int]
    copy: Tensor
    taps: tuple[float, ...] | None


_readings: dict[int, _Reading] = {}  # by the window's id


def _read(window: Tensor) -> tuple[float, ...] | None:
    first, *others = window.reshape(-1, window.shape[-1]).tolist()
    if any(row != first for row in others) or abs(sum(first) - 1) > 1e-6:
        return None
    is_standard = len(first) == 11 and all(abs(a - b) < 1e-7 for a, b in zip(first, STANDARD_TAPS))
    return STANDARD_TAPS if is_standard else tuple(tap / sum(first) for tap in first)


def _state_of(window: Tensor) -> tuple[int | None, int]:
    return writes_to(window), window.data_ptr()


def _still_holds(reading: _Reading, window: Tensor) -> bool:
    if reading.state != _state_of(window):
        return False
    if window.device.type == "cpu":  # where looking is free, and shows a write through numpy too
        return torch.equal(window, reading.copy)
    return writes_to(window) is not None


def taps_of(window: Tensor) -> tuple[float, ...] | None:
    """None unless all channels have the same fixed weights, and those sum to 1."""
    if window.shape[-1] % 2 == 0:
        raise ValueError(f"expected a window of odd size, got shape {list(window.shape)}")
    if window.requires_grad:
        return None
    if is_compiling():
        return _read(window)
    key = id(window)
    reading = _readings.get(key)
    if reading is None or not _still_holds(reading, window):
        reference = weakref.ref(window, lambda _: _readings.pop(key, None))
        reading = _Reading(reference, _state_of(window), window.clone(), _read(window))
        _readings[key] = reading
    return reading.taps

"""PSNR, as both the trainer and `score` report it."""

from __future__ import annotations

import math

PERFECT_PSNR = 100.0  # what a perfect view counts for in a mean


def psnr_of(mean_squared_error: float) -> float:
    """In decibels, for images whose white is 1. It is infinite if they are the same."""
    return -10 * math.log10(mean_squared_error) if mean_squared_error else math.inf

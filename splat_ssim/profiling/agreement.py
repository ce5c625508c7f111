"""Whether two losses compute the same, without which the ratio of their times means nothing."""

from __future__ import annotations

import contextlib
import random
import sys
from typing import Any, Callable, Iterator

import torch
from torch import Tensor

from ..support.gpus import without_tf32


@contextlib.contextmanager
def random_state_restored(device: torch.device) -> Iterator[None]:
    """Puts back the generators of torch, of Python and of NumPy."""
    numpy = sys.modules.get("numpy")
    with contextlib.ExitStack() as restore:
        restore.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        restore.callback(random.setstate, random.getstate())
        if numpy is not None:
            restore.callback(numpy.random.set_state, numpy.random.get_state())
        yield


def tensors_in(result: Any) -> list[Tensor]:
    parts = result if isinstance(result, (tuple, list)) else [result]
    return [part for part in parts if isinstance(part, Tensor)]


def disagreement(ours: Callable[..., Any], baseline: Callable[..., Any], *images: Tensor) -> str:
    """How the two losses' results differ on these images, or '' if they agree."""
    results = []
    for loss in (ours, baseline):
        with random_state_restored(images[0].device), torch.no_grad(), without_tf32():
            results.append([float(term.mean()) for term in tensors_in(loss(*images))])
    for our_value, their_value in zip(*results):
        # This is the error of float32 convolutions, on bright and flat images.
        if abs(our_value - their_value) > 2e-4 + 5e-3 * abs(our_value):
            values = f"ours is {our_value:.5f}, and the baseline {their_value:.5f}"
            return f"the two losses disagree: {values}"
    return ""

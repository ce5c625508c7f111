"""Tells where a trainer's iterations begin, from its loss calls alone.

An iteration may call the loss any number of times, and may run several backward passes to
accumulate a gradient. It is over when a backward pass has come through the loss, and its gradient
has been used.
"""

from __future__ import annotations

import weakref
from typing import Any, Sequence

from torch import Tensor

from .._torch_versions import writes_to

# A gradient that seems to gather for longer than this is being used in a way that we cannot see.
MAX_ACCUMULATED = 64


class _Leaf:
    """A leaf of the graph, as it was when an iteration began."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = weakref.ref(tensor)
        self._writes = writes_to(tensor)
        self._gradient_writes = None if tensor.grad is None else writes_to(tensor.grad)

    def is_accumulating(self, backward_passes: int) -> bool | None:
        """None if it is gone. torch does not count a native optimiser's writes to it."""
        tensor = self._tensor()
        if tensor is None:
            return None
        if tensor.grad is None or writes_to(tensor) != self._writes:
            return False
        if self._gradient_writes is None:
            return True
        # Each backward pass writes the gradient once, and `zero_grad` once more.
        return writes_to(tensor.grad) == self._gradient_writes + backward_passes


class Iterations:
    def __init__(self) -> None:
        self._has_had_backward = True
        self._backward_passes = 0  # within this iteration
        self._sees_updates = True
        self._leaves: list[_Leaf] = []  # behind the iteration's first loss

    def note_backward(self, *_: object) -> None:
        self._has_had_backward = True

    def begins_with(self, images: Sequence[Tensor]) -> bool:
        """Takes each loss call that wants a gradient; says whether it is an iteration's first."""
        if not self._has_had_backward:
            return False
        self._has_had_backward = False
        self._backward_passes += 1
        if self._backward_passes > MAX_ACCUMULATED:
            self._sees_updates = False
        if self._sees_updates and self._is_accumulating():
            return False
        self._backward_passes = 0
        self._leaves = [_Leaf(leaf) for leaf in _leaves_behind(images)]
        return True

    def _is_accumulating(self) -> bool:
        """A leaf that is made anew in each step keeps its gradient, so all of them must agree."""
        answers = [leaf.is_accumulating(self._backward_passes) for leaf in self._leaves]
        return True in answers and False not in answers


def _leaves_behind(images: Sequence[Tensor]) -> list[Tensor]:
    leaves = [image for image in images if image.requires_grad and image.is_leaf]
    pending: list[Any] = [image.grad_fn for image in images]
    seen = set()
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):  # the node that accumulates a leaf's gradient
            leaves.append(node.variable)
        pending += [earlier for earlier, _ in node.next_functions]
    return leaves

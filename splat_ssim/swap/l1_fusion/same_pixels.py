"""Tells whether two calls were given the same pixels, at the same place in autograd's graph."""

from __future__ import annotations

import functools
import weakref
from typing import Any, Tuple

from torch import Tensor

from ... import _torch_versions as versions

# The backward nodes of torch's own views. Each only puts a gradient where its pixels came from.
_VIEWS = (
    "Permute",
    "Transpose",
    "Unsqueeze",
    "Squeeze",
    "View",
    "Alias",
    "Expand",
    "Select",
    "Slice",
)
_VIEW_NODES = frozenset(f"{name}Backward{number}" for name in _VIEWS for number in range(3))
Layout = Tuple[Tuple[int, ...], ...]  # This is the shape, and the strides of both images.


class BackwardPasses:
    """Counts those that we see. After one, a native optimiser may change pixels unnoticed."""

    count = 0


class Pixels:
    """A render and its target, as they are at one moment. It keeps neither alive."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        source, node = _source_of(x)
        self.source = weakref.ref(source)
        self.is_of_a_leaf = source.is_leaf
        self._target = weakref.ref(versions.owner_of(y))
        self.layout = x.shape, x.stride(), y.stride()
        stream = versions.current_stream(x.get_device()) if x.is_cuda else None
        self._writes = versions.writes_to(x), versions.writes_to(y)
        self._state = node, stream, BackwardPasses.count, x.data_ptr(), y.data_ptr(), self._writes

    def are_those_of(self, other: Pixels) -> bool:
        """One of the two may have its channels last. `other` must be of tensors that are alive."""
        if self._state != other._state or None in self._writes:
            return False
        if self.source() is not other.source() or self._target() is not other._target():
            return False
        return _have_the_same_planes(self.layout, other.layout)


def _axes(layout: Layout) -> list[tuple[int, ...]]:
    """Each axis's length and its two strides. Axes of length 1 are added in front, to make four."""
    unit = (1, 0, 0)
    axes = [axis if axis[0] > 1 else unit for axis in zip(*layout)]
    return [unit] * (4 - len(axes)) + axes


@functools.lru_cache(maxsize=256)
def is_channels_last_of(layout: Layout, other: Layout) -> bool:
    """Whether the first is [B,H,W,C] or [H,W,C], where the other has the same axes as CHW."""
    if len(layout[0]) < 3 or _axes(layout) == _axes(other):
        return False
    batch, height, width, channels = _axes(layout)
    return [batch, channels, height, width] == _axes(other)


@functools.lru_cache(maxsize=256)
def _have_the_same_planes(layout: Layout, other: Layout) -> bool:
    is_permuted = is_channels_last_of(layout, other) or is_channels_last_of(other, layout)
    return is_permuted or _axes(layout) == _axes(other)


def _source_of(image: Tensor) -> tuple[Tensor, object]:
    """The tensor that its gradient goes to; and a key for any node on the way that it stops at."""
    owner = versions.owner_of(image)
    if owner is image or image.is_leaf:
        return image, None
    node: Any = image.grad_fn
    output = image.output_nr
    while type(node).__name__ in _VIEW_NODES:
        node, output = node.next_functions[0]
    if node is owner.grad_fn and output == owner.output_nr:
        return owner, None
    if hasattr(node, "variable"):  # a leaf's node names it
        return node.variable, None
    # This object stands for the node, and does not keep it alive.
    return owner, (node.metadata.setdefault("splat_ssim", object()), output)

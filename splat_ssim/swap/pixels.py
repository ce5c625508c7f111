"""Tells whether two calls were given the same pixels, at the same place in autograd's graph."""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple, Tuple

from torch import Tensor

from .. import _torch_versions as versions
from . import views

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
Axis = Tuple[int, int, int]  # its length, and its stride in each of the two images
_UNIT_AXIS = (1, 0, 0)


class BackwardPasses:
    """Counts those that we see. After one, a native optimiser may change pixels unnoticed."""

    count = 0

    @classmethod
    def note(cls, *_: object) -> None:
        cls.count += 1


class Pixels(NamedTuple):
    """A render and its target, as they are at one moment. It keeps neither alive."""

    leaf: weakref.ref[Tensor] | None  # that takes the render's gradient, if no operator made it
    target: weakref.ref[Tensor]  # the tensor that the target is a view of
    state: tuple[object, ...]  # all that must be equal for two calls to have the same pixels
    axes: tuple[Axis, ...]  # four, in the images' own order

    @classmethod
    def of(cls, x: Tensor, y: Tensor) -> Pixels:
        leaf, source = _source_of(x)
        stream = versions.current_stream(x.get_device()) if x.is_cuda else None
        memory = x.data_ptr(), y.data_ptr(), versions.writes_to(x), versions.writes_to(y)
        axes = [
            each if each[0] > 1 else _UNIT_AXIS for each in zip(x.shape, x.stride(), y.stride())
        ]
        return cls(
            None if leaf is None else weakref.ref(leaf),
            weakref.ref(versions.owner_of(y)),
            (source, stream, BackwardPasses.count, *memory),
            (_UNIT_AXIS,) * (4 - x.ndim) + tuple(axes),
        )

    def are_those_of(self, other: Pixels) -> bool:
        """In any order of the axes. `other` must be of tensors that are alive."""
        if self.state != other.state or None in self.state[-2:]:
            return False
        if self.target() is not other.target():
            return False
        if self.leaf is not None and self.leaf() is None:  # another has taken its id
            return False
        return self.axes == other.axes or sorted(self.axes) == sorted(other.axes)

    def order_to_match(self, other: Pixels) -> tuple[int, ...]:
        """The order that gives these pixels the axes of `other`, which are the same ones."""
        unused = dict(enumerate(self.axes))
        order = []
        for axis in other.axes:
            number = next(number for number, own in unused.items() if own == axis)
            order.append(number)
            del unused[number]
        return tuple(order)


def _source_of(image: Tensor) -> tuple[Tensor | None, object]:
    """Where its gradient goes after any views that no one watches: the leaf if any, and a key."""
    node: Any = image.grad_fn
    if node is None:
        return image, id(image)
    output = image.output_nr
    while type(node).__name__ in _VIEW_NODES and views.MARK not in node.metadata:
        node, output = node.next_functions[0]
    leaf = getattr(node, "variable", None)  # a leaf's node names it
    if leaf is not None:
        return leaf, id(leaf)
    return None, (object() if node is None else views.mark_of(node), output)

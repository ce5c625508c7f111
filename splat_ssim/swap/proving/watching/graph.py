"""The operators of one call as a graph, in which each node stands for a tensor."""

from __future__ import annotations

import itertools
from typing import Any, Callable, Iterable, Mapping, Sequence

from torch import Tensor

from ..nested import find_all, map_items

_creation_order = itertools.count()


class Node:
    """A tensor of the watched call, or the tuple of them that an operator such as `split` gave.

    A node with no function is a leaf: an argument of the call, or a tensor from anywhere else.
    """

    def __init__(self, name: str, tensor: Tensor | None) -> None:
        self.order = next(_creation_order)  # a node comes after its operands
        self.name = name
        self.function: Callable[..., Any] | None = None
        self.args: tuple[Any, ...] = ()  # with nodes in place of tensors
        self.kwargs: dict[str, Any] = {}
        self.operands: list[Node] = []

        self.shape = () if tensor is None else tuple(tensor.shape)
        self.dtype = None if tensor is None else tensor.dtype
        self.requires_grad = tensor is not None and tensor.requires_grad
        self.is_contiguous = tensor is not None and tensor.is_contiguous()

        self.position: int | None = None  # among the call's arguments, if it is one
        self.has_pixels = False  # whether it depends on the two images
        self.may_resize = False  # whether its shape can differ between calls of one form
        self.is_ragged = False  # whether its shape depends on values, as that of `map[mask]` does
        self.value: Tensor | None = None  # kept only without pixels, since images are large

    def compute_by(
        self, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> None:
        self.function = function
        self.args = tuple(args)
        self.kwargs = dict(kwargs)
        self.operands = find_all(Node, (self.args, self.kwargs))

    def argument(self, position: int, keyword: str, default: Any = None) -> Any:
        """One of the operator's arguments, whichever way it was passed."""
        if position < len(self.args):
            return self.args[position]
        return self.kwargs.get(keyword, default)

    def run(self, values: Mapping[Node, Any]) -> Any:
        """Runs the operator on the given values of its operands."""
        assert self.function is not None
        args = fill_in(self.args, values)
        kwargs = fill_in(self.kwargs, values) if self.kwargs else self.kwargs
        return self.function(*args, **kwargs)


def fill_in(nested: Any, values: Mapping[Node, Any]) -> Any:
    """`nested`, with each node replaced by its value."""
    if type(nested) is Node:
        return values[nested]
    return map_items(lambda item: values[item] if type(item) is Node else item, nested)


def needed_for(results: Iterable[Node]) -> list[Node]:
    """These nodes and all that they are computed from, in an order in which they can be run."""
    found: set[Node] = set()
    pending = list(results)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            pending += node.operands
    return in_order(found)


def in_order(nodes: Iterable[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: node.order)


def broadcast(first: Sequence[int], second: Sequence[int]) -> tuple[int, ...]:
    """As `torch.broadcast_shapes`, whose first call imports sympy and takes a second."""
    backwards = itertools.zip_longest(reversed(first), reversed(second), fillvalue=1)
    return tuple(reversed([max(lengths) for lengths in backwards]))

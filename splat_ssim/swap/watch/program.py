"""Replays what is left of a watched call's operators once our kernel stands in the graph."""

from __future__ import annotations

from typing import Any, Collection, Sequence

import torch
from torch import Tensor

from ...backends import dispatch
from ...backends.problem import Images
from ..nested import find_all, map_items
from ..refusals import Refused
from .formula import Formula
from .fusion import Kernel
from .graph import Node, fill_in, needed_for
from .rehearsal import SizeCheck, pin, pin_all


class OtherSize(Exception):
    """At this size the trainer's function would not do what it did when it was watched."""


class Program:
    """`result` is what the function returned, with nodes in place of its tensors."""

    def __init__(
        self,
        arguments: Collection[Node],
        result: object,
        formulas: Sequence[Formula],
        checks: Collection[SizeCheck],
    ) -> None:
        self._result = map_items(_laid_out_as_before, result)
        nodes = needed_for(find_all(Node, self._result))
        self._arguments = {node: node.position for node in arguments if node.position is not None}
        self._steps = [node for node in nodes if node.function is not None]
        self.leaves = {node: node.value for node in nodes if node.name == "leaf"}

        # Most functions are the kernel and nothing else. Going to it at once saves a fiftieth of
        # a small step's time.
        self._only_kernel: tuple[Kernel, int, int] | None = None
        if self._steps == [self._result] and isinstance(self._steps[0].function, Kernel):
            first, second = [self._arguments[image] for image in self._steps[0].operands]
            self._only_kernel = self._steps[0].function, first, second

        # The nodes of a formula are no longer run, but their sides follow those of its images.
        self._followers: dict[Node, list[Node]] = {}
        checks = set(checks)
        for formula in formulas:
            self._followers.setdefault(formula.images[0], []).extend(formula.nodes)
            checks.update(_checks_of(formula))
        self._checks = self._among_known_nodes(checks)

    def _values_of(self, arguments: Sequence[object]) -> dict[Node, object]:
        values: dict[Node, object] = dict(self.leaves)
        for node, position in self._arguments.items():
            values[node] = arguments[position]
        return values

    def run(self, arguments: Sequence[Any]) -> object:
        """For arguments with shapes on which `run_checked` has succeeded."""
        if self._only_kernel is not None:
            kernel, first, second = self._only_kernel
            return kernel(arguments[first], arguments[second])
        values = self._values_of(arguments)
        for step in self._steps:
            values[step] = step.run(values)
        return fill_in(self._result, values)

    def run_off_by_rounding(self, arguments: Sequence[object]) -> object:
        values = self._values_of(arguments)
        for step in self._steps:
            if isinstance(step.function, Kernel):
                values[step] = step.function.off_by_rounding(*fill_in(step.args, values))
            else:
                values[step] = step.run(values)
        return fill_in(self._result, values)

    def run_checked(self, arguments: Sequence[object]) -> object:
        """Raises OtherSize, as early as it can; or Refused, if no kernel can run."""
        values = self._values_of(arguments)
        shapes: dict[Node, Sequence[int]] = {}
        for node in self._arguments:
            self._note_shape(node, values[node], shapes)
        waiting = _check_what_is_known(self._checks, shapes)

        for step in self._steps:
            if isinstance(step.function, Kernel):
                _check_kernel(step.function, *fill_in(step.args, values))
            try:
                values[step] = step.run(values)
            except (RuntimeError, IndexError) as error:  # the original shall say what is wrong
                raise OtherSize from error
            self._note_shape(step, values[step], shapes)
            waiting = _check_what_is_known(waiting, shapes)
        return fill_in(self._result, values)

    def _note_shape(self, node: Node, value: object, shapes: dict[Node, Sequence[int]]) -> None:
        if not isinstance(value, Tensor):
            return
        shapes[node] = value.shape
        if value.ndim != len(node.shape):
            raise OtherSize
        for follower in self._followers.get(node, ()):
            if follower.shape:
                height = follower.shape[-2] + value.shape[-2] - node.shape[-2]
                width = follower.shape[-1] + value.shape[-1] - node.shape[-1]
                if min(height, width) < 1:
                    raise OtherSize
                shapes[follower] = (*follower.shape[:-2], height, width)

    def _among_known_nodes(self, checks: Collection[SizeCheck]) -> list[SizeCheck]:
        """A check on a node whose shape we no longer learn becomes one on all the arguments."""
        known = {*self._arguments, *self._steps, *self.leaves}
        for followers in self._followers.values():
            known.update(followers)
        kept = set()
        for check in checks:
            if any(node.is_ragged for node in check.nodes()):
                raise Refused("its Python depends on how many pixels a mask selects")
            if known.issuperset(check.nodes()):
                kept.add(check)
                continue
            for argument in self._arguments:
                kept.update(pin_all(argument))
        return list(kept)


def _laid_out_as_before(item: object) -> object:
    """The trainer may take a view of a map that was contiguous, so ours must be too."""
    if not (isinstance(item, Node) and item.is_contiguous and len(item.shape) > 1):
        return item
    copy = Node("contiguous", None)
    copy.shape = item.shape
    copy.compute_by(Tensor.contiguous, [item], {})
    return copy


def _checks_of(formula: Formula) -> list[SizeCheck]:
    """The proof holds for the leading axes that it was made with."""
    leading = [
        (image, number) for image in formula.images for number in range(len(image.shape) - 2)
    ]
    return [pin(image, number) for image, number in leading]


def _check_what_is_known(
    checks: Sequence[SizeCheck], shapes: dict[Node, Sequence[int]]
) -> list[SizeCheck]:
    """Returns the checks that have to wait for a later step."""
    waiting = []
    for check in checks:
        if not all(node in shapes for node in check.nodes()):
            waiting.append(check)
        elif not check.holds(shapes):
            raise OtherSize
    return waiting


def _check_kernel(kernel: Kernel, x: Tensor, y: Tensor) -> None:
    """Our torch backend is no reason to swap: it may be slower than what the trainer has."""
    is_too_small = min(x.shape[-2:]) < kernel.request.least_side()
    if x.shape[-2:] != y.shape[-2:] or is_too_small or x.device != y.device:
        raise OtherSize
    first, second = dispatch.kernel_order(*torch.broadcast_tensors(x, y))
    backend = dispatch.choose(kernel.request, Images(first, second))
    if isinstance(backend, dispatch.Refusal):
        raise Refused(backend.reason)

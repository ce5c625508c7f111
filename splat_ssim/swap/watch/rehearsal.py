"""Runs a watched call's Python a second time, with no operator computed and no other line allowed.

By then the lines are known to have no effect, so the trainer cannot notice. It shows two things.
The same lines and operators must come again, or the call depends on something that we missed. And
each side of an image is handed out as a `Side`, which notes what the Python wants to know of it.
Those notes tell at which other sizes the call would go the same way.
"""

from __future__ import annotations

import operator
from typing import Any, Callable, Mapping, NamedTuple, Sequence

import torch
from torch import Tensor

from ... import _torch_versions as versions
from ..calls import LONGEST_FIXED_AXIS
from ..nested import items_of, map_items
from ..refusals import Unsettled
from . import operators
from .graph import Node
from .python_code import Diverged, Trace
from .recording import Event, Operation, Recording


class Axis(NamedTuple):
    node: Node
    number: int


class SizeCheck(NamedTuple):
    """Comparing the length of an axis with `other` gave `outcome`, and must do so again."""

    axis: Axis
    compare: Callable[[float, float], bool]
    other: Axis | float
    outcome: bool

    def nodes(self) -> list[Node]:
        return [side.node for side in (self.axis, self.other) if isinstance(side, Axis)]

    def holds(self, shapes: Mapping[Node, Sequence[int]]) -> bool:
        other = self.other
        if isinstance(other, Axis):
            other = shapes[other.node][other.number]
        return self.compare(shapes[self.axis.node][self.axis.number], other) == self.outcome


def pin(node: Node, number: int) -> SizeCheck:
    """The check that an axis keeps the length that it had."""
    return SizeCheck(Axis(node, number), operator.eq, node.shape[number], True)


def pin_all(node: Node) -> list[SizeCheck]:
    return [pin(node, number) for number in range(len(node.shape))]


def _comparison(compare: Callable[[float, float], bool]) -> Callable[[Side, object], Any]:
    def method(side: Side, other: object) -> Any:
        if not isinstance(other, (Side, int, float)):
            return NotImplemented
        outcome = compare(side.length, other.length if isinstance(other, Side) else other)
        operand = other.axis if isinstance(other, Side) else other
        side.checks.add(SizeCheck(side.axis, compare, operand, outcome))
        return outcome

    return method


class Side:
    """A side of an image, which may be compared. Any other use raises, or pins the side."""

    def __init__(self, axis: Axis, checks: set[SizeCheck]) -> None:
        self.axis = axis
        self.length = axis.node.shape[axis.number]
        self.checks = checks

    __eq__ = _comparison(operator.eq)
    __ne__ = _comparison(operator.ne)
    __lt__ = _comparison(operator.lt)
    __le__ = _comparison(operator.le)
    __gt__ = _comparison(operator.gt)
    __ge__ = _comparison(operator.ge)

    def __index__(self) -> int:
        self.checks.add(pin(*self.axis))
        return self.length

    def __repr__(self) -> str:
        return repr(operator.index(self))


class _Rehearsal:
    """Answers each call into torch from the recording."""

    def __init__(self, recording: Recording, trace: Trace, with_sides: bool) -> None:
        self.checks: set[SizeCheck] = set()
        self.trace = Trace(allowed=trace)
        self._events = list(reversed(recording.events))
        self._with_sides = with_sides
        self._stand_ins: dict[Node, Tensor] = {}

    def stand_in(self, item: object) -> object:
        """For an image an empty tensor, so that any use that was not recorded goes wrong."""
        if not isinstance(item, Node):
            return item
        if item not in self._stand_ins:
            self._stand_ins[item] = torch.empty(0) if item.value is None else item.value
        return self._stand_ins[item]

    def run_operator(
        self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> object:
        given = Operation(function, args, kwargs)
        with self.trace.paused():
            if not self._events:
                raise Diverged
            event = self._events.pop()
            if given.spelling != event.operation.spelling:
                raise Diverged
            self.expect((event.operation.args, event.operation.kwargs), (args, kwargs))
            if given.name in operators.SIZE_QUESTIONS:
                return self._answer_about_size(event)
            if given.is_in_place:
                self._stand_ins[event.result] = args[0]
            return map_items(self.stand_in, event.result)

    def expect(self, recorded: object, given: object) -> None:
        recorded_items = items_of(_with_tuples_for_sizes(recorded))
        given_items = items_of(_with_tuples_for_sizes(given))
        if len(recorded_items) != len(given_items):
            raise Diverged
        for before, now in zip(recorded_items, given_items):
            if not self._is_same(before, now):
                raise Diverged

    def is_complete(self) -> bool:
        return not self._events

    def _is_same(self, before: object, now: object) -> bool:
        if not isinstance(before, Node):
            return not isinstance(now, Tensor) and bool(now == before)
        if now is self.stand_in(before):
            return True
        # `torch.Tensor([...])` is no recorded operator, and makes a new leaf in each run.
        if before.value is None or not isinstance(now, Tensor):
            return False
        return now.dtype == before.dtype and torch.equal(now, before.value)

    def _answer_about_size(self, event: Event) -> object:
        name, args, kwargs = event.operation.name, event.operation.args, event.operation.kwargs
        node: Node = args[0]
        if not node.may_resize:
            return event.result
        if name == "len":
            self.checks.add(pin(node, 0))
        elif name not in ("shape", "size") or not self._with_sides:
            self.checks.update(pin_all(node))
        elif isinstance(event.result, int):
            return self._length_of(node, args[1] if len(args) > 1 else kwargs["dim"])
        else:
            return tuple(self._length_of(node, number) for number in range(len(node.shape)))
        return event.result

    def _length_of(self, node: Node, number: int) -> Side | int:
        if node.shape[number] > LONGEST_FIXED_AXIS:
            return Side(Axis(node, number), self.checks)
        self.checks.add(pin(node, number))
        return node.shape[number]


def _with_tuples_for_sizes(nested: object) -> object:
    return map_items(lambda item: tuple(item) if isinstance(item, torch.Size) else item, nested)


def rehearse(
    run: Callable[[Trace, Sequence[object]], object],
    arguments: Sequence[object],
    result: object,
    recording: Recording,
    trace: Trace,
) -> set[SizeCheck]:
    """The checks on sizes under which the call goes the same way; Unsettled if it does not.

    `run` follows the trainer's function, with a given trace, on given arguments.
    """
    for with_sides in (True, False):  # Python that computes with a side needs the real number
        rehearsal = _Rehearsal(recording, trace, with_sides)
        stand_ins = list(arguments)
        for position, node in recording.arguments.items():
            stand_ins[position] = rehearsal.stand_in(node)
        try:
            with versions.seeing_operators(rehearsal.run_operator):
                outcome = run(rehearsal.trace, stand_ins)
            rehearsal.expect(result, outcome)
        except (Diverged, Exception):
            continue
        if rehearsal.is_complete():
            return rehearsal.checks
    raise Unsettled("it does not do the same twice in a row")

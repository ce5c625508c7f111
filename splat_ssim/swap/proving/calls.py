"""A call of a trainer's function, and its form: what must be the same for one decision to hold."""

from __future__ import annotations

from numbers import Number
from typing import Any, Callable, Hashable, Sequence

import torch
from torch import Tensor

from ... import _torch_versions as versions

# A longer axis is taken for a side of an image, which may change within one form of call.
LONGEST_FIXED_AXIS = 16
_PLAIN_TYPES = frozenset(
    {type(None), type(...), bool, int, float, complex, str, bytes, range}
    | {torch.dtype, torch.device, torch.Size, torch.layout, torch.memory_format}
)


def is_plain(value: object) -> bool:
    """Whether a value cannot change, and is compared by what it holds."""
    if type(value) in _PLAIN_TYPES:
        return True
    if type(value) is tuple:
        return all(is_plain(item) for item in value)
    return type(value).__module__ == "numpy" and isinstance(value, Number)


def goes_by_value(argument: object) -> bool:
    if type(argument) is list:
        return is_plain(tuple(argument))
    return is_plain(argument)


class Call:
    # These say how far the trainer's own function has got, so that it never runs twice.
    is_in_original = False
    has_result = False
    result: object = None

    def __init__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.arguments = (*args, *kwargs.values())
        self.keywords = tuple(kwargs)
        self.tensors = [each for each in self.arguments if isinstance(each, Tensor)]

    def split(self, arguments: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """These arguments as positional and keyword ones, the way that this call passes its own."""
        count = len(arguments) - len(self.keywords)
        return tuple(arguments[:count]), dict(zip(self.keywords, arguments[count:]))

    def run(self, function: Callable[..., Any]) -> Any:
        args, kwargs = self.split(self.arguments)
        return function(*args, **kwargs)

    def run_original(self, original: Callable[..., Any]) -> Any:
        """Runs the trainer's function for the trainer. Its errors are not ours."""
        self.is_in_original = True
        self.result = self.run(original)
        self.is_in_original = False
        self.has_result = True
        return self.result

    def images(self) -> list[Tensor]:
        """The two largest tensors that can be images; fewer if there are not two."""
        candidates = [each for each in self.tensors if each.ndim > 1 and each.dtype != torch.bool]
        return sorted(candidates, key=lambda tensor: -tensor.numel())[:2]

    def objects(self) -> dict[int, object]:
        """The arguments that are neither tensors nor plain values, by position."""
        return {
            position: argument
            for position, argument in enumerate(self.arguments)
            if not (isinstance(argument, Tensor) or goes_by_value(argument))
        }

    def name_of(self, position: int, function: Callable[..., Any]) -> str:
        """What the function calls the argument at this position."""
        count = len(self.arguments) - len(self.keywords)
        if position >= count:
            return self.keywords[position - count]
        code = function.__code__
        return code.co_varnames[position] if position < code.co_argcount else f"argument {position}"

    def wants_gradient(self) -> bool:
        if torch.is_grad_enabled():
            for tensor in self.tensors:
                if tensor.requires_grad:
                    return True
        return False

    def form(self) -> Hashable:
        """All that describes the call but the sides of its images, and what its objects hold."""
        kinds, shapes = self.form_and_size()
        fixed_axes = [tuple(min(side, LONGEST_FIXED_AXIS + 1) for side in each) for each in shapes]
        return kinds, tuple(fixed_axes)

    def form_and_size(self) -> tuple[Hashable, tuple[torch.Size, ...]]:
        kinds: list[object] = [self.keywords, torch.is_grad_enabled(), versions.is_autocasting()]
        shapes = []
        for each in self.arguments:
            kind = type(each)
            if kind in _PLAIN_TYPES:
                kinds += kind, each
            elif isinstance(each, Tensor):
                kinds += kind, each.dtype, each.device, each.requires_grad
                shapes.append(each.shape)
            elif goes_by_value(each):
                kinds += kind, tuple(each) if kind is list else each
            else:  # it may change, so only its type belongs to the form
                kinds.append(kind)
        return tuple(kinds), tuple(shapes)

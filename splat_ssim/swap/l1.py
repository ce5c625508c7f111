"""Hands a trainer's L1 to `joining`: torch's own function, and the forms that `inline` finds."""

from __future__ import annotations

from types import CodeType, FunctionType, MethodType
from typing import Any, Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from . import hooks, inline, joining


class TorchL1:
    """Takes the calls of `F.l1_loss`, which `nn.L1Loss` calls too."""

    def __init__(self, original: Callable[..., Any]) -> None:
        self._original = original

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
        x, y, *settings = args
        is_mean = [each for each in settings if each is not None] == ["mean"] and not kwargs
        value = joining.l1(x, y) if is_mean and joining.can_share(x, y) else None
        return self._original(*args, **kwargs) if value is None else value


class Difference(inline.Deferred):
    """x − y or its absolute value, within an expression that goes on to take the mean of that.

    It is computed only if that mean does not come from a shared pass.
    """

    __array_ufunc__ = None  # numpy leaves a product with this to `__rmul__`

    def __init__(self, x: Tensor, y: Tensor, is_absolute: bool = False) -> None:
        self._x = x
        self._y = y
        self._is_absolute = is_absolute

    def computed(self) -> Tensor:
        difference = self._x - self._y
        return difference.abs() if self._is_absolute else difference

    def __sub__(self, y: Tensor) -> Difference:
        """`operands` puts this in x's place, with the trainer's subtraction already in it."""
        return self

    def abs(self) -> Difference:
        self._is_absolute = True  # in place, since nothing else holds it
        return self

    absolute = __abs__ = abs

    def mean(self) -> Tensor:
        value = joining.l1(self._x, self._y) if self._is_absolute else None
        return self.computed().mean() if value is None else value

    def __mul__(self, weight: Any) -> Difference | Tensor:
        return self if _is_one(weight) else self.computed() * weight

    def __rmul__(self, weight: Any) -> Difference | Tensor:
        return self if _is_one(weight) else weight * self.computed()

    def given_to(self, function: Callable[[Any], object]) -> object:
        if function is torch.abs or function is torch.absolute:
            return self.abs()
        return self.mean() if function is torch.mean else function(self.computed())


def _is_one(weight: object) -> bool:
    return isinstance(weight, (int, float)) and weight == 1


def operands(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """What the trainer's `a - b` is to be done on."""
    a, b = args
    return (Difference(a, b), b) if joining.can_share(a, b) else args


def _deferred_torch_l1(*args: Any, **kwargs: Any) -> object:
    if len(args) == 2 and kwargs == {"reduction": "none"} and joining.can_share(*args):
        return Difference(args[0], args[1], is_absolute=True)
    return F.l1_loss(*args, **kwargs)


class MeanOnly:
    """For a function of whose result only the mean is taken, gives one that defers its L1."""

    def __init__(self, inline_globals: dict[str, object]) -> None:
        self._inline_globals = inline_globals
        # By the id of a function's code: that code, which keeps the id in use, and the other.
        self._codes: dict[int, tuple[CodeType, CodeType | None]] = {}

    def call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> object:
        (function,) = args
        if function is F.l1_loss:
            return _deferred_torch_l1
        if type(function) is MethodType and type(function.__func__) is FunctionType:
            return MethodType(self._deferring(function.__func__), function.__self__)
        return self._deferring(function) if type(function) is FunctionType else function

    def _deferring(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        if id(code) not in self._codes:
            self._codes[id(code)] = code, inline.code_for_the_mean_of(function)
        _, deferring_code = self._codes[id(code)]
        if deferring_code is None:
            return function
        function.__globals__.update(self._inline_globals)
        return hooks.with_code(function, deferring_code)

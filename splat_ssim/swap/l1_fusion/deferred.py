"""Hands a trainer's L1 to `shared_pass`: torch's own function, and what `rewriting` has found."""

from __future__ import annotations

import operator
from types import CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any, Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import hooks
from ..reporting import faults
from . import rewriting, shared_pass


def fusing_l1_loss(original: hooks.Function) -> hooks.Function:
    """Makes the replacement of `F.l1_loss`, which `nn.L1Loss` calls too."""

    def l1_loss(x: Any, y: Any, *settings: object, **others: object) -> object:
        is_mean = [each for each in settings if each is not None] == ["mean"] and not others
        value = shared_pass.l1(x, y) if is_mean and shared_pass.can_share(x, y) else None
        return original(x, y, *settings, **others) if value is None else value

    return l1_loss


class Difference:
    """x − y or its absolute value, within an expression that goes on to take the mean of that.

    It is computed only if that mean does not come from a shared pass.
    """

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
        self._is_absolute = True  # Nothing else holds this object, so it may change in place.
        return self

    absolute = __abs__ = abs

    def mean(self) -> Tensor:
        value = shared_pass.l1(self._x, self._y) if self._is_absolute else None
        return self.computed().mean() if value is None else value


def _deferring_l1_loss(*args: Any, **kwargs: Any) -> object:
    if len(args) == 2 and kwargs == {"reduction": "none"} and shared_pass.can_share(*args):
        return Difference(args[0], args[1], is_absolute=True)
    return F.l1_loss(*args, **kwargs)


class Helpers:
    """What rewritten code calls. `rewriting` shows where."""

    sub = operator.sub  # This is native, so that an error's traceback ends in the trainer's line.

    def __init__(self) -> None:
        # By the id of a function's code: that code, which keeps the id in use, and its rewriting.
        self._codes: dict[int, tuple[CodeType, CodeType | None]] = {}

    @staticmethod
    def operands(a: Any, b: Any) -> tuple[object, object]:
        """What the trainer's `a - b` is to be done on."""
        return (Difference(a, b), b) if shared_pass.can_share(a, b) else (a, b)

    @staticmethod
    def apply(function: Callable[[Any], object], operand: object) -> object:
        """`__torch_function__` would do the same, and make a small step a fiftieth slower."""
        if type(operand) is not Difference:
            return function(operand)
        if function is torch.abs or function is torch.absolute:
            return operand.abs()
        return operand.mean() if function is torch.mean else function(operand.computed())

    def mean_only(self, function: object) -> object:
        """For a function of whose result only the mean is taken, gives one that defers its L1."""
        if function is F.l1_loss:
            return _deferring_l1_loss
        if type(function) is MethodType and type(function.__func__) is FunctionType:
            return MethodType(self._deferring(function.__func__), function.__self__)
        return self._deferring(function) if type(function) is FunctionType else function

    def _deferring(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        if id(code) not in self._codes:
            self._codes[id(code)] = code, None
            with faults.contained(f"the L1 in {function.__qualname__} is not fused"):
                self._codes[id(code)] = code, rewriting.code_for_the_mean_of(function)
        _, deferring_code = self._codes[id(code)]
        return function if deferring_code is None else with_rewritten_code(function, deferring_code)

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle of a script's globals must not need us."""
        return SimpleNamespace, ()


_helpers = Helpers()


def with_rewritten_code(function: FunctionType, code: CodeType) -> FunctionType:
    function.__globals__[rewriting.HELPERS] = _helpers
    return hooks.with_code(function, code)

"""Decides by their names which of a module's functions we change, and who gets their calls."""

from __future__ import annotations

import operator
import weakref
from types import CodeType, FunctionType, ModuleType
from typing import Any, Callable, Iterator

from . import hooks, inline, views
from .names import has_l1_in, has_ssim_in, is_fused

# The code that each function had when we last looked. A script is looked at after every line.
_looked_at: weakref.WeakKeyDictionary[FunctionType, CodeType] = weakref.WeakKeyDictionary()


def adopt_torch(torch: ModuleType) -> None:
    l1_loss = torch.nn.functional.l1_loss
    if type(l1_loss) is FunctionType and not hooks.is_changed(l1_loss.__code__):
        hooks.divert(l1_loss, _callee_for_torchs_l1)
    views.notice_watchers(torch.Tensor)


def adopt_functions(namespace: dict[str, Any]) -> None:
    """Takes the functions and the methods that the namespace's own module defines."""
    module = str(namespace.get("__name__"))
    for value in list(namespace.values()):
        if not issubclass(type(value), type):
            _adopt(value, namespace, class_name="")
        elif vars(value).get("__module__") == module and not is_fused(module):
            for member in list(vars(value).values()):
                if isinstance(member, (staticmethod, classmethod)):
                    # The static `forward` of an autograd Function is not its class's call.
                    _adopt(member.__func__, namespace, class_name="")
                else:
                    _adopt(member, namespace, value.__name__)


def may_be_adopted(code: CodeType) -> bool:
    """Whether the code of a function or of a class has anything that we would change."""
    if has_ssim_in(code.co_name) or has_l1_in(code.co_name) or _may_call_ssim_and_l1(code):
        return True
    return any(may_be_adopted(each) for each in hooks.definitions_in(code))


def _adopt(value: Any, namespace: dict[str, Any], class_name: str) -> None:
    while type(value) is FunctionType and "__wrapped__" in vars(value):  # it has a decorator
        value = vars(value)["__wrapped__"]
    if type(value) is not FunctionType or value.__globals__ is not namespace:
        return
    code = value.__code__
    if _looked_at.get(value) is code or hooks.is_changed(code):
        return

    name = code.co_name
    if name in ("forward", "__call__"):
        name = class_name
    if is_fused(str(namespace.get("__name__"))):
        if has_ssim_in(name):
            hooks.divert(value, _callee_for_native_ssim)
    else:
        if has_l1_in(name) or _may_call_ssim_and_l1(code):
            _defer_its_l1(value)
        if has_ssim_in(name):
            hooks.divert(value, _callee_for_ssim)
    _looked_at[value] = value.__code__


def _defer_its_l1(function: FunctionType) -> None:
    code = inline.rewritten_code(function)
    if code is not None:
        function.__globals__.update(_INLINE_GLOBALS)
        function.__code__ = code


def _may_call_ssim_and_l1(code: CodeType) -> bool:
    names = set(_names_in(code))
    return "mean" in names and any(has_ssim_in(name) for name in names)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from (*code.co_names, *code.co_varnames, *code.co_freevars)
    for definition in hooks.definitions_in(code):
        yield from _names_in(definition)


# These import torch, so they run only at a function's first call.


def _callee_for_ssim(original: Callable[..., Any]) -> hooks.Callee:
    from .watch.routing import WatchingRouter

    return WatchingRouter(original).call


def _callee_for_native_ssim(original: Callable[..., Any]) -> hooks.Callee:
    from .fused.routing import ProbingRouter

    return ProbingRouter(original).call


def _callee_for_torchs_l1(original: Callable[..., Any]) -> hooks.Callee:
    from .l1 import TorchL1

    return TorchL1(original).call


def _callee_for_operands(original: Callable[..., Any]) -> hooks.Callee:
    from .l1 import operands

    return operands


def _callee_for_mean_only(original: Callable[..., Any]) -> hooks.Callee:
    from .l1 import MeanOnly

    return MeanOnly(_INLINE_GLOBALS).call


_INLINE_GLOBALS: dict[str, object] = {
    inline.SUB: operator.sub,  # native, so that an error's traceback ends in the trainer's line
    inline.APPLY: inline.apply,
    inline.OPERANDS: hooks.Hook(inline.same_operands, _callee_for_operands),
    inline.MEAN_ONLY: hooks.Hook(inline.same_function, _callee_for_mean_only),
}

"""Sends a function's calls to us by changing its code in place, as IPython's autoreload does.

The function stays the same object, so every table, pickle and `from` import that holds it stays
right. Its new code has the same parameters, and one line: `return HOOK.call(arguments)`. A reload
gives it other code again, and so takes our change out.
"""

from __future__ import annotations

import ast
import contextlib
import inspect
import itertools
import sys
import threading
from types import CodeType, FunctionType
from typing import Any, Callable, Dict, Iterator, Tuple

PREFIX = "_splat_ssim_"  # of each global that we add to a module
Callee = Callable[[Tuple[Any, ...], Dict[str, Any]], Any]
MakeCallee = Callable[[Callable[..., Any]], Callee]  # from the original function
_numbers = itertools.count()


class _Thread(threading.local):
    is_unswapped = False


_thread = _Thread()


@contextlib.contextmanager
def unswapped() -> Iterator[None]:
    """Within this, every hooked function does in this thread what it did before."""
    before = _thread.is_unswapped
    _thread.is_unswapped = True
    try:
        yield
    finally:
        _thread.is_unswapped = before


def is_unswapped() -> bool:
    return _thread.is_unswapped


class Hook:
    """Hands calls to its callee, except while they are unswapped or being compiled.

    The callee is made at the first call, since making it imports torch.
    """

    def __init__(self, original: Callable[..., Any], make_callee: MakeCallee) -> None:
        self.original = original
        self._make_callee = make_callee
        self.call: Callee = self._first_call

    def _first_call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        original = self.original
        if "torch" not in sys.modules:
            return original(*args, **kwargs)
        from splat_ssim._torch_versions import is_compiling

        if is_compiling() or _thread.is_unswapped:
            return original(*args, **kwargs)
        callee = self._make_callee(original)

        def call(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if is_compiling() or _thread.is_unswapped:
                return original(*args, **kwargs)
            return callee(args, kwargs)

        self.call = call
        return callee(args, kwargs)

    def __reduce__(self) -> tuple[type[Hook], tuple[object, ...]]:
        """cloudpickle copies a script's functions whole. It must not copy all that we guard."""
        return Hook, (self.original, self._make_callee)


def is_changed(code: CodeType) -> bool:
    return any(name.startswith(PREFIX) for name in code.co_names)


def with_code(function: FunctionType, code: CodeType) -> FunctionType:
    """A new function that is like this one, but for its code."""
    copy = FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__qualname__ = function.__qualname__
    return copy


def divert(function: FunctionType, make_callee: MakeCallee) -> None:
    """The callee then gets every parameter's value, with the defaults filled in."""
    code = function.__code__
    if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
        return
    name = f"{PREFIX}{next(_numbers)}"
    function.__globals__[name] = Hook(with_code(function, code), make_callee)
    function.__code__ = _code_that_calls(name, code)


def _code_that_calls(hook: str, model: CodeType) -> CodeType:
    """With the model's name and place, by which `inspect` and `torch.jit` find its source."""
    module: Any = ast.parse(_source_that_calls(hook, model))
    module.body[0].body[0].name = model.co_name  # which may be "<lambda>"
    for node in ast.walk(module):
        vars(node).update(lineno=model.co_firstlineno, end_lineno=model.co_firstlineno)
        vars(node).update(col_offset=0, end_col_offset=0)
    (outer,) = definitions_in(compile(module, model.co_filename, "exec", dont_inherit=True))
    (inner,) = definitions_in(outer)
    return inner


def _source_that_calls(hook: str, model: CodeType) -> str:
    """An outer function holds the model's free variables, since a closure cannot be replaced."""
    arguments = inspect.getargs(model)
    positional = arguments.args[: model.co_argcount]
    keywords = arguments.args[model.co_argcount :]
    more_positional = [f"*{arguments.varargs}"] if arguments.varargs else []
    more_keywords = [f"**{arguments.varkw}"] if arguments.varkw else []

    parameters = positional + (more_positional or ["*"] * bool(keywords)) + keywords + more_keywords
    only_positional = getattr(model, "co_posonlyargcount", 0)  # from Python 3.8
    if only_positional:
        parameters.insert(only_positional, "/")
    args = "".join(f"{each}, " for each in positional + more_positional)
    kwargs = ", ".join([f"'{name}': {name}" for name in keywords] + more_keywords)
    free_variables = ", ".join(model.co_freevars)
    declaration = f"nonlocal {free_variables}" if free_variables else "pass"
    return (
        f"def outer({free_variables}):\n"
        f"    def inner({', '.join(parameters)}):\n"
        f"        {declaration}\n"
        f"        return {hook}.call(({args}), {{{kwargs}}})\n"
    )


def definitions_in(code: CodeType) -> list[CodeType]:
    """The code of the functions and classes that this code defines."""
    return [each for each in code.co_consts if isinstance(each, CodeType)]

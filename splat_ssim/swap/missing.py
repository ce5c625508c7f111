"""Stands in for a missing or broken fused-ssim, if its import would otherwise end the script."""

from __future__ import annotations

import ast
import builtins
import dis
import linecache
import sys
from importlib.machinery import ModuleSpec
from types import FrameType, ModuleType
from typing import Any, Iterator, cast

from .reporting import report

NAMES = ("fused_ssim", "fussim", "fused_ssim_cuda")


def _callers() -> Iterator[FrameType]:
    """The frames outside the swap, up to the script's top level or to the start of a worker."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module in ("runpy", "multiprocessing.process", "threading"):
            return
        if not module.startswith(f"{__package__}."):
            yield frame
        if frame.f_code.co_name == "<module>" and module in ("__main__", "__mp_main__"):
            return
        frame = frame.f_back


def _is_importlib(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith("<frozen importlib._bootstrap")


def _may_handle(handler: ast.ExceptHandler, error: type[Exception]) -> bool:
    """A name that is not one of Python's own exceptions could stand for any."""
    listed = handler.type.elts if isinstance(handler.type, ast.Tuple) else [handler.type]
    kinds = [getattr(builtins, getattr(each, "id", ""), Exception) for each in listed]
    return any(not isinstance(kind, type) or issubclass(error, kind) for kind in kinds)


def _has_line(statements: list[ast.stmt], line: int) -> bool:
    parts = (part for statement in statements for part in ast.walk(statement))
    return any(getattr(part, "lineno", None) == line for part in parts)


def _may_catch(frame: FrameType, error: type[Exception]) -> bool:
    """Whether the frame is within a `try` for this error, or a `with`, which could suppress it."""
    code = frame.f_code
    if not any(step.opname.startswith(("POP_EXCEPT", "SETUP_WITH")) for step in dis.Bytecode(code)):
        return False
    if code.co_filename == "<string>":  # From Python 3.13 on, linecache would give `-c`'s source.
        return True
    lines = linecache.getlines(code.co_filename, frame.f_globals)
    try:
        tree = ast.parse("".join(lines))
    except SyntaxError:  # A notebook's cell need not be Python.
        return True
    for node in ast.walk(tree):
        handlers = getattr(node, "handlers", [])
        is_guard = isinstance(node, ast.With) or any(_may_handle(each, error) for each in handlers)
        if is_guard and _has_line(vars(node)["body"], frame.f_lineno):
            return True
    return not lines


def _would_end_the_script(name: str, error: type[Exception]) -> bool:
    frames = [frame for frame in _callers() if not _is_importlib(frame)]
    if not any(_may_catch(frame, error) for frame in frames):
        return True
    report.say(
        f"{name} does not import. The trainer may catch that and use another SSIM, so nothing "
        "stands in for it."
    )
    return False


def _stand_in_for(module: ModuleType, trouble: str) -> None:
    with report.containing_errors(f"nothing stands in for {module.__name__}"):
        from . import stand_ins  # This imports torch.

        stand_ins.fill(module)
        report.say(f"{module.__name__} {trouble}, so ours stands in for it.")
        return
    raise ImportError(f"{module.__name__} {trouble}", name=module.__name__)


class _Loader:
    """Tries the module's own loader, if it has one, and else fills the module with ours."""

    def __init__(self, own_loader: Any) -> None:
        self._own_loader = own_loader
        self._trouble = "is not installed"

    def __getattr__(self, name: str) -> object:  # linecache asks for the source.
        return getattr(vars(self).get("_own_loader"), name)

    def _try(self, method: str, name: str, argument: object) -> Any:
        try:
            return getattr(self._own_loader, method)(argument) if self._own_loader else None
        except Exception as error:
            if not _would_end_the_script(name, type(error)):
                raise
            self._own_loader = None
            self._trouble = f"is installed but does not import ({error})"
            return None

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._try("create_module", spec.name, spec)

    def exec_module(self, module: ModuleType) -> None:
        self._try("exec_module", module.__name__, module)
        if self._own_loader is None:
            _stand_in_for(module, self._trouble)


def with_stand_in(name: str, spec: ModuleSpec | None) -> ModuleSpec | None:
    """Takes what the other finders have found for one of NAMES."""
    # `importlib.util.find_spec` only asks, and must get the true answer.
    functions = [frame.f_code.co_name for frame in _callers()]
    if functions[:2] != ["_find_spec", "_find_and_load_unlocked"]:
        return spec
    if spec is not None and spec.has_location:  # An empty folder has no location.
        spec.loader = cast(Any, _Loader(spec.loader))
    elif _would_end_the_script(name, ModuleNotFoundError):
        spec = ModuleSpec(name, cast(Any, _Loader(None)))
    return spec

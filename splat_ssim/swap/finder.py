"""Hands each module that may compute SSIM or L1 to `adoption`, once it has been imported."""

from __future__ import annotations

import dis
import os
import sys
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Sequence, cast

from .adoption import adopt_functions, adopt_torch
from .names import FUSED, NATIVE, is_fused
from .report import report

if TYPE_CHECKING:
    from importlib.abc import Loader

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep


def _is_wanted(name: str, path: object) -> bool:
    """torch, the native SSIMs, the user's own modules, and installed ones that mention SSIM."""
    if is_fused(name) or name == "torch":
        return True
    if name.partition(".")[0] in ("splat_ssim", "torch"):
        return False
    if not isinstance(path, str) or not path.endswith(".py"):
        return False
    if {"site-packages", "dist-packages"}.intersection(path.split(os.sep)):
        return _mentions_ssim(path)
    return not path.startswith(_STANDARD_LIBRARY)


def _mentions_ssim(path: str) -> bool:
    """Looking first leaves the import of every other installed module exactly as it was."""
    try:
        with open(path, "rb") as file:
            return b"ssim" in file.read().lower()
    except OSError:
        return False


def _lacks_its_kernel(module: ModuleType) -> bool:
    """fused-ssim imports its native functions only if it sees a GPU, and calls them regardless."""
    forward = getattr(vars(module).get("FusedSSIMMap"), "forward", None)
    if "fusedssim" in vars(module) or getattr(forward, "__globals__", None) is not vars(module):
        return False
    steps = dis.get_instructions(cast(FunctionType, forward))
    calls_it = any((step.opname, step.argval) == ("LOAD_GLOBAL", "fusedssim") for step in steps)
    return calls_it and not sys.modules["torch"].cuda.is_available()  # a fork may load it later


def _stand_in_for(module: ModuleType, trouble: str, consequence: str = "") -> None:
    from .fused import stand_ins  # only now, since it imports torch

    stand_ins.fill(module)
    report.say(f"{module.__name__} {trouble}, so ours stands in for it.{consequence}")


def _adopt(module: ModuleType) -> None:
    if module.__name__ == "torch":
        adopt_torch(module)
        return
    if module.__name__ == NATIVE:
        from .fused import native  # only now, since it imports torch

        native.adopt(module)
        return
    if module.__name__ in FUSED and _lacks_its_kernel(module):
        _stand_in_for(module, "has no kernel for this machine")
        return
    if is_fused(module.__name__):  # a fork's own calls of its native module are not the trainer's
        for name in ("fusedssim", "fusedssim_backward"):
            function = vars(module).get(name)
            if hasattr(function, "__wrapped__"):
                setattr(module, name, vars(function)["__wrapped__"])
    adopt_functions(vars(module))


def adopt_loaded_modules() -> None:
    """For `install()` after some imports."""
    for name, module in list(sys.modules.items()):
        if type(module) is not ModuleType:
            continue
        if name == "__main__" or _is_wanted(name, vars(module).get("__file__")):
            _adopt(module)


class _Loader:
    """Runs a module's own loader, and then adopts its functions.

    For a fused SSIM that is not installed there is no such loader, and ours fills the module.
    """

    def __init__(self, loader: Loader | None) -> None:
        self._loader = loader
        self._trouble = "is not installed"

    def __getattr__(self, name: str) -> object:  # runpy and linecache ask for code and source
        return getattr(vars(self).get("_loader"), name)

    def _give_up(self, error: Exception) -> None:
        self._loader = None
        self._trouble = f"is installed but does not import ({error})"

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        try:
            return None if self._loader is None else self._loader.create_module(spec)
        except ImportError as error:
            if spec.name not in FUSED:
                raise
            self._give_up(error)
            return None

    def exec_module(self, module: ModuleType) -> None:
        if self._loader is not None:
            module.__loader__ = self._loader  # the module itself never sees this stand-in
            if module.__spec__ is not None:
                module.__spec__.loader = self._loader
            try:
                self._loader.exec_module(module)
            except Exception as error:
                if module.__name__ not in FUSED:
                    raise
                self._give_up(error)
            else:
                _adopt(module)
                return
        consequence = (
            " A trainer that checks whether it imports now takes its other branch, "
            "where the border rule may differ."
        )
        _stand_in_for(module, self._trouble, consequence)


class Finder:
    """Stands first in sys.meta_path, and lets the other finders do the finding."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = self._spec_of_the_others(name, path, target)
        is_absent = spec is None or not spec.has_location  # an empty folder has no location
        if name in FUSED and is_absent:
            return ModuleSpec(name, cast("Loader", _Loader(None)))
        if spec and hasattr(spec.loader, "exec_module") and _is_wanted(name, spec.origin):
            spec.loader = cast("Loader", _Loader(spec.loader))
        return spec

    def _spec_of_the_others(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None
    ) -> ModuleSpec | None:
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                return spec
        return None

"""Loads the build that suits this processor, of cpu/loss or of cpu/render."""

from __future__ import annotations

import ctypes
import functools
import sys
from pathlib import Path
from typing import Iterable

import torch

from ..._resources import NOT_IN_BUNDLE
from ..request import KernelError

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_PACKAGE = Path(__file__).parents[2]


def _path(library: str, instruction_set: str) -> str | None:
    """Where setup.py put this build, if it could make it."""
    suffix = ".dll" if sys.platform == "win32" else ".so"
    path = _PACKAGE / f"_cpu_{library}_{instruction_set}{suffix}"
    return str(path) if path.exists() else None


def _entry_points(paths: Iterable[object], *names: str) -> list[ctypes.c_void_p] | None:
    for path in paths:
        try:
            found = ctypes.CDLL(str(path))
            return [ctypes.cast(getattr(found, name), ctypes.c_void_p) for name in names]
        except (OSError, AttributeError):
            continue
    return None


def _use_torchs_threads(loaded: ctypes.CDLL) -> None:
    """Those of the OpenMP runtime that torch has loaded: GNU's on Linux, and Intel's on Windows."""
    if sys.platform == "win32":  # there a bare name gives the library that is loaded
        names = "__kmpc_global_thread_num", "__kmpc_push_num_threads", "__kmpc_fork_call"
        intel = _entry_points(["libiomp5md.dll"], *names)
        if intel is not None:
            loaded.use_intel_openmp(*intel)
        return
    gnu = _entry_points(
        (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"), "GOMP_parallel"
    )
    if gnu is not None:
        loaded.use_gnu_openmp(*gnu)


def load(path: str) -> ctypes.CDLL:
    try:
        loaded = ctypes.CDLL(path)
    except OSError as error:
        raise KernelError(f"the CPU kernel does not load: {error}") from error
    _use_torchs_threads(loaded)
    return loaded


def _how_to_get_one() -> str:
    wheel = "the wheel that scripts/build_release.sh makes"
    if sys.platform == "win32":
        return f"Visual C++ cannot build it, so install {wheel} on Linux or WSL"
    if sys.platform == "darwin":
        return "run `xcode-select --install`, then reinstall splat-ssim"
    return f"install g++ or clang++ and reinstall splat-ssim, or install {wheel}"


def usable_builds(library: str = "loss") -> dict[str, str]:
    """The paths of the builds that this processor can run, by instruction set, fastest last."""
    baseline = _path(library, "baseline")
    if baseline is None and getattr(sys, "frozen", False):
        raise KernelError(f"the CPU kernel is missing, because {NOT_IN_BUNDLE}")
    if baseline is None:
        raise KernelError(f"the CPU kernel was not built; {_how_to_get_one()}")
    names = INSTRUCTION_SETS[: load(baseline).instruction_set_level() + 1]
    paths = {name: _path(library, name) for name in names}
    return {name: path for name, path in paths.items() if path}


@functools.lru_cache(maxsize=None)
def best(library: str) -> ctypes.CDLL:
    return load(list(usable_builds(library).values())[-1])


def call(library: str, name: str, *arguments: object) -> None:
    """Calls one of a library's functions. Tensors go as pointers, and the thread count last."""
    converted = [
        ctypes.c_void_p(argument.data_ptr()) if isinstance(argument, torch.Tensor) else argument
        for argument in arguments
    ]
    if getattr(best(library), name)(*converted, torch.get_num_threads()):
        raise MemoryError(f"splat_ssim: {name} ran out of memory")

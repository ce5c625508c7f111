"""Where the vendors' libraries lie, in each way that a GPU build of torch gets installed."""

from __future__ import annotations

import contextlib
import importlib
import os
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

from ..request import KernelError

SYSTEM_TOOLKIT = "/usr/local/cuda"
# Jetson's toolkit has the first of Arm's; GH200's and DGX Spark's have the second.
TARGETS = {"aarch64": ("aarch64-linux", "sbsa-linux"), "x86_64": ("x86_64-linux",)}
MAPPED_FILES = "/proc/self/maps"


def _folders(major: int) -> Iterator[Path]:
    torch_folder = Path(torch.__file__).parent
    yield torch_folder / "lib"  # Windows wheels, and Linux wheels that bundle CUDA
    for site in [torch_folder.parent, *map(Path, sys.path)]:
        for package in (f"cu{major}", "cuda_nvrtc"):  # pip: from CUDA 13, and before it
            for folder in ("lib", "bin", "bin/x86_64"):
                yield site / "nvidia" / package / folder
    toolkits = [os.environ.get(name) for name in ("CONDA_PREFIX", "CUDA_HOME", "CUDA_PATH")]
    versioned = sorted(map(str, Path(SYSTEM_TOOLKIT).parent.glob(f"cuda-{major}*")), reverse=True)
    for prefix in filter(None, [sys.prefix, *toolkits, SYSTEM_TOOLKIT, *versioned]):
        for folder in ("lib", "lib64", "bin", "bin/x64", "Library/bin", "Library/bin/x64"):
            yield Path(prefix, folder)
        for target in TARGETS.get(platform.machine(), ()):
            yield Path(prefix, "targets", target, "lib")


def nvrtc_candidates(major: int) -> Iterator[str]:
    """Libraries to try for a CUDA major version, torch's own first.

    Only torch's major version will do: the driver is known to run that one. conda's cudatoolkit
    lies under its prefix, and old wheels put a hash into the name.
    """
    if os.environ.get("SPLAT_SSIM_NVRTC"):
        yield os.environ["SPLAT_SSIM_NVRTC"]
        return
    name = re.compile(rf"libnvrtc(-[0-9a-f]+)?\.so\.{major}(\.\d+)*|nvrtc64_{major}\d_0\.dll")
    for folder in _folders(major):
        yield from sorted(str(path) for path in folder.glob("*nvrtc*") if name.fullmatch(path.name))
    # Last, the system loader's own search. Every CUDA 11 from 11.2 on has 11.2's name.
    if sys.platform == "win32":
        yield f"nvrtc64_{major}{2 if major == 11 else 0}_0.dll"
    else:
        yield f"libnvrtc.so.{'11.2' if major == 11 else major}"


def _is_torchs_own(path: str, name: str) -> bool:
    """Whether the library came with torch's wheel, or with torch's ROCm packages."""
    folders = [Path(torch.__file__).parent / "lib"]
    folders += [Path(library).parent for library in _in_rocm_sdk(name)]
    return Path(path).resolve().parent in [folder.resolve() for folder in folders]


def _loaded(name: str) -> list[str]:
    """The libraries so named that this process has loaded, on Linux, with torch's own first.

    A system's ROCm ends their names with a version and a hash, as in `.so.7.14.60850-0000000`.
    """
    with contextlib.suppress(OSError):
        maps = Path(MAPPED_FILES).read_text(errors="surrogateescape")
        paths = re.findall(rf" (/.*/lib{name}[^/]*?\.so(?:\.[\w.-]*)?)$", maps, re.M)
        return sorted(dict.fromkeys(paths), key=lambda path: not _is_torchs_own(path, name))
    return []


def _in_rocm_sdk(name: str) -> list[str]:
    """Newer builds of torch get ROCm from these pip packages."""
    with contextlib.suppress(Exception):
        return [str(path) for path in importlib.import_module("rocm_sdk").find_libraries(name)]
    return []


def hip_runtime() -> str:
    """It must be the very one that torch has loaded, since a second would not know its memory."""
    if sys.platform == "win32":  # there a bare name gives the library that is loaded
        major = str(torch.version.hip).partition(".")[0]
        return (*_in_rocm_sdk("amdhip64"), f"amdhip64_{major}.dll")[0]
    found = _loaded("amdhip64")
    if not found:
        raise KernelError("torch has loaded no HIP runtime")
    if len(found) > 1 and not _is_torchs_own(found[0], "amdhip64"):
        raise KernelError(f"several HIP runtimes are loaded, and none came with torch: {found}")
    return found[0]


def hiprtc_candidates() -> Iterator[str]:
    """Libraries to try, torch's own first. In an early ROCm, hiprtc is part of the runtime."""
    yield from [path for path in _loaded("hiprtc") if "builtins" not in Path(path).name]
    yield from _in_rocm_sdk("hiprtc")
    runtime = hip_runtime()
    if sys.platform == "win32":
        major, minor = map(int, str(torch.version.hip).split(".")[:2])
        yield f"hiprtc{major:02}{minor:02}.dll"
    else:
        yield from sorted(map(str, Path(runtime).parent.glob("libhiprtc.so*")))
    yield runtime

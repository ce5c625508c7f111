"""Chooses the device and its renderer: gsplat's on a GPU, ours on the CPU."""

import functools
import importlib
import importlib.util
import logging
import re
import shutil
import subprocess
from collections.abc import Callable
from importlib.machinery import PathFinder
from typing import Any

import torch
from torch import Tensor

from ..backends.cpu import library
from ..backends.request import KernelError
from ..support.errors import UserError
from ..support.gpus import gpu_count, use_device, why_unusable
from . import cpu_renderer
from .gsplat_import import BACKEND, import_gsplat

Rendered = tuple[Tensor, Tensor, dict[str, Any]]
NO_NVCC = (
    "gsplat compiles its GPU renderer with nvcc and found none (the loss needs none); "
    "install the CUDA toolkit or a prebuilt gsplat"
)
NO_GSPLAT_FOR_AMD = (
    "PyPI's gsplat renders only on NVIDIA's GPUs (the loss runs on AMD's too). For ROCm, run "
    "`pip uninstall gsplat`, and then install amd_gsplat as https://github.com/ROCm/gsplat says. "
    "Installing splat-ssim's [train] extra again would overwrite that"
)
log = logging.getLogger(__name__)


def rasterizer(device: torch.device) -> Callable[..., Rendered]:
    if device.type == "cpu":
        return cpu_renderer.rasterization
    # The strategy expects unpacked results.
    return functools.partial(import_gsplat().rasterization, packed=False)


def _is_prebuilt() -> bool:
    """Looks in the package's folder. Asking for `gsplat.csrc` by name would import gsplat."""
    package = importlib.util.find_spec("gsplat")
    folders = package.submodule_search_locations if package else None
    return PathFinder.find_spec("csrc", list(folders or [])) is not None


def _find_nvcc() -> str | None:
    """Where torch and gsplat look. Importing its backend to ask would start the compilation."""
    from torch.utils.cpp_extension import CUDA_HOME

    in_cuda_home = shutil.which("nvcc", path=f"{CUDA_HOME}/bin") if CUDA_HOME else None
    return in_cuda_home or shutil.which("nvcc")


def _has_nvcc() -> bool:
    """On ROCm an nvcc is of no use, even if there is one."""
    return not torch.version.hip and _find_nvcc() is not None


def _why_no_gpu_renderer() -> str:
    return NO_GSPLAT_FOR_AMD if torch.version.hip else NO_NVCC


def _nvcc_version() -> str:
    try:
        output = subprocess.check_output([_find_nvcc() or "nvcc", "--version"], text=True)
    except (OSError, subprocess.CalledProcessError):
        output = ""
    match = re.search(r"release ([\d.]+)", output)
    return match[1] if match else "of unknown version"


def _explain_failed_build(error: Exception) -> str:
    lines = str(error).strip().splitlines() or [type(error).__name__]
    from_compiler = [line for line in lines if re.search("fatal|error:|mismatch", line)]
    cause = (from_compiler or lines)[0].strip()[:200]
    if torch.version.hip:
        return f"gsplat's GPU renderer does not load ({cause}). {NO_GSPLAT_FOR_AMD}"
    return (
        f"gsplat could not build its GPU renderer with nvcc {_nvcc_version()} for torch "
        f"{torch.__version__}, whose CUDA is {torch.version.cuda} ({cause}). Install the CUDA "
        "toolkit of that version and point CUDA_HOME at it, or install a prebuilt gsplat. A recent "
        "torch compiles as C++20, which no CUDA 11 toolkit can"
    )


def choose_device(name: str) -> torch.device:
    """The device for --device, if it has what rendering needs."""
    if name == "auto":
        obstacle = why_unusable()
        if gpu_count() and not (_is_prebuilt() or _has_nvcc()):
            obstacle = _why_no_gpu_renderer()
        if obstacle:
            log.warning("training on the CPU, because %s", obstacle)
        name = "cuda" if gpu_count() and not obstacle else "cpu"
    if name == "cpu":
        try:
            library.best("render")
        except KernelError as error:
            raise UserError(f"training on the CPU needs the native renderer, but {error}") from None
    return use_device(name)


def load_renderer(device: torch.device) -> None:
    """gsplat's import empties and refills its build folder: one process a machine may be first."""
    if device.type == "cpu":
        return
    if not _is_prebuilt() and torch.version.hip:
        raise UserError(NO_GSPLAT_FOR_AMD)
    if not _is_prebuilt() and _has_nvcc():
        log.warning("gsplat compiles its renderer on its first use, which takes some minutes")
    try:
        backend = importlib.import_module(BACKEND)
    except ModuleNotFoundError:  # the command names the missing package
        raise
    except (RuntimeError, OSError, ImportError, subprocess.CalledProcessError) as error:
        raise UserError(_explain_failed_build(error)) from None
    if backend._C is None:
        raise UserError(_why_no_gpu_renderer())

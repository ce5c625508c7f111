"""Shows versions and devices, and checks the kernels' value and gradient on each device."""

from __future__ import annotations

import argparse
import ctypes
import platform
import sys
from functools import partial
from pathlib import Path
from typing import Callable

import torch

from .. import __version__
from ..backends import devices
from ..backends.check import check_kernels
from ..backends.cpu import library
from ..backends.cuda import cache
from ..backends.cuda.hip import HIP
from ..backends.cuda.kernels import CudaKernels
from ..backends.dispatch import NoKernel, choose
from ..backends.params import Variant
from ..backends.request import Images, KernelError, Request
from ..functional import photometric_loss
from ..support.gpus import gpu_count, why_unusable

THREADED_RUNS = 10


def _describe(kernels: object) -> str:
    if not isinstance(kernels, CudaKernels):
        build = list(library.usable_builds())[-1]
        return f"the {build} build, with {torch.get_num_threads()} threads"
    context, compiler = kernels.context, kernels.compiler
    version = context.driver.query(context.driver.api.get_version, ctypes.c_int)
    target = compiler.target(context.architecture)
    if context.driver.api is HIP:
        card = f"{target}, HIP {version // 10**7}.{version // 10**5 % 100}"
    else:
        driver = f"{version // 1000}.{version % 1000 // 10}"
        card = f"sm_{context.architecture} as {target}, driver for CUDA {driver}"
    return f"{card}, {compiler.title} {compiler.version} ({compiler.path})"


def _check_threads() -> str:
    """The other checks' images are too small to be shared out. A thread's end can fail too."""
    generator = torch.Generator().manual_seed(0)
    x, y = torch.rand(2, 3, 3, 200, 200, generator=generator)
    x.requires_grad_()
    before = torch.get_num_threads()
    several = max(before, 2)
    gradients = []
    try:
        for threads in [1] + [several] * THREADED_RUNS:
            torch.set_num_threads(threads)
            gradients += torch.autograd.grad(photometric_loss(x, y, backend="fused"), x)
    finally:
        torch.set_num_threads(before)
    if not all(torch.equal(gradient, gradients[0]) for gradient in gradients):
        raise KernelError(f"the kernel's result on {several} threads differs from that on one")
    return f"the same bits on {several} threads as on one"


def _cases(is_cuda: bool) -> dict[str, Variant]:
    """Each set of GPU kernels is asked for by name, so that neither can cover for the other."""
    cases = {}
    for layout, interleaved in (("CHW", False), ("channels-last", True)):
        variant = Variant(interleaved=interleaved)
        title = f"saved maps, {layout}" if is_cuda else layout
        if is_cuda:
            cases[f"one pass, {layout}"] = variant._replace(one_pass=True)
        cases[title] = variant
        cases[f"{title}, masked"] = variant._replace(masked=True)
    return cases


def _check_variant(device: torch.device, variant: Variant) -> str:
    errors = check_kernels(devices.kernels_for(device).plan, device, variant)
    return f"against float64, value {errors.value:.1e}, gradient {errors.gradient:.1e}"


def _passes(title: str, check: Callable[[], str]) -> bool:
    """Prints each result at once, so that a crash leaves what has passed on the screen."""
    try:
        print(f"  {title:34} ok: {check()}", flush=True)
    except KernelError as error:
        print(f"  {title:34} FAILED: {error}", flush=True)
        return False
    return True


def _examine(device: torch.device, title: str) -> bool:
    """Prints the device's backend and why; False if a kernel that it ought to have fails."""
    print(f"\n{device}: {title}")
    image = torch.zeros(1, 1, device=device)
    backend = choose(Request(), Images(image, image))
    if isinstance(backend, NoKernel):
        print(f"  backend: torch, because {backend.reason}")
        # Visual C++ cannot build the CPU kernel, so a source install on Windows has none.
        return not backend.is_fault or (device.type == "cpu" and sys.platform == "win32")

    kernels = devices.kernels_for(device)
    print(f"  kernel: {_describe(kernels)}")
    is_cuda = isinstance(kernels, CudaKernels)
    cases = _cases(is_cuda)
    results = [_passes(case, partial(_check_variant, device, cases[case])) for case in cases]
    if not is_cuda:
        results.append(_passes("several threads", _check_threads))
    if all(results):
        print("  backend: fused, because its kernel loads and passes the checks")
    return all(results)


def _examine_other_devices() -> bool:
    """Says why there is no GPU, if there is none; False if there is one that torch cannot use."""
    if not gpu_count():
        is_gpu_build = torch.version.cuda or torch.version.hip
        why = "no driver or GPU was found" if is_gpu_build else "torch is not a CUDA or ROCm build"
        print(f"\ncuda: none, because {why_unusable() or why}")
    for other in ("mps", "xpu"):
        module = getattr(torch, other, None)
        if module is not None and hasattr(module, "is_available") and module.is_available():
            print(f"\n{other}\n  backend: torch, because there is no kernel for it")
    return not why_unusable()


def main(flags: argparse.Namespace) -> int:
    print(f"splat-ssim {__version__} in {Path(__file__).parent.parent}")
    print(f"Python {platform.python_version()} on {platform.platform()}")
    toolkit = (
        f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda or 'none'}"
    )
    print(f"torch {torch.__version__}, {toolkit}")
    print(f"compile cache: {cache.folder()}")
    healthy = gpu_count() > 0 if flags.gpu else _examine(torch.device("cpu"), platform.machine())
    for index in range(gpu_count()):
        healthy &= _examine(torch.device("cuda", index), torch.cuda.get_device_name(index))
    healthy &= _examine_other_devices()
    return 0 if healthy else 1

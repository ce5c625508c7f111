"""One card's kernels: each variant is built and checked on its first use."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from ..check import check_kernels
from ..problem import KernelError, Kind, Spec
from .cache import compile_cached
from .driver import Context, Driver, Functions
from .launcher import CudaPlan, saved_size
from .nvrtc import Nvrtc
from .variant import defines, sources


class CudaKernels:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._variants: dict[Kind, Functions] = {}
        self._failures: dict[Kind, str] = {}
        self._building = threading.Lock()

    @functools.cached_property
    def context(self) -> Context:
        return Context(Driver(), self.device.index)

    @functools.cached_property
    def compiler(self) -> Nvrtc:
        return Nvrtc.find()

    def prepare(self, kind: Kind) -> Functions:
        return self._variants.get(kind) or self._first_use(kind)

    def _first_use(self, kind: Kind) -> Functions:
        with self._building:
            if kind in self._failures:
                raise KernelError(self._failures[kind])
            if kind in self._variants:
                return self._variants[kind]
            if self.context.is_capturing(torch.cuda.current_stream(self.device).cuda_stream):
                raise KernelError(
                    "the kernel's first use, which compiles and checks it, fell inside a CUDA "
                    "graph capture; call the loss once on such images before capturing"
                )
            try:
                # A new thread is free of the caller's autocast, no_grad and tracing modes.
                with ThreadPoolExecutor(1) as pool:
                    self._variants[kind] = pool.submit(self._build, kind).result()
            except KernelError as error:
                self._failures[kind] = str(error)
                raise
            return self._variants[kind]

    def load(self, kind: Kind) -> Functions:
        """The variant, compiled and loaded but not checked."""
        options = self.compiler.options(self.compiler.target(self.context.architecture))
        image = compile_cached(self.compiler, sources(), options + defines(kind))
        names = ["ssim_forward", "ssim_finish"] + ["ssim_backward"] * kind.x.is_floating_point
        return self.context.load(image, names)

    def _build(self, kind: Kind) -> Functions:
        functions = self.load(kind)
        check_kernels(functools.partial(CudaPlan, self.context, functions), self.device, kind)
        return functions

    def plan(self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec) -> CudaPlan:
        return CudaPlan(self.context, self.prepare(Kind.of(x, y, mask, spec)), x, y, mask, spec)

    def empty_saved(self, x: Tensor, spec: Spec) -> Tensor:
        return x.new_empty(saved_size(x), dtype=torch.float32)

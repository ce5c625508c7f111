"""One card's kernels, NVIDIA's or AMD's: each variant is built and checked on its first use."""

from __future__ import annotations

import functools
import threading
from typing import Callable

import torch
from torch import Tensor

from ..check import check_kernels
from ..params import Variant
from ..request import Images, KernelError, Request
from .cache import compile_cached
from .driver import BaseContext, Context, Driver
from .find import hip_runtime
from .hip import HipContext, HipDriver
from .hiprtc import Hiprtc
from .nvrtc import Nvrtc
from .one_pass import OnePassPlan
from .rtc import RuntimeCompiler
from .saved_maps import SavedMapsPlan, saved_size
from .source import defines, dynamic_shared_bytes, kernel_names, sources, variant_within
from .tiled_plan import Loaded, TiledPlan


def _in_a_new_thread(work: Callable[[], Loaded]) -> Loaded:
    """A new thread is free of the caller's autocast and tracing modes.

    An executor would not do: it takes no work once the script's main thread has ended. Nor do we
    use a Future, because torch 1.13 does not import `concurrent`, and a repository could hide it.
    """
    results: list[Loaded] = []
    errors: list[BaseException] = []

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=run)
    try:
        thread.start()
    except RuntimeError:  # Python 3.12.0 to 3.12.2 start no thread by then either.
        return work()
    thread.join()
    if errors:
        raise errors.pop()
    return results.pop()


def _takes_one_pass(request: Request, images: Images) -> bool:
    return request.suits_one_pass(images.mask) and images.x.is_floating_point()


def plan_on(loaded: Loaded, request: Request, images: Images) -> TiledPlan:
    kind = OnePassPlan if loaded.variant.one_pass else SavedMapsPlan
    return kind(loaded, request, images)


class CudaKernels:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._variants: dict[Variant, Loaded] = {}
        self._failures: dict[Variant, str] = {}
        self._context: BaseContext | None = None
        self._compiler: RuntimeCompiler | None = None
        self._building = threading.Lock()

    @property
    def context(self) -> BaseContext:
        if self._context is None:
            if torch.version.hip:
                self._context = HipContext(HipDriver(hip_runtime()), self.device.index)
            else:
                self._context = Context(Driver(), self.device.index)
        return self._context

    @property
    def compiler(self) -> RuntimeCompiler:
        if self._compiler is None:
            self._compiler = Hiprtc.find() if torch.version.hip else Nvrtc.find()
        return self._compiler

    def prepare(self, variant: Variant) -> Loaded:
        return self._variants.get(variant) or self._first_use(variant)

    def _first_use(self, variant: Variant) -> Loaded:
        with self._building:
            if variant in self._failures:
                raise KernelError(self._failures[variant])
            if variant in self._variants:
                return self._variants[variant]
            if self._is_capturing(variant):
                raise KernelError(
                    "the kernel's first use, which compiles and checks it, fell inside a CUDA "
                    "graph capture; call the loss once on such images before capturing"
                )
            try:
                self._variants[variant] = _in_a_new_thread(lambda: self._build(variant))
            except KernelError as error:
                self._failures[variant] = str(error)
                raise
            return self._variants[variant]

    def _is_capturing(self, variant: Variant) -> bool:
        try:
            return self.context.is_capturing()
        except KernelError as error:  # the driver itself does not work
            self._failures[variant] = str(error)
            raise

    def load(self, variant: Variant) -> Loaded:
        """The variant or one that suits this card, compiled and loaded but not checked."""
        variant = variant_within(
            variant, self.context.max_block_threads, self.context.max_shared_bytes
        )
        options = self.compiler.options(self.compiler.target(self.context.architecture))
        image = compile_cached(self.compiler, sources(variant), options + defines(variant))
        functions = self.context.load(image, kernel_names(variant))
        if variant.one_pass:
            self.context.allow_shared_bytes(functions["one_pass"], dynamic_shared_bytes(variant))
        return Loaded(self.context, variant, functions)

    def _build(self, variant: Variant) -> Loaded:
        loaded = self.load(variant)
        check_kernels(functools.partial(plan_on, loaded), self.device, variant)
        return loaded

    def plan(self, request: Request, images: Images) -> TiledPlan:
        variant = Variant.of(request, images)
        if _takes_one_pass(request, images):
            variant = variant.in_one_pass(request)
        return plan_on(self.prepare(variant), request, images)

    def empty_saved(self, request: Request, images: Images) -> Tensor:
        """An unfilled tensor like the one that a plan's `forward` saves."""
        if _takes_one_pass(request, images):
            return torch.empty_like(images.x, dtype=torch.float32)
        return images.x.new_empty(saved_size(images.x.shape), dtype=torch.float32)

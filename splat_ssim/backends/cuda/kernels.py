"""One card's kernels: each variant is built and checked on its first use."""

from __future__ import annotations

import functools
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from ..check import check_kernels
from ..problem import Plan, Variant
from ..request import MEAN, KernelError, Request
from .cache import compile_cached
from .driver import Context, Driver, Functions
from .nvrtc import Nvrtc
from .plans import OnePassPlan, SavedMapsPlan, saved_size
from .source import defines, kernel_names, sources


class CudaKernels:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._variants: dict[Variant, Functions] = {}
        self._failures: dict[Variant, str] = {}
        self._context: Context | None = None
        self._compiler: Nvrtc | None = None
        self._building = threading.Lock()

    @property
    def context(self) -> Context:
        self._context = self._context or Context(Driver(), self.device.index)
        return self._context

    @property
    def compiler(self) -> Nvrtc:
        self._compiler = self._compiler or Nvrtc.find()
        return self._compiler

    def prepare(self, variant: Variant) -> Functions:
        return self._variants.get(variant) or self._first_use(variant)

    def _first_use(self, variant: Variant) -> Functions:
        with self._building:
            if variant in self._failures:
                raise KernelError(self._failures[variant])
            if variant in self._variants:
                return self._variants[variant]
            if self.context.is_capturing():
                raise KernelError(
                    "the kernel's first use, which compiles and checks it, fell inside a CUDA "
                    "graph capture; call the loss once on such images before capturing"
                )
            try:
                # A new thread is free of the caller's autocast, no_grad and tracing modes.
                with ThreadPoolExecutor(1) as pool:
                    self._variants[variant] = pool.submit(self._build, variant).result()
            except KernelError as error:
                self._failures[variant] = str(error)
                raise
            return self._variants[variant]

    def load(self, variant: Variant) -> Functions:
        """The variant, compiled and loaded but not checked."""
        options = self.compiler.options(self.compiler.target(self.context.architecture))
        image = compile_cached(self.compiler, sources(variant), options + defines(variant))
        return self.context.load(image, kernel_names(variant))

    def _build(self, variant: Variant) -> Functions:
        functions = self.load(variant)
        kind = functools.partial(OnePassPlan, None) if variant.one_pass else SavedMapsPlan
        check_kernels(
            functools.partial(kind, self.context, functions, variant), self.device, variant
        )
        return functions

    def _one_pass(
        self, request: Request, x: Tensor, y: Tensor, mask: Tensor | None
    ) -> Variant | None:
        """The one-pass variant, ready, if the call's gradient is to come from it."""
        choice = os.environ.get("SPLAT_SSIM_KERNEL") or "one-pass"
        if choice not in ("one-pass", "saved-maps"):
            raise ValueError(
                f"expected SPLAT_SSIM_KERNEL to be one-pass or saved-maps, got {choice!r}"
            )
        fits = request.reduction == MEAN and mask is None and x.is_floating_point()
        if not (fits and request.one_pass and choice == "one-pass"):
            return None
        variant = Variant.of(request, x, y, mask)._replace(one_pass=True)
        is_new = variant not in self._failures
        try:
            self.prepare(variant)
        except KernelError as error:
            if variant not in self._failures:  # in a capture: no plan may settle for less
                raise
            if is_new:
                message = f"splat_ssim is using its saved-maps kernels on {self.device}: {error}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            return None
        return variant

    def plan(self, request: Request, *images: Any) -> Plan:
        variant = Variant.of(request, *images)
        plan = SavedMapsPlan(self.context, self.prepare(variant), variant, request, *images)
        one_pass = self._one_pass(request, *images)
        if one_pass is None:
            return plan
        return OnePassPlan(plan, self.context, self.prepare(one_pass), one_pass, request, *images)

    def empty_saved(self, request: Request, x: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        if self._one_pass(request, x, y, mask):
            return torch.empty_like(x, dtype=torch.float32)
        return x.new_empty(saved_size(x.shape), dtype=torch.float32)

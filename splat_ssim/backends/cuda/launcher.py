"""One card's kernels: built and checked on first use, then launched on torch's current stream."""

import functools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_void_p
from typing import NamedTuple

import torch
from torch import Tensor

from ..check import UPSTREAM, check_kernels
from ..problem import MAP, KernelError, Spec, Terms, empty_terms, is_interleaved, pack
from .cache import compile_cached
from .driver import Context, Driver
from .nvrtc import Nvrtc
from .variant import FINISH_THREADS, INTERLEAVED_TILE, PLANAR_TILE, Tile, Variant, sources


class Program(NamedTuple):
    """A variant, loaded."""

    tile: Tile
    functions: dict[str, c_void_p]

    def grid(self, x: Tensor) -> tuple[int, int]:
        """The tiles of one plane, and the blocks of the launch."""
        batch, channels, height, width = x.shape
        tile = self.tile
        tiles = math.ceil(height / tile.height) * math.ceil(width / tile.width)
        return tiles, batch * math.ceil(channels / tile.channels) * tiles


class CudaKernels:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._programs: dict[Variant, Program] = {}
        self._failures: dict[Variant, str] = {}
        self._building = threading.Lock()

    @functools.cached_property
    def context(self) -> Context:
        return Context(Driver(), self.device.index)

    @functools.cached_property
    def compiler(self) -> Nvrtc:
        return Nvrtc.find()

    def _stream(self) -> int:
        return torch.cuda.current_stream(self.device).cuda_stream

    def prepare(self, x: torch.dtype, y: torch.dtype, masked: bool, interleaved: bool) -> Program:
        variant = Variant(x, y, masked, INTERLEAVED_TILE if interleaved else PLANAR_TILE)
        return self._programs.get(variant) or self._first_use(variant)

    def _first_use(self, variant: Variant) -> Program:
        with self._building:
            if variant in self._failures:
                raise KernelError(self._failures[variant])
            if variant in self._programs:
                return self._programs[variant]
            if self.context.is_capturing(self._stream()):
                raise KernelError(
                    "the kernel's first use, which compiles and checks it, fell inside a CUDA "
                    "graph capture; call the loss once on such images before capturing"
                )
            try:
                # A new thread is free of the caller's autocast, no_grad and tracing modes.
                with ThreadPoolExecutor(1) as pool:
                    self._programs[variant] = pool.submit(self._build, variant).result()
            except KernelError as error:
                self._failures[variant] = str(error)
                raise
            return self._programs[variant]

    def load(self, variant: Variant) -> Program:
        """The variant, compiled and loaded but not checked."""
        options = self.compiler.options(self.compiler.target(self.context.architecture))
        image = compile_cached(self.compiler, sources(), options + variant.defines())
        names = ["ssim_forward", "ssim_finish"] + ["ssim_backward"] * variant.x.is_floating_point
        return Program(variant.tile, self.context.load(image, names))

    def _build(self, variant: Variant) -> Program:
        program = self.load(variant)

        def run(
            x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec
        ) -> tuple[Terms, Tensor | None]:
            terms, saved = self.launch_forward(program, x, y, mask, spec, x.is_floating_point())
            if saved is None:
                return terms, None
            upstream = torch.full_like(terms.value, UPSTREAM)
            return terms, self.launch_backward(program, x, y, mask, spec, saved, upstream)

        check_kernels(run, self.device, *variant[:3], interleaved=variant.tile.channels > 1)
        return program

    def empty_saved(self, x: Tensor, spec: Spec) -> Tensor:
        """Per plane: three maps in rows of whole sectors, and four scalars. See ssim.cu."""
        batch, channels, height, width = x.shape
        size = batch * channels * (3 * height * ((width + 7) // 8 * 8) + 4)
        return torch.empty(size, dtype=torch.float32, device=x.device)

    def launch_forward(
        self, program: Program, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, save: bool
    ) -> tuple[Terms, Tensor | None]:
        tiles, blocks = program.grid(x)
        terms = empty_terms(x, spec)
        saved = self.empty_saved(x, spec) if save else None
        reduces = spec.reduction != MAP
        partials = terms.l1.new_empty(4 * x.shape[0] * x.shape[1] * tiles) if reduces else None
        problem = pack(x, y, mask, spec, terms=terms, saved=saved, partials=partials)
        launch, functions, stream = self.context.launch, program.functions, self._stream()
        launch(functions["ssim_forward"], blocks, program.tile.threads, stream, problem)
        if reduces:
            launch(functions["ssim_finish"], terms.value.numel(), FINISH_THREADS, stream, problem)
        return terms, saved

    def launch_backward(
        self,
        program: Program,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        spec: Spec,
        saved: Tensor,
        upstream: Tensor,
    ) -> Tensor:
        gradient = torch.empty_like(x)
        problem = pack(x, y, mask, spec, upstream=upstream, gradient=gradient, saved=saved)
        function, blocks = program.functions["ssim_backward"], program.grid(x)[1]
        self.context.launch(function, blocks, program.tile.threads, self._stream(), problem)
        return gradient

    def forward(
        self, x: Tensor, y: Tensor, mask: Tensor | None, spec: Spec, save: bool
    ) -> tuple[Terms, Tensor | None]:
        program = self.prepare(x.dtype, y.dtype, mask is not None, is_interleaved(x))
        return self.launch_forward(program, x, y, mask, spec, save)

    def backward(
        self,
        x: Tensor,
        y: Tensor,
        mask: Tensor | None,
        spec: Spec,
        saved: Tensor | None,
        upstream: Tensor,
        reuse: bool,
    ) -> Tensor:
        program = self.prepare(x.dtype, y.dtype, mask is not None, is_interleaved(x))
        if saved is None:
            saved = self.launch_forward(program, x, y, mask, spec, True)[1]
            assert saved is not None
        return self.launch_backward(program, x, y, mask, spec, saved, upstream)

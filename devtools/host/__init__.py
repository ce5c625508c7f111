"""The shipped launcher and CUDA source, run on CPU tensors through a stand-in driver."""

from __future__ import annotations

import contextlib
import ctypes
import os
from ctypes import c_char_p, c_longlong, c_uint, c_void_p
from typing import Iterator, NamedTuple
from unittest import mock

import torch

from splat_ssim import _torch_versions
from splat_ssim.backends import devices
from splat_ssim.backends.cuda import kernels
from splat_ssim.backends.cuda.driver import BaseContext, Context, Driver
from splat_ssim.backends.cuda.hip import HipContext, HipDriver

from . import build

# With this, HIP launches the kernels, and wavefronts are 64 wide.
IS_AMD = os.environ.get("HOST_GPU") == "amd"
ORDERS = {"forward": 0, "reverse": 1, "shuffled": 2}


class Launch(ctypes.Structure):
    _fields_ = [
        ("name", c_char_p),
        ("stream", c_void_p),
        ("device", c_uint),
        ("blocks", c_uint),
        ("threads", c_uint),
    ]


class Counts(NamedTuple):
    distinct_bytes: int
    requested_bytes: int
    sector_bytes: int
    least_sector_bytes: int
    shared_words_read: int
    shared_requests: int
    shared_conflicts: int


class HostCompiler:
    """Takes NVRTC's place. `edit` is an (old, new) replacement in the source, to plant a bug."""

    title, version, path = "a host compiler", "none", "g++"

    def __init__(self, flavour: str, edit: tuple[str, str] | None) -> None:
        self.flavour, self.edit = flavour, edit

    def target(self, architecture: int | str) -> str:
        return str(architecture) if IS_AMD else f"sm_{architecture}"

    def options(self, target: str) -> list[str]:
        return ["-DFOR_AMD"] if IS_AMD else []

    def compile(self, sources: dict[str, str], options: list[str]) -> bytes:
        if self.edit:
            assert any(self.edit[0] in text for text in sources.values())
            sources = {name: text.replace(*self.edit) for name, text in sources.items()}
        return bytes(build.module(sources, options, self.flavour)) + b"\0"


def _context(flavour: str, index: int) -> BaseContext:
    if not IS_AMD:
        return Context(Driver(str(build.driver(flavour))), index)
    properties = mock.Mock(gcnArchName="gfx90a", multi_processor_count=(104, 48)[index])
    with mock.patch.object(torch.cuda, "get_device_properties", return_value=properties):
        return HipContext(HipDriver(str(build.hip_runtime(flavour))), index)


class HostGpu:
    def __init__(
        self, flavour: str = "plain", index: int = 0, edit: tuple[str, str] | None = None
    ) -> None:
        path = str(build.driver(flavour))
        self.controls = ctypes.CDLL(path)
        self.stream, self._index = 0, index
        self.kernels = kernels.CudaKernels(torch.device("cpu"))
        vars(self.kernels).update(
            _context=_context(flavour, index), _compiler=HostCompiler(flavour, edit)
        )

    @contextlib.contextmanager
    def active(self, order: str = "shuffled") -> Iterator[HostGpu]:
        """Within this, the loss sends CPU tensors to the CUDA launcher."""
        self.controls.standin_order(ORDERS[order])
        with contextlib.ExitStack() as patches:
            for module, name, value in (
                (devices, "kernels_for", lambda device: self.kernels),
                (devices, "_plans", {}),
                (kernels, "compile_cached", HostCompiler.compile),
                (_torch_versions, "current_stream", self._current_stream),
            ):
                patches.enter_context(mock.patch.object(module, name, value))
            yield self

    def _current_stream(self, index: int) -> int:
        assert index == self._index
        return self.stream

    def take_launches(self) -> list[Launch]:
        """The latest launches since the last call."""
        launches = (Launch * 64)()
        return launches[: self.controls.standin_take_launches(launches, len(launches))]

    def read_shared(self, function: c_void_p, count: int) -> bytes:
        """The first bytes of a kernel's shared memory, as its last block left them."""
        buffer = ctypes.create_string_buffer(count)
        self.controls.standin_read_shared(function, buffer, count)
        return buffer.raw

    def take_had_race(self) -> bool:
        """Whether threads have raced in shared memory since the last call. Needs "counted"."""
        return bool(self.controls.standin_take_had_race())

    @contextlib.contextmanager
    def ignoring_barrier(self, file: str, line: int) -> Iterator[None]:
        """Within this, races are looked for as if the barrier at that line were not there."""
        self.controls.standin_ignore_barrier(file.encode(), line)
        try:
            yield
        finally:
            self.controls.standin_ignore_barrier(b"", 0)

    def take_counts(self) -> Counts:
        counts = (c_longlong * len(Counts._fields))()
        self.controls.standin_take_counts(counts)
        return Counts(*counts)

"""Launches kernels on torch's current stream, with all that does not change prepared once."""

from __future__ import annotations

from ctypes import Structure, addressof, byref, c_char, c_int64, c_void_p, sizeof
from typing import Any, Sequence

from ... import _torch_versions as versions
from ..problem import BUFFERS, IMAGES, Problem
from .driver import Context

_IMAGE: Any = (("", c_void_p), ("_strides", c_int64 * 4), ("_format", c_int64))


class Argument(Structure):
    """A `Problem` with its pointers as direct fields, which ctypes sets three times as fast."""

    _fields_ = [
        *((name + part, kind) for name in IMAGES for part, kind in _IMAGE),
        *((name, c_void_p) for name in BUFFERS),
        ("rest", c_char * (sizeof(Problem) - Problem.batch.offset)),
    ]


class Launcher:
    """For kernels, each a (function, blocks, threads), that run in turn on one argument."""

    def __init__(
        self, context: Context, kernels: Sequence[tuple[Any, int, int]], template: Problem
    ) -> None:
        self.context, self.kernels, self.template = context, kernels, template
        self._idle: list[Argument] = []

    def take(self) -> Argument:
        """The caller's alone until it is launched. Its pointers may be an earlier launch's."""
        try:
            return self._idle.pop()
        except IndexError:
            argument, stream, current = (
                Argument.from_buffer_copy(self.template),
                c_void_p(),
                c_void_p(),
            )
        pointers = byref(c_void_p(addressof(argument)))
        calls = [
            (function, blocks, 1, 1, threads, 1, 1, 0, stream, pointers, None)
            for function, blocks, threads in self.kernels
        ]
        argument.prepared = calls, stream, current, byref(current)
        return argument

    def launch(self, argument: Argument) -> None:
        context, (calls, stream, current, to_current) = self.context, argument.prepared
        driver = context.driver
        stream.value = versions.current_stream(context.index)
        if driver.get_context(to_current) or current.value != context.handle:
            for arguments in calls:
                context.call("cuLaunchKernel", *arguments)
        else:  # the usual case, kept short
            for arguments in calls:
                status = driver.launch_kernel(*arguments)
                if status:
                    raise driver.error("cuLaunchKernel", status)
        self._idle.append(argument)  # the driver has copied it

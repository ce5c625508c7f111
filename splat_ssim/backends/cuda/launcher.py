"""Launches kernels on torch's current stream."""

from __future__ import annotations

from ctypes import addressof, byref, c_void_p
from typing import NamedTuple, Sequence

from ... import _torch_versions as versions
from ..problem import Problem
from .driver import BaseContext


class Launch(NamedTuple):
    function: c_void_p
    blocks: int
    threads: int


def launch(context: BaseContext, launches: Sequence[Launch], problem: Problem) -> None:
    """The kernels run in turn, and each gets a copy of the problem as its one parameter."""
    stream = c_void_p(versions.current_stream(context.index))
    parameters = byref(c_void_p(addressof(problem)))
    driver = context.driver
    is_current = context.is_current()
    for function, blocks, threads in launches:
        # The grid, the block, no dynamic shared memory, and no extra options.
        arguments = (function, blocks, 1, 1, threads, 1, 1, 0, stream, parameters, None)
        if not is_current:
            context.call(driver.api.launch, *arguments)
            continue
        status = driver.launch_kernel(*arguments)
        if status:
            raise driver.error(driver.api.launch, status)

"""All that differs between the versions of torch, from 1.12.1 on."""

from __future__ import annotations

import functools
import importlib
import os
import re
import sys
from types import FrameType
from typing import Any, Callable, TypeVar, cast

import torch
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
VERSION = tuple(map(int, re.findall(r"\d+", torch.__version__)[:2]))
AUTOCAST_DEVICES = ("cpu", "cuda", "xpu") + ("mps",) * (VERSION >= (2, 5))
custom_op: Any = getattr(getattr(torch, "library", None), "custom_op", None)  # from 2.4


def _private(owner: object, *names: str) -> Any:
    """The first of these private names that torch has, or None. Any release may drop one."""
    return next((getattr(owner, name) for name in names if hasattr(owner, name)), None)


def _dynamo_is_compiling() -> bool:
    return "torch._dynamo" in sys.modules and torch._dynamo.is_compiling()


def _never() -> bool:
    return False


is_compiling = torch.compiler.is_compiling if VERSION >= (2, 3) else _dynamo_is_compiling
# This one is quicker. It misses only an export without dynamo, whose tensors are a subclass.
is_in_dynamo = torch.compiler.is_dynamo_compiling if VERSION >= (2, 3) else _dynamo_is_compiling
_in_jit_trace = _private(torch._C, "_is_tracing") or torch.jit.is_tracing
_in_functorch = _private(torch._C, "_are_functorch_transforms_active") or _never
_in_dispatch_mode = (
    _private(torch._C, "_len_torch_dispatch_stack", "_get_torch_dispatch_mode") or _never
)
PLAIN_TENSORS = (torch.Tensor, torch.nn.Parameter)


def _why_we_cannot_tell() -> str:
    """These have no public equal. Without one, only the torch backend is sure to be right."""
    found = {
        "a dispatch mode": _in_dispatch_mode is not _never,
        "a torch.func transform": _in_functorch is not _never or VERSION < (2, 0),
        "forward-mode AD": hasattr(forward_ad, "_current_level"),
    }
    for what, can_tell in found.items():
        if not can_tell:
            return f"in torch {torch.__version__} we cannot tell whether {what} is under way"
    return ""


CANNOT_TELL = _why_we_cannot_tell()


def _needs_operators(x: torch.Tensor, y: torch.Tensor) -> bool:
    """Whether a subclass has to see the call. Before torch 2.4, one that is only a label on real
    memory need not, because there are no operators for it to see."""
    if custom_op is not None:
        return True
    usual = getattr(torch.Tensor, "__torch_dispatch__", None)
    return any(getattr(type(each), "__torch_dispatch__", None) is not usual for each in (x, y))


def is_traced(x: torch.Tensor, y: torch.Tensor) -> bool:
    """Whether a tracer, a dispatch mode or a tensor subclass has to see the call."""
    if is_in_dynamo():
        return True
    is_subclass = type(x) not in PLAIN_TENSORS or type(y) not in PLAIN_TENSORS
    if is_subclass and _needs_operators(x, y):
        return True
    # The dispatcher also resolves a lazily negated view, whose memory lacks the sign.
    return bool(_in_dispatch_mode() or _in_jit_trace()) or x.is_neg() or y.is_neg()


def _is_autocasting() -> bool:
    return torch.is_autocast_enabled() or torch.is_autocast_cpu_enabled()


is_autocasting = getattr(torch._C, "_is_any_autocast_enabled", _is_autocasting)


def is_capturing(x: torch.Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def is_transformed() -> bool:
    """Whether a torch.func transform or forward-mode AD is under way."""
    return _in_functorch() or getattr(forward_ad, "_current_level", -1) >= 0


_CHECKPOINT_FILE = os.path.join(os.path.dirname(torch.__file__), "utils", "checkpoint.py")
_saved_tensor_hooks = _private(torch._C._autograd, "_top_saved_tensors_default_hooks")


def is_checkpointing() -> bool:
    """Whether activation checkpointing may run this call twice. It goes by hooks on saved tensors.

    Where torch does not tell of those, this looks at who is calling.
    """
    if _saved_tensor_hooks is not None:
        return _saved_tensor_hooks(True) is not None
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_filename != _CHECKPOINT_FILE:
        frame = frame.f_back
    return frame is not None


def is_profiling() -> bool:
    return bool((_private(torch.autograd, "_profiler_enabled") or _never)())


def constant_under_compile(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, which would import all of the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def outside_the_graph(function: Function) -> Function:
    """For a call that torch.compile is tracing, in a torch that has no operators for it."""
    return (torch.compiler if VERSION >= (2, 1) else torch._dynamo).disable(function)


def entry_point(function: Function) -> Function:
    """torch 2.0's compiler fails on a `Request`, so there the graph breaks before one is made."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return (outside_the_graph(function) if is_compiling() else function)(*args, **kwargs)

    return cast(Function, wrapper) if VERSION == (2, 0) else function


def compile_anew(function: Function) -> Function:
    """`torch.compile` for fixed shapes, with earlier ones forgotten. ImportError before 2.0."""
    importlib.import_module("torch.compiler" if VERSION >= (2, 1) else "torch._dynamo").reset()
    return cast(Function, torch.compile(function, dynamic=False))


def _stream_of_object(index: int) -> int:
    return torch.cuda.current_stream(index).cuda_stream


# A device's current stream as the driver knows it. The raw call makes no Stream object.
current_stream: Callable[[int], int] = getattr(
    torch._C, "_cuda_getCurrentRawStream", _stream_of_object
)


def allocations(profile: Any) -> list[int]:
    """The bytes of each allocation and release that an autograd profile saw, in order."""
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    events.sort(
        key=lambda event: event.start_ns() if hasattr(event, "start_ns") else event.start_us()
    )
    return [event.nbytes() for event in events]

"""The machine: what it is, and the rates that bound the loss on it."""

from __future__ import annotations

import contextlib
import platform
import re
from pathlib import Path
from typing import Callable, NamedTuple

import torch

from ..backends.cpu import library
from .contenders import our_backend
from .meters import Stopwatch
from .timing import Case

# A blur takes eight operations in each direction. Its additions cost as much as multiply-adds.
OPERATIONS_PER_BLUR = 16


class Machine(NamedTuple):
    hardware: str
    multiply_adds_per_second: float
    bytes_per_second: float
    is_gpu: bool

    def floor(self, case: Case) -> float:
        """Milliseconds that the blurs' multiply-adds need, or the memory traffic if that is more.

        The value takes four blurs, and the gradient three more. MS-SSIM's further scales add a
        third, and on a GPU its gradient maps go through memory.
        """
        x_bytes, y_bytes = (torch.empty(0, dtype=dtype).element_size() for dtype in case.dtypes)
        multiply_adds, moved = 7 * OPERATIONS_PER_BLUR, 2 * x_bytes + y_bytes
        if case.task == "value":
            multiply_adds, moved = 4 * OPERATIONS_PER_BLUR, x_bytes + y_bytes
        elif case.task == "ms-ssim" and self.is_gpu:
            moved = 3 * x_bytes + 2 * y_bytes + 24
        each = max(multiply_adds / self.multiply_adds_per_second, moved / self.bytes_per_second)
        return 1e3 * each * case.elements * (4 / 3 if case.task == "ms-ssim" else 1)


def _best_seconds(work: Callable[[], object], device: torch.device) -> float:
    """The quickest call in a second: for a while after they start, threads may share a core."""
    times: list[float] = []
    while sum(times) < 1e3:
        watch = Stopwatch(device)
        for _ in range(4):  # on a GPU the later ones are queued, with no launch to wait for
            work()
            watch.mark()
        times += watch.laps()
    return min(times) / 1e3


def _processor() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        name = model[1] if model else name
    return f"{name}, {torch.get_num_threads()} threads, {list(library.usable_builds())[-1]}"


def measure_machine(device: torch.device) -> Machine:
    source = torch.ones(2**26, device=device)  # 256 MB, beyond any cache
    target = torch.empty_like(source)
    bandwidth = 8 * source.numel() / _best_seconds(lambda: target.copy_(source), device)
    if device.type == "cuda":
        square = source[: 4096**2].view(4096, 4096)  # float32 proper: torch's default has no TF32
        rate = 4096**3 / _best_seconds(lambda: square @ square, device)
        name = torch.cuda.get_device_name(device)
        if our_backend(device) == "torch":
            name += ", on our torch backend"
    else:
        done = torch.zeros(1, dtype=torch.int64)
        seconds = _best_seconds(lambda: library.call("render", "multiply_add_loop", done), device)
        rate, name = done.item() / seconds, _processor()
    return Machine(f"{name}; torch {torch.__version__}", rate, bandwidth, device.type == "cuda")

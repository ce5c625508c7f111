"""One task and size of the benchmark: check every contender, then time them in turn."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Collection, NamedTuple, Optional, Tuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._images import white_at_one
from ..backends.request import KernelError
from ..flags import LAYOUTS
from ..support.gpus import without_tf32
from . import spread
from .contenders import COMPILING, Contender, Score, contenders, is_ours
from .meters import Timing, peak_megabytes, time_call

PROBE_ROWS = 256  # At the full width, these are enough to meet the slow path of CHW convolutions.
LOSS_SCALE = 2.0**16  # Without one, a float16 gradient of a mean would underflow.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 1e-5, 2e-4  # for ours, as docs/api.md promises
Answer = Tuple[Tensor, Optional[Tensor]]  # the value, and the gradient if one is wanted


class Case(NamedTuple):
    task: str
    batch: int
    width: int
    height: int
    layout: str  # one of LAYOUTS
    dtype: str = "float32"  # one of flags.DTYPES

    @property
    def title(self) -> str:
        title = f"{self.task} {self.batch}x{self.width}x{self.height} {self.layout}"
        return title if self.dtype == "float32" else f"{title} {self.dtype}"

    @property
    def dtypes(self) -> tuple[torch.dtype, torch.dtype]:
        """Of the render and of the target."""
        names = self.dtype.split("/")
        return getattr(torch, names[0]), getattr(torch, names[-1])

    @property
    def elements(self) -> int:
        return 3 * self.batch * self.width * self.height


@dataclass
class Result:
    """Times are in milliseconds. One that was not timed has a note saying why.

    On a GPU, the median and the quartiles are the GPU's time, and `python_ms` is the host's.
    """

    name: str
    median: float | None = None
    quartiles: tuple[float, float] | None = None
    samples: int = 0
    peak_mb: float | None = None
    note: str = ""
    kernels_ms: float | None = None  # the median again, unless the GPU had to wait for the host
    python_ms: float | None = None
    waiting_share: float = 0.0  # how much of the run our threads waited for a core


def smallest_side(task: str) -> int:
    """That of the window, which MS-SSIM halves four times."""
    return 11 * 2**4 if task == "ms-ssim" else 11


def images(case: Case, device: torch.device) -> tuple[Tensor, Tensor]:
    """A smooth texture and a noisy copy, with a black band as synthetic scenes have."""
    generator = torch.Generator(device).manual_seed(0)
    size = (case.height, case.width)
    coarse = torch.rand(case.batch, 3, 48, 64, generator=generator, device=device)
    y = F.interpolate(coarse, size, mode="bilinear")
    x = y + 0.05 * torch.randn(y.shape, generator=generator, device=device)
    x[:, :, : case.height // 8] = y[:, :, : case.height // 8] = 0
    x_dtype, y_dtype = case.dtypes
    x, y = x.to(x_dtype), (255 * y if y_dtype == torch.uint8 else y).to(y_dtype)
    if case.layout == "channels-last":
        x = x.contiguous(memory_format=torch.channels_last)
    if case.layout != "planar":
        y = y.contiguous(memory_format=torch.channels_last)
    return x.requires_grad_(case.task != "value"), y


def call(score: Score, x: Tensor, y: Tensor) -> Answer:
    value = score(x, y)
    if x.requires_grad:
        (LOSS_SCALE * value if x.dtype == torch.float16 else value).backward()
    gradient, x.grad = x.grad, None
    return value.detach(), gradient


def milliseconds(score: Score, x: Tensor, y: Tensor) -> float:
    return time_call(partial(call, score, x, y), x.device).total


def _seconds_for_a_call(score: Score, case: Case, device: torch.device) -> float:
    """An estimate from a strip of the images, after a scrap of them to warm up on."""
    side = smallest_side(case.task)
    call(score, *images(case._replace(batch=1, width=side, height=side), device))
    probe = case._replace(batch=1, height=min(case.height, PROBE_ROWS))
    return milliseconds(score, *images(probe, device)) / 1e3 * case.elements / probe.elements


def _in_float64(score: Score, x: Tensor, y: Tensor) -> Answer:
    """A plane at a time, because a whole 4K image would take many gigabytes."""
    values, gradients = [], []
    for x_plane, y_plane in zip(x.detach().flatten(0, 1), y.flatten(0, 1)):
        leaf = x_plane.double().requires_grad_(x.requires_grad)
        value, gradient = call(score, leaf, white_at_one(y_plane).double())
        values.append(value)
        if gradient is not None:
            gradients.append(gradient)
    mean = torch.stack(values).mean()
    if not gradients:
        return mean, None
    return mean, torch.stack(gradients).view(x.shape) / len(gradients)


def _admit_ours(contender: Contender, case: Case, x: Tensor, y: Tensor, exact: Answer) -> Result:
    """Raises KernelError if it differs from float64. Otherwise it is warm."""
    value, gradient = call(contender.run, x, y)
    wanted, wanted_gradient = exact
    value_error, gradient_error = float(abs(value - wanted)), 0.0
    if wanted_gradient is not None:
        assert gradient is not None
        gradient = gradient.double() / (LOSS_SCALE if x.dtype == torch.float16 else 1)
        gradient_error = float((gradient - wanted_gradient).norm() / wanted_gradient.norm())
    gradient_tolerance = GRADIENT_TOLERANCE + torch.finfo(x.dtype).eps
    if not (value_error <= VALUE_TOLERANCE and gradient_error <= gradient_tolerance):
        raise KernelError(
            f"in {case.title}, {contender.name!r} differs from float64: the value by "
            f"{value_error:.2g}, and the gradient by {gradient_error:.2g}. Please report this, "
            "with the output of `splat-ssim doctor`"
        )
    return Result(contender.name, peak_mb=peak_megabytes(partial(call, contender.run, x, y)))


def _admit_peer(contender: Contender, case: Case, x: Tensor, y: Tensor, slowest: float) -> Result:
    """A note on why the peer is not to be timed; or none, and then it is warm."""
    answers: list[Answer] = []
    try:
        if contender.name not in COMPILING and x.device.type == "cpu":
            seconds = _seconds_for_a_call(contender.run, case, x.device)
            if seconds > slowest:
                note = f"would take about {seconds:.0f} s; raise --slowest"
                return Result(contender.name, note=note)
        else:  # what the first call compiles or tunes is no part of its peak
            call(contender.run, x, y)
        peak = peak_megabytes(lambda: answers.append(call(contender.run, x, y)))
    except Exception as error:  # out of memory, no compiler, a peer's own limits
        x.grad = None
        reason = str(error).strip().partition("\n")[0][:80]
        return Result(contender.name, note=f"failed: {type(error).__name__}: {reason}")
    note = ""
    ours = call(contender.expected, x, y)
    if _disagreement(answers[0], ours):
        # TF32 is no reason to drop a peer: it is checked without, and timed as users run it.
        with without_tf32():
            note = _disagreement(call(contender.run, x, y), ours)
    return Result(contender.name, peak_mb=None if note else peak, note=note)


def _disagreement(theirs: Answer, ours: Answer) -> str:
    (value, gradient), (wanted, wanted_gradient) = theirs, ours
    if not abs(value - wanted) < 2e-4:
        return f"disagrees: {value.item():.5f} against our {wanted.item():.5f}"
    if wanted_gradient is None:
        return ""
    if gradient is None:
        return "disagrees: it gives no gradient"
    off = float((gradient - wanted_gradient).float().norm() / wanted_gradient.float().norm())
    return "" if off < 1e-2 else f"disagrees: its gradient is off by {off:.1%}"


def _record(result: Result, timings: list[Timing]) -> None:
    totals = [timing.total for timing in timings]
    result.median, result.samples = spread.median(totals), len(totals)
    result.quartiles = spread.quartiles(totals)
    host_times = [timing.host for timing in timings if timing.host is not None]
    if host_times:
        result.python_ms = spread.median(host_times)
        waits = 2 * sum(timing.waits for timing in timings) >= len(timings)
        result.kernels_ms = None if waits else result.median


def _for_layout(results: dict[tuple[str, str], Result], layout: str) -> list[Result]:
    """With each peer on its best layout too, where that is another."""
    chosen = [result for (_, where), result in results.items() if where == layout]
    for name in [result.name for result in chosen if not is_ours(result.name)]:
        medians = {where: results[name, where].median or math.inf for where in LAYOUTS}
        best = min(medians, key=medians.__getitem__)
        if medians[best] < medians[layout]:
            chosen.append(replace(results[name, best], name=f"{name}, {best}"))
    return chosen


def time_cases(
    cases: list[Case],
    chosen: Collection[str],
    device: torch.device,
    rounds: int,
    seconds: float,
    slowest: float,
) -> dict[Case, list[Result]]:
    """Times the chosen contenders on cases that differ in layout alone, all in one run.

    Each contender gets about `seconds`: every round if quick, evenly spaced ones if not.
    """
    inputs = {layout: images(cases[0]._replace(layout=layout), device) for layout in LAYOUTS}
    entrants, absent = contenders(cases[0].task, inputs["planar"][0], chosen)
    exact_answers: dict[Score, Answer] = {}  # Every layout has the same pixels.
    results, work = {}, {}
    for each, layout in itertools.product(entrants, LAYOUTS):
        case, key = cases[0]._replace(layout=layout), (each.name, layout)
        x, y = inputs[layout]
        if not is_ours(each.name):
            results[key] = _admit_peer(each, case, x, y, slowest)
        elif case in cases:
            if each.expected not in exact_answers:
                exact_answers[each.expected] = _in_float64(each.expected, x, y)
            results[key] = _admit_ours(each, case, x, y, exact_answers[each.expected])
        if key in results and not results[key].note:
            work[key] = partial(call, each.run, x, y)
    exact_answers.clear()

    timings: dict[tuple[str, str], list[Timing]] = {key: [] for key in work}
    load = spread.Load()
    for turn in range(rounds):
        allowed_so_far = 1e3 * seconds * turn / rounds
        for key in reversed(list(work)) if turn % 2 else work:
            if sum(timing.total for timing in timings[key]) <= allowed_so_far:
                timings[key].append(time_call(work[key], device))
    for key, samples in timings.items():
        _record(results[key], samples)
        results[key].waiting_share = load.waiting_share()
    missing = [Result(name, note=why) for name, why in absent.items()]
    return {case: _for_layout(results, case.layout) + missing for case in cases}

"""What a process says at its exit: how many calls took the kernel, or why none did."""

from __future__ import annotations

import os
import sys

from .reporting import CALLED, EVENTS_VARIABLE, IMPORTED_TORCH, KERNEL, REFUSED, STARTED, report

ADVICE = "Your trainer can call splat_ssim.photometric_loss itself instead."
OTHER_PATH = (
    "If the command sets PYTHONPATH, let it keep the old value, or put `splat-ssim run` inside it."
)
WHAT_WE_SEE = (
    "We know SSIM's formula in Python source, and fused-ssim, fussim, pytorch-msssim, torchmetrics "
    "and kornia. We see no process that is started with another PYTHONPATH."
)


def collect_events(path: str) -> set[str]:
    """Removes the run's file, and returns what any of its processes has noted."""
    try:
        with open(path) as file:
            events = set(file.read().split())
        os.remove(path)
    except OSError:
        return set()
    return events


def why_nothing_was_swapped(events: set[str], has_crashed: bool) -> str:
    """For a run in which no process has called an SSIM."""
    if has_crashed and STARTED in events:
        return "nothing was swapped: the run ended before any SSIM was called."
    if IMPORTED_TORCH not in events and REFUSED not in events:
        what = "that started with our PYTHONPATH imported torch"
        what = what if STARTED in events else "started with our PYTHONPATH"
        return f"nothing was swapped, because no Python {what}. {OTHER_PATH}"
    if REFUSED in events:
        return f"nothing was swapped. The lines above name each SSIM that we left alone. {ADVICE}"
    return f"nothing was swapped, because we saw no call of an SSIM. {WHAT_WE_SEE} {ADVICE}"


def count_of_calls() -> str:
    counts = ", ".join(f"{count:,} {where}" for where, count in report.calls.most_common())
    if report.training_calls[KERNEL]:
        conclusion = report.timer.finish() if report.timer else ""
    elif not any(report.training_calls.values()):
        conclusion = f"None of them needed a gradient, so none was for training. {WHAT_WE_SEE}"
    elif report.calls[KERNEL]:
        conclusion = f"Only evaluation was swapped, and training was not. {ADVICE}"
    else:
        conclusion = f"Nothing was swapped. {ADVICE}"
    return f"SSIM calls: {counts}. {conclusion}".strip()


def say_summary() -> None:
    """A process counts only its own calls. Only the run's first process says if there were none."""
    speaker, _, path = os.environ.get(EVENTS_VARIABLE, f"{os.getpid()}:").partition(":")
    is_first_process = speaker == str(os.getpid())
    events = report.events | (collect_events(path) if is_first_process else set())
    if report.calls and report.is_main_rank():
        report.say(count_of_calls())
    elif is_first_process and CALLED not in events:
        has_crashed = hasattr(sys, "last_value")  # Python keeps an uncaught exception there.
        report.say(why_nothing_was_swapped(events, has_crashed))

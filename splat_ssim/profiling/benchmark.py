"""`splat-ssim benchmark`: the cases that its flags choose."""

from __future__ import annotations

import argparse
import functools
import itertools
import re

import torch

from ..backends.request import KernelError
from ..flags import CONTENDERS
from ..functional import photometric_loss
from ..support.errors import UserError
from ..support.folders import fresh_folder
from ..support.gpus import gpu_count, use_device, why_unusable
from . import outputs, spread
from .contenders import our_backend
from .machine import measure_machine
from .timing import Case, images, milliseconds, smallest_side, time_cases

EVERY_SIZE = ("800x800", "1297x840", "1920x1080", "4x1920x1080", "3840x2160")


def _size(text: str, smallest: int) -> tuple[int, int, int]:
    match = re.fullmatch(r"(?:([1-9]\d*)x)?(\d+)x(\d+)", text)
    if not match or min(int(match[2]), int(match[3])) < smallest:
        raise UserError(
            f"--sizes: expected WxH or BxWxH with sides of {smallest} or more, got {text!r}"
        )
    return int(match[1] or 1), int(match[2]), int(match[3])


def _device(name: str) -> torch.device:
    if name != "auto":
        return use_device(name)
    obstacle = why_unusable()
    if obstacle:
        print(f"Timing the CPU, because {obstacle}.\n")
    return use_device("cuda" if gpu_count() else "cpu")


def _scaling(device: torch.device, rounds: int) -> dict[str, float]:
    step = functools.partial(photometric_loss, backend=our_backend(device))
    threads = torch.get_num_threads()
    usual = images(Case("step", 1, 1920, 1080, "planar"), device)
    large = images(Case("step", 1, 7680, 4320, "planar"), device)
    runs = [(usual, threads), (large, threads), (usual, 1)]
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(rounds):
        for (pair, count), samples in zip(runs, times):
            torch.set_num_threads(count)
            samples.append(milliseconds(step, *pair))
    torch.set_num_threads(threads)
    base, at_8k, alone = map(spread.median, times)
    ratios = {"time per pixel at 8K over 1080p's": at_8k / 16 / base}
    if device.type == "cpu":
        ratios[f"speed of {threads} threads over one's"] = alone / base
    return ratios


def main(flags: argparse.Namespace) -> int:
    if flags.rounds < 1 or flags.seconds < 0:
        raise UserError("expected 1 or more --rounds, and --seconds of 0 or more")
    device = _device(flags.device)
    default_sizes = EVERY_SIZE if flags.full or device.type == "cuda" else ["1920x1080"]
    smallest = max(map(smallest_side, flags.tasks))
    sizes = [_size(text, smallest) for text in flags.sizes or default_sizes]
    if flags.out and (flags.out / "benchmark.json").exists():
        raise UserError(f"{flags.out}: holds an earlier benchmark; pass another --out")
    folder = flags.out or fresh_folder("benchmark")
    folder.mkdir(parents=True, exist_ok=True)
    chosen = [CONTENDERS[name] for name in flags.contenders]
    limits = flags.rounds, flags.seconds, flags.slowest
    results = {}
    try:
        machine = measure_machine(device)
        print(outputs.heading(machine), flush=True)
        for task, size, dtype in itertools.product(flags.tasks, sizes, flags.dtypes):
            cases = [Case(task, *size, layout, dtype) for layout in flags.layouts]
            results.update(time_cases(cases, chosen, device, *limits))
            print("\n".join(outputs.table(c, results[c], machine) for c in cases), flush=True)
            outputs.write_tables(folder, results, machine, {})  # A run that is killed keeps these.
    except KernelError as error:
        raise UserError(f"our kernel cannot be timed: {error}") from error
    if flags.scaling:
        scaling = _scaling(device, flags.rounds)
        for name, ratio in scaling.items():
            print(f"{name}: {ratio:.2f}")
        outputs.write_tables(folder, results, machine, scaling)
    written = ["benchmark.md", "benchmark.json", *outputs.write_charts(folder, results, machine)]
    print(f"Wrote {', '.join(written)} to {folder}")
    return 0

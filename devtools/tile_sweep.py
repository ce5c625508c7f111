"""Times both sets of CUDA kernels with both blocks and many tile heights, on this machine's GPU.

It prints where our own choice stands, and writes every time to a CSV file.
"""

from __future__ import annotations

import argparse
import csv
import itertools
import statistics
import sys
from functools import partial
from pathlib import Path
from typing import Iterator, NamedTuple
from unittest import mock

import torch
from torch import Tensor

from splat_ssim.backends import devices
from splat_ssim.backends.cuda import grid, source
from splat_ssim.backends.cuda.kernels import CudaKernels, plan_on
from splat_ssim.backends.params import Variant
from splat_ssim.backends.plan import Plan
from splat_ssim.backends.request import GradOutputs, Images, KernelError, Request
from splat_ssim.flags import LAYOUTS
from splat_ssim.profiling import timing
from splat_ssim.profiling.meters import time_call
from splat_ssim.support.tables import markdown_table

LOSS = Request(offset=0.0, dssim_weight=0.2, l1_weight=0.8)
ROUNDS = 9


class Setting(NamedTuple):
    kernel: str
    block_channels: int
    tile_height: int
    is_our_height: bool  # for this kernel and this block
    is_our_block: bool  # for this layout


def step(plan: Plan, images: Images, grad_outputs: GradOutputs) -> Tensor:
    _, saved = plan.forward(images, save=True)
    return plan.backward(images, saved, grad_outputs, keep=False)


def plans(images: Images) -> Iterator[tuple[Setting, Plan]]:
    kernels = devices.kernels_for(images.x.device)
    assert isinstance(kernels, CudaKernels)
    our_variant = Variant.of(LOSS, images)
    for one_pass, interleaved in itertools.product((True, False), (False, True)):
        loaded = kernels.prepare(Variant(interleaved=interleaved, one_pass=one_pass))
        kernel = "one-pass" if one_pass else "saved-maps"
        block_channels = source.tile_for(loaded.variant).channels
        is_our_block = interleaved == our_variant.interleaved
        our_height = plan_on(loaded, LOSS, images).template.tile_height
        for height in grid.useful_heights(loaded.variant, images.x.shape[2]):
            with mock.patch.object(grid, "tile_height", return_value=height):
                plan = plan_on(loaded, LOSS, images)
            yield Setting(kernel, block_channels, height, height == our_height, is_our_block), plan


def sweep(case: timing.Case, device: torch.device) -> dict[Setting, float]:
    """The median microseconds of each setting. A setting with another gradient ends the sweep."""
    x, y = timing.images(case, device)
    images, grad_outputs = Images(x.detach(), y), GradOutputs(torch.ones((), device=device))
    steps = {setting: partial(step, plan, images, grad_outputs) for setting, plan in plans(images)}
    wanted = step(devices.plan_for(LOSS, images), images, grad_outputs)
    for setting, run in steps.items():
        if not (run() - wanted).norm() <= timing.GRADIENT_TOLERANCE * wanted.norm():
            raise KernelError(f"in {case.title}, {setting} gives another gradient than our own")

    samples: dict[Setting, list[float]] = {setting: [] for setting in steps}
    for _ in range(ROUNDS):
        for setting, run in steps.items():
            samples[setting].append(1e3 * time_call(run, device).total)
    return {setting: statistics.median(times) for setting, times in samples.items()}


def summary(case: timing.Case, times: dict[Setting, float]) -> list[dict[str, str]]:
    """A row for each set of kernels and each block, with our height beside the best."""
    rows = []
    for ours in (setting for setting in times if setting.is_our_height):
        rivals = [setting for setting in times if setting[:2] == ours[:2]]
        best = min(rivals, key=times.__getitem__)
        is_auto = ours.kernel == "one-pass" and ours.is_our_block
        rows.append(
            {
                "layout": case.layout,
                "kernel": ours.kernel + (" (auto)" if is_auto else ""),
                "channels a block": str(ours.block_channels),
                "our height": str(ours.tile_height),
                "our µs": f"{times[ours]:.1f}",
                "best height": str(best.tile_height),
                "best µs": f"{times[best]:.1f}",
                "ours / best": f"{times[ours] / times[best]:.2f}",
                "ours / best of all": f"{times[ours] / min(times.values()):.2f}",
            }
        )
    return rows


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv", type=Path)
    parser.add_argument("sizes", metavar="WxH", nargs="+")
    parser.add_argument("--device", type=torch.device, default="cuda:0")
    flags = parser.parse_args(arguments)

    with flags.csv.open("x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["size", "layout", *Setting._fields, "microseconds"])
        for size in flags.sizes:
            width, height = map(int, size.split("x"))
            rows = []
            for layout in LAYOUTS:
                case = timing.Case("step", 1, width, height, layout)
                times = sweep(case, flags.device)
                writer.writerows([size, layout, *each, f"{times[each]:.2f}"] for each in times)
                file.flush()
                rows += summary(case, times)
            print(f"{size}\n\n{markdown_table(rows)}\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

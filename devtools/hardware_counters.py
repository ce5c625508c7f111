"""usage: python -m devtools.hardware_counters NCU

Reads the DRAM bytes and the stall reasons of a 1080p step, with NVIDIA's Nsight Compute.
"""

from __future__ import annotations

import csv
import re
import subprocess
import sys

import torch

from splat_ssim import photometric_loss
from splat_ssim.flags import LAYOUTS
from splat_ssim.profiling import timing
from splat_ssim.support.tables import markdown_table

CASES = [timing.Case("step", 1, 1920, 1080, layout) for layout in LAYOUTS]
KERNELS = ("ssim_one_pass", "ssim_forward", "ssim_backward")  # in the order of their launches
STALL = "smsp__average_warps_issue_stalled_(.*)_per_issue_active.ratio"
METRICS = f"dram__bytes_read.sum,dram__bytes_write.sum,gpu__time_duration.sum,regex:{STALL}"
PROGRAM = "from devtools.hardware_counters import launch_kernels; launch_kernels()"
STALLS_SHOWN = 6


def launch_kernels() -> None:
    """Runs under ncu, which sees neither the first use nor its check."""
    pairs = [timing.images(case, torch.device("cuda", 0)) for case in CASES]

    def steps() -> None:
        for x, y in pairs:
            photometric_loss(x, y, backend="fused", kernel="one-pass").backward()
            photometric_loss(x, y, backend="fused", kernel="saved-maps").backward()
        torch.cuda.synchronize()

    steps()
    with torch.cuda.profiler.profile():
        steps()


def row_for(case: timing.Case, launch: dict[str, str]) -> dict[str, str]:
    def number(metric: str) -> float:
        return float(launch[metric].replace(",", ""))

    matches = filter(None, (re.fullmatch(STALL, metric) for metric in launch))
    stalls = {match[1]: number(match[0]) for match in matches}
    commonest = sorted(stalls, key=stalls.__getitem__, reverse=True)[:STALLS_SHOWN]
    shares = [f"{reason} {stalls[reason] / sum(stalls.values()):.0%}" for reason in commonest]
    return {
        "layout": case.layout,
        "kernel": launch["Kernel Name"],
        "µs": f"{number('gpu__time_duration.sum') / 1e3:.1f}",
        "DRAM bytes read an element": f"{number('dram__bytes_read.sum') / case.elements:.1f}",
        "written": f"{number('dram__bytes_write.sum') / case.elements:.1f}",
        "warps' states": ", ".join(shares),
    }


def main(ncu: str) -> int:
    command = [ncu, "--profile-from-start", "off", "--clock-control", "none"]
    command += ["--kernel-name", f"regex:{'|'.join(KERNELS)}", "--metrics", METRICS]
    command += ["--csv", "--page", "raw", "--print-units", "base"]
    done = subprocess.run(
        [*command, sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE, text=True
    )

    # ncu's own messages stand between the CSV's lines, and the first row holds the units.
    lines = [line for line in done.stdout.splitlines() if line.startswith('"')]
    launches = list(csv.DictReader(lines))[1:]
    cases = [case for case in CASES for _ in KERNELS]
    if done.returncode or len(launches) != len(cases):
        print(f"{done.stdout}\nncu reported {len(launches)} of {len(cases)} launches.")
        return 1
    print(markdown_table([row_for(case, launch) for case, launch in zip(cases, launches)]))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

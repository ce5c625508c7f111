"""Tests and times the kernels on this machine's GPU, and writes one Markdown report.

It uses the torch of the Python that you run it with. What that Python lacks is installed into a
temporary environment, so none of your packages change. docs/gpu.md describes the steps.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Callable, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT))
from devtools import TEST_TOOLS, wheels
from devtools.checklist import FAILED, REPORT, Checklist

FIND_GPU = "import torch; print(torch.__version__); print(torch.cuda.get_device_name())"
SIZES = ("800x800", "1297x840", "1920x1080", "3840x2160")
CONTENDERS = ("conv", "separable", "pytorch-msssim", "fused-ssim", "fastforks")
# torch.compile's captured logs would push the tracebacks out of the report.
PYTEST = ("-m", "pytest", "-q", "--tb=short", "--show-capture=no", "-p", "no:cacheprovider")
FULL_SIZE_TESTS = "tests/backends/cuda/test_full_size.py"
LARGE_CASE = "test_against_float64 and 1920x1080 and bright and mixed"
# The [train] extra, without what only deep TIFFs and the benchmark's plot need.
TRAINER_NEEDS = (
    "gsplat>=1.5.3",
    "imageio>=2.33",
    "numpy",
    "opencv-python-headless>=4.8",
    "packaging",
    "pillow>=10.1",
    "plyfile",
    "psutil",
    "scipy",
    "tensorboard",
    "tifffile",
    "tqdm",
)
PEERS_NEED = ("setuptools", "wheel", "ninja")


class Job(NamedTuple):
    """What every step is given."""

    checklist: Checklist
    python: Path
    flags: argparse.Namespace


def find_cuda_tool(name: str) -> str | None:
    toolkit = Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin")
    return shutil.which(name) or shutil.which(name, path=str(toolkit))


def doctor(job: Job) -> None:
    job.checklist.run("doctor", [job.python, "-m", "splat_ssim", "doctor", "--gpu"], minutes=10)


def tests(job: Job) -> None:
    workers = ["--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal"]
    command = [job.python, *PYTEST, *workers, "-m", "gpu", "--ignore", FULL_SIZE_TESTS]
    job.checklist.run("GPU tests", command, minutes=30, variables={"OMP_NUM_THREADS": "2"})


def full_size(job: Job) -> None:
    command = [job.python, *PYTEST, "-m", "gpu", FULL_SIZE_TESTS]
    job.checklist.run("Full-size tests", command, minutes=30)


def sanitize(job: Job) -> None:
    """`doctor` launches both sets of kernels by name, and so does the large case."""
    sanitizer = find_cuda_tool("compute-sanitizer")
    if sanitizer is None:
        job.checklist.skip("compute-sanitizer", "it is not installed")
        return
    programs = {
        "doctor": ["-m", "splat_ssim", "doctor", "--gpu"],
        "1080p": [*PYTEST, "-m", "gpu", FULL_SIZE_TESTS, "-k", LARGE_CASE],
    }
    # torch's allocator would hide an access that goes beyond a tensor.
    without_caching = {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
    for tool in ("memcheck", "racecheck"):
        options = ["--tool", tool, "--error-exitcode", "1", "--report-api-errors", "no"]
        for name, arguments in programs.items():
            command = [sanitizer, *options, job.python, *arguments]
            job.checklist.run(f"{tool} of {name}", command, minutes=10, variables=without_caching)


def benchmark(job: Job) -> None:
    pip = wheels.install_command(job.python, job.flags.wheels)
    for number, peer in enumerate(job.flags.peers, start=1):
        command = [*pip, "--no-build-isolation", "--no-deps", peer]
        job.checklist.run(f"Install peer {number}", command, minutes=15)
    command = [job.python, "-m", "splat_ssim", "benchmark", "--device", "cuda", "--tasks", "step"]
    command += ["--sizes", *SIZES, "--contenders", *job.flags.contenders]
    job.checklist.run("Benchmark", [*command, "--out", job.flags.out / "benchmark"], minutes=30)


def training(job: Job) -> None:
    """At its first use gsplat compiles its renderer, which takes most of this step's time."""
    command = [job.python, "-m", "devtools.training_check", job.flags.out / "training.json"]
    job.checklist.run("Training", command, minutes=40)


def tuning(job: Job) -> None:
    command = [job.python, "-m", "devtools.tile_sweep", job.flags.out / "tiles.csv", *SIZES]
    job.checklist.run("Tile sweep", command, minutes=20)
    ncu = find_cuda_tool("ncu")
    if ncu is None:
        job.checklist.skip("Hardware counters", "ncu is not installed")
        return
    command = [job.python, "-m", "devtools.hardware_counters", ncu]
    job.checklist.run("Hardware counters", command, minutes=10)


class Step(NamedTuple):
    run: Callable[[Job], None]
    needs: tuple[str, ...] = ()  # These are packages, beyond torch.


STEPS = {
    "doctor": Step(doctor),
    "tests": Step(tests, TEST_TOOLS),
    "full-size": Step(full_size, ("pytest",)),
    "sanitizer": Step(sanitize, ("pytest",)),
    "benchmark": Step(benchmark),
    "training": Step(training, TRAINER_NEEDS),
    "tuning": Step(tuning),
}


def requirements(flags: argparse.Namespace) -> list[str]:
    needs = {package for name in flags.steps for package in STEPS[name].needs}
    return sorted(needs.union(PEERS_NEED if flags.peers else ()))


def run_steps(job: Job) -> None:
    checklist, flags = job.checklist, job.flags
    if (ROOT / ".git").exists() and shutil.which("git"):
        checklist.run("Commit", ["git", "describe", "--always", "--dirty"], minutes=1)
    packages = [*wheels.torch_if_missing(), *requirements(flags)]
    if packages:
        pip = wheels.install_command(job.python, flags.wheels)
        checklist.run("Install what is missing", [*pip, *packages], minutes=30)

    # Without this, pytest would skip every test and report success.
    has_gpu = checklist.run("Find a GPU", [job.python, "-c", FIND_GPU], minutes=2)
    for name in flags.steps:
        if has_gpu or name == "doctor":  # doctor says why there is none.
            STEPS[name].run(job)
        else:
            checklist.skip(name, "torch finds no GPU")


def absolute(path: str) -> Path:
    return Path(path).absolute()


def parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser("gpu_check.sh", description=__doc__)
    parser.add_argument(
        "peers",
        metavar="PEER",
        nargs="*",
        type=lambda peer: os.path.abspath(peer) if os.path.exists(peer) else peer,
        help="Another SSIM to install and to time, such as your clone of fused-ssim. It may be a "
        "folder, or anything else that pip takes. Name it before the flags.",
    )
    parser.add_argument(
        "--steps",
        metavar="STEP",
        nargs="+",
        choices=STEPS,
        default=[name for name in STEPS if name != "tuning"],
        help=f"Any of {', '.join(STEPS)}. The default is all but tuning.",
    )
    parser.add_argument(
        "--contenders",
        metavar="NAME",
        nargs="+",
        default=CONTENDERS,
        help=f"As for `splat-ssim benchmark`. The default is {' '.join(CONTENDERS)}.",
    )
    parser.add_argument(
        "--out",
        type=absolute,
        default=ROOT / "results" / time.strftime("gpu-check-%Y%m%d-%H%M%S"),
        help="The folder for the results. The default is a new one under results/.",
    )
    parser.add_argument(
        "--wheels", type=absolute, help="Install from this folder, and ask no package index."
    )
    parser.add_argument(
        "--download",
        metavar="WHEELS",
        type=absolute,
        help="Run no step, but fill this folder for --wheels.",
    )
    flags = parser.parse_args()
    if (flags.out / REPORT).exists():
        parser.error(f"{flags.out} holds an earlier report; pass another --out")
    if flags.wheels and not flags.wheels.is_dir():
        parser.error(f"{flags.wheels} is not a folder; fill it with --download")
    return flags


def main() -> int:
    flags = parse_flags()
    if flags.download:
        return wheels.download(requirements(flags), flags.download)

    # torch then builds gsplat and the peers for this card's architecture alone.
    os.environ.pop("TORCH_CUDA_ARCH_LIST", None)
    os.environ.setdefault("MAX_JOBS", str(min(16, os.cpu_count() or 1)))
    flags.out.mkdir(parents=True, exist_ok=True)
    checklist = Checklist("splat_ssim on a GPU", flags.out, working_folder=ROOT)
    with tempfile.TemporaryDirectory(prefix="splat-ssim-gpu-check-") as folder:
        run_steps(Job(checklist, wheels.make_environment(Path(folder)), flags))

    print(f"\nThe report is ready to paste: {checklist.path}")
    return int(any(outcome.result == FAILED for outcome in checklist.outcomes))


if __name__ == "__main__":
    sys.exit(main())

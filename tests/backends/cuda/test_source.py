"""The CUDA source on the host: its safety, that the checks have teeth, and its counted costs."""

import os
import subprocess
import sys

import pytest
import torch

from devtools import waves
from devtools.host import ORDERS, HostGpu
from devtools.report import KERNELS, Step, count_machine_code, count_step
from devtools.slow_path import count_patch
from splat_ssim.backends.cuda.nvrtc import Nvrtc
from splat_ssim.backends.problem import Variant
from splat_ssim.backends.request import KernelError
from tests.marks import slow

pytestmark = pytest.mark.toolchain


@pytest.fixture(scope="module")
def compiler():
    """One for all these tests, which then share its machine code."""
    return Nvrtc.find(13)


def sanitized(*arguments):
    libraries = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    settings = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-m", "tests.backends.cuda.sanitized", *arguments]
    return subprocess.run(command, env={**os.environ, **settings}, capture_output=True, text=True)


@pytest.mark.parametrize("case", ["planar", *slow("bytes", "masked", "map")])
def test_clean_under_the_sanitizers_in_every_thread_order(case):
    result = sanitized(case)
    assert (result.returncode, result.stdout) == (0, "clean\n"), result.stderr[-3000:]


@pytest.mark.slow
def test_the_sanitizers_catch_a_row_too_many():
    last_rows = "y + ROWS <= p.height - margin"
    result = sanitized("planar", last_rows, last_rows + " + 1")
    assert "heap-buffer-overflow" in result.stderr


def without_barriers(*reasons):
    return {f"no barrier: {why}": (f"__syncthreads();  // the {why}", "") for why in reasons}


SHARED_BUGS = {
    **without_barriers("warps' sums are written", "stage is done"),
    "halo short on the left": ("return slot < TILE_W", "return slot > 0 && slot < TILE_W"),
    "halo short on the right": ("slot < TILE_W + 2 * REACH", "slot < TILE_W + 2 * REACH - 1"),
}
SAVED_MAPS_BUGS = without_barriers(
    "centres are known",
    "moments are written",
    "moments are read",
    "maps are written",
    "maps are blurred",
)
ONE_PASS_BUGS = without_barriers(
    *(
        f"strip's {what}"
        for what in (
            "centres are known",
            "moments are written",
            "maps are made",
            "maps are blurred",
        )
    )
)
BUGS = {name: (edit, False) for name, edit in {**SHARED_BUGS, **SAVED_MAPS_BUGS}.items()}
BUGS.update({name: (edit, True) for name, edit in ONE_PASS_BUGS.items()})
PLANAR = [Variant(), Variant(one_pass=True)]
VARIANTS = [*PLANAR, *slow(*(each._replace(interleaved=True) for each in PLANAR))]


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug):
    edit, one_pass = BUGS[bug]
    with pytest.raises(KernelError, match="disagrees|error 702"):  # 702: its threads hang
        for order in ORDERS:
            with HostGpu(edit=edit).active(order) as gpu:
                gpu.kernels.prepare(Variant(one_pass=one_pass))


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_costs(variant):
    """Images within the range: a tile on the slow path would request many times the bytes."""
    least = 12 if variant.one_pass else 44
    step = count_step(Step(variant), 96, 432)
    assert least <= step["bytes"] < least + 0.1
    shared_upstream = variant.one_pass  # every thread of the scaling requests the one float
    assert step["bytes"] < step["requested_bytes"] - shared_upstream <= step["sector_bytes"] <= 70
    assert 20 < step["shared_words"] <= 60 and step["conflicts"] < 0.1
    assert step["backward_shared_words"] <= 16
    assert step["launches"] == 3 and not step["torch_work"]
    assert step["held_bytes"] == 4 or not variant.one_pass
    with_bytes = count_step(Step(variant._replace(y=torch.uint8)), 48, 144, upstream=2)["bytes"]
    assert with_bytes == pytest.approx(17.05 if variant.one_pass else 38.05, abs=0.05)
    assert 8 <= count_step(Step(variant), 48, 144, upstream=None)["bytes"] < 8.1


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_instructions(compiler, variant):
    limit = 350 if variant.one_pass else 390
    assert 200 < count_machine_code(compiler, Step(variant), 1080, 1920)["instructions"] <= limit
    if variant.one_pass:
        assert count_machine_code(compiler, Step(variant), 800, 800)["instructions"] <= 430


@pytest.mark.parametrize("interleaved", [False, *slow(True)])
def test_the_costs_of_two_terms(interleaved):
    step = count_step(
        Step(Variant(interleaved=interleaved, one_pass=True, saves_signs=True)), 48, 144
    )
    assert 20 <= step["bytes"] < 20.1 and step["launches"] == 3 and not step["torch_work"]


@pytest.mark.parametrize(
    "kernel, interleaved, limit",
    [
        ("swapped", False, 350),
        ("clamped", False, 360),
        *slow(("swapped", True, 360), ("clamped", True, 360)),
    ],
)
def test_a_settled_step_has_no_second_pass(compiler, kernel, interleaved, limit):
    step = KERNELS[kernel]
    step = step._replace(variant=step.variant._replace(interleaved=interleaved))
    assert 12 <= count_step(step, 48, 144)["bytes"] < 12.1
    assert 200 < count_machine_code(compiler, step, 1080, 1920)["instructions"] <= limit


def test_the_counters_see_bank_conflicts():
    unpadded = ("ROW_PITCH = THREADS + 3", "ROW_PITCH = THREADS")
    assert count_step(Step(Variant()), 24, 112, edit=unpadded)["conflicts"] > 0.1


@pytest.mark.parametrize(
    "interleaved, height, limit", [(False, 120, 20_197), *slow((True, 136, 45_180))]
)
def test_the_float64_paths_cost_follows_the_pixels(compiler, interleaved, height, limit):
    """The limits are a tenth of what redoing such a tile whole, a row at a time, takes."""
    variant = Variant(interleaved=interleaved, one_pass=True)
    assert count_patch(compiler, variant, height, 2, in_target=True) is None
    assert count_patch(compiler, variant, height, 2, in_target=False) is None
    worst = count_patch(compiler, variant, height, 300, in_target=False)
    assert 46 * 46 * 88 / 32 < worst.float64 <= limit  # the moments' blurs alone need that many


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_the_tiles_suit_every_card(variant):
    choices = [waves.judge(variant, 1920, 1080, sms) for sms in waves.SM_COUNTS]
    assert max(choice.by_waves for choice in choices) <= 1.05
    assert sum(choice.by_blocks for choice in choices) / len(choices) <= 1.05
    assert len({choice.height for choice in choices}) > 3

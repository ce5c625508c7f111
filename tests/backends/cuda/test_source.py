"""The CUDA source on the host: its safety, that the checks have teeth, and its counted costs."""

import os
import re
import subprocess
import sys
from unittest import mock

import pytest
import torch

import splat_ssim as S
from devtools import waves
from devtools.host import HostGpu
from devtools.kernel_costs import Step, count_machine_code, count_step
from devtools.slow_path import count_patch
from splat_ssim.backends.cuda import grid, kernels, source
from splat_ssim.backends.cuda.nvrtc import Nvrtc
from splat_ssim.backends.params import Variant
from splat_ssim.backends.request import KernelError
from tests.images import laid_out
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
    result = sanitized("planar", "index < size ? index : -1", "index <= size ? index : -1")
    assert "heap-buffer-overflow" in result.stderr


PLANAR = [Variant(), Variant(one_pass=True)]
VARIANTS = [*PLANAR, *slow(*(each._replace(interleaved=True) for each in PLANAR))]


@pytest.mark.parametrize(
    "edit",
    [
        ("is_needed = has_channel &&", "is_needed = column.index > 0 && has_channel &&"),
        ("column.x < tile.right + HALO", "column.x < tile.right + HALO - 1"),
        ("tile.grown(HALO).has_row", "tile.grown(HALO - 1).has_row"),
        ("left = from_left(left)", "left = from_right(left)"),
    ],
    ids=["short on the left", "short on the right", "short above and below", "the wrong lane"],
)
def test_the_first_use_check_catches_a_wrong_halo(edit):
    """The outermost tap weighs only 0.001, so it takes a map's single pixels to show it."""
    with pytest.raises(KernelError, match="disagrees"), HostGpu(edit=edit).active() as gpu:
        gpu.kernels.prepare(Variant(is_map=True))


def has_race(gpu, variant):
    """On one small tile with a patch far outside the range, so that every barrier is reached."""
    x, y = torch.rand(2, 1, 3 if variant.interleaved else 1, 18, 52)
    for image in (x, y):
        image[..., 2:16, 2:50] += 300
    layout = "channels-last" if variant.interleaved else "planar"
    x, y = laid_out(x, layout).requires_grad_(), laid_out(y, layout)
    mask = torch.rand(18, 52) if variant.masked else None
    kernel = "one-pass" if variant.one_pass else "saved-maps"
    with gpu.active(), mock.patch.object(kernels, "check_kernels"):
        gpu.take_had_race()
        S.photometric_loss(x, y, mask=mask, backend="fused", kernel=kernel).backward()
        return gpu.take_had_race()


@pytest.mark.parametrize("variant", [*VARIANTS, *slow(Variant(masked=True))], ids=str)
def test_no_threads_race_in_shared_memory(variant):
    assert not has_race(HostGpu("counted"), variant)


def barriers():
    """The file and the line of every barrier that orders accesses to shared memory."""
    for name, text in source.sources(Variant()).items():
        for number, line in enumerate(text.splitlines(), start=1):
            only_votes = name == "backward.cu" and "__syncthreads_or" in line
            if re.search(r"__syncthreads\w*\(", line) and not only_votes:
                yield name, number


@pytest.mark.parametrize("file, line", list(barriers()))
def test_threads_would_race_without_any_one_barrier(file, line):
    gpu = HostGpu("counted")
    with gpu.ignoring_barrier(file, line):
        assert has_race(gpu, Variant(one_pass=file == "one_pass.cu"))


def test_a_shuffle_is_not_taken_for_a_barrier():
    """Here a lane looks at its neighbour's pixel, which that overwrites after some shuffles."""
    blur = "blur_member(weights, windows.means, &Moments<float>::u);"
    look = """
        Segment neighbour = segment;
        neighbour.index ^= 1;
        [[maybe_unused]] const float4 seen = shared.pixels.at(neighbour, 0);"""
    assert has_race(HostGpu("counted", edit=(blur, look + blur)), Variant(one_pass=True))


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_costs(variant):
    """Images within the range: a tile on the slow path would request many times the bytes."""
    least = 12 if variant.one_pass else 44
    with mock.patch.object(grid, "tile_height", return_value=96):  # as tall as for a real image
        step = count_step(Step(variant), 96, 432)
    assert least <= step["bytes"] < least + 0.1
    shared_grad_output = variant.one_pass  # every thread of the scaling requests the one float
    assert (
        step["bytes"] < step["requested_bytes"] - shared_grad_output <= step["sector_bytes"] <= 70
    )
    assert 10 < step["shared_words"] <= 30 and step["conflicts"] < 0.1
    assert step["backward_shared_words"] <= 16
    assert step["launches"] == 3 and not step["torch_work"]
    assert step["held_bytes"] == 4 or not variant.one_pass
    with_bytes = count_step(Step(variant._replace(y=torch.uint8)), 48, 144, grad_output=2)["bytes"]
    assert with_bytes == pytest.approx(17.05 if variant.one_pass else 38.05, abs=0.05)
    assert 8 <= count_step(Step(variant), 48, 144, grad_output=None)["bytes"] < 8.1


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_instructions(compiler, variant):
    limit = 285 if variant.one_pass else 350
    assert 200 < count_machine_code(compiler, Step(variant), 1080, 1920)["instructions"] <= limit
    if variant.one_pass:
        assert count_machine_code(compiler, Step(variant), 800, 800)["instructions"] <= 350


@pytest.mark.parametrize("interleaved", [False, *slow(True)])
def test_the_costs_of_two_terms(interleaved):
    step = count_step(
        Step(Variant(interleaved=interleaved, one_pass=True, saves_signs=True)), 48, 144
    )
    assert 20 <= step["bytes"] < 20.1 and step["launches"] == 3 and not step["torch_work"]


@pytest.mark.slow
@pytest.mark.parametrize("interleaved", [False, True])
def test_a_clamp_needs_no_second_pass(compiler, interleaved):
    step = Step(Variant(interleaved=interleaved, one_pass=True, clamps=True))
    assert 12 <= count_step(step, 48, 144)["bytes"] < 12.1
    assert 200 < count_machine_code(compiler, step, 1080, 1920)["instructions"] <= 295


def test_the_counters_see_bank_conflicts():
    unpadded = ("T padding;", "")
    assert count_step(Step(Variant()), 24, 112, edit=unpadded)["conflicts"] > 0.1


@pytest.mark.parametrize(
    "interleaved, height, limit", [(False, 124, 20_197), *slow((True, 140, 50_000))]
)
def test_the_float64_paths_cost_follows_the_pixels(compiler, interleaved, height, limit):
    """The limits are at most a tenth of what redoing such a tile whole, a row at a time, takes."""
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

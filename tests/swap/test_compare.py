"""`--compare` counts real iterations. The clock is a made-up one, so that its figures are exact."""

import importlib
import random
import re

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from splat_ssim.profiling import meters
from splat_ssim.swap.reporting import speed_up
from splat_ssim.swap.reporting.messages import KERNEL, THEIRS, report
from splat_ssim.swap.settings import settings
from tests.swap.conftest import PLAIN, pair

RENDER, OURS, CONVOLUTIONS = 10, 1, 30  # milliseconds for an iteration's rest, and for a loss call


class Clock:
    """Runs on by what the trainer is said to do."""

    def __init__(self):
        self.renders = 0

    def perf_counter(self):
        losses = OURS * report.calls[KERNEL] + CONVOLUTIONS * report.calls[THEIRS]
        return (RENDER * self.renders + losses) / 1e3


@pytest.fixture
def clock(user_module, monkeypatch):
    settings.compare = True
    monkeypatch.setattr(speed_up, "open_writer", lambda folder: None)
    monkeypatch.setattr(meters, "time", Clock())
    return meters.time


def figures():
    table = report.finish_comparison()
    return [float(word) for word in re.search(r"ms \|\s+(\S+) \|\s+(\S+)", table).groups()]


COUNTS = {
    "one": lambda step: 1,
    "two": lambda step: 2,
    "in turn": lambda step: 1 + step % 2,
    "at random": lambda step: random.Random(step).randint(1, 4),
    "more at each tenth step": lambda step: 4 if step % 10 == 3 else 1,
}


@pytest.mark.parametrize("count", COUNTS)
def test_the_figures_are_those_of_two_separate_runs(user_module, clock, count):
    ssim, (image, target) = user_module(PLAIN).ssim, pair(12, 12)
    optimizer = torch.optim.SGD([image], lr=0.1)
    counts = [COUNTS[count](step) for step in range(130)]
    for calls in counts:
        clock.renders += 1
        sum(ssim(0.9 * image, target) for _ in range(calls)).backward()
        optimizer.step()
        optimizer.zero_grad()
    calls = sum(counts) / len(counts)
    assert figures() == pytest.approx(
        [RENDER + calls * OURS, RENDER + calls * CONVOLUTIONS], rel=0.1
    )


def test_a_checkpoints_two_runs_never_get_different_losses(user_module, clock):
    ssim, (image, target) = importlib.import_module("fused_ssim").fused_ssim, pair(12, 12)
    for _ in range(30):
        checkpoint(ssim, image, target, use_reentrant=False).backward()
        image.grad = None
    assert report.calls.keys() == {KERNEL}


def test_each_backward_pass_of_an_accumulation_is_an_iteration(user_module, clock):
    ssim, (image, target) = user_module(PLAIN).ssim, pair(12, 12)
    for _ in range(40):
        clock.renders += 1
        ssim(0.9 * image, target).backward()
    assert figures() == pytest.approx([RENDER + OURS, RENDER + CONVOLUTIONS])


def test_an_iteration_that_also_evaluates_does_not_count(user_module, clock):
    ssim, (image, target) = user_module(PLAIN).ssim, pair(12, 12)
    for step in range(30):
        clock.renders += 1000 if step in (13, 18) else 1
        torch.autograd.grad(ssim(image, target), image)
    assert figures() == pytest.approx([RENDER + OURS, RENDER + CONVOLUTIONS])

"""What is said at exit, and where a message lands."""

import sys

import pytest
import torch

from splat_ssim.swap.report import report
from tests.swap.conftest import PLAIN, pair


@pytest.fixture
def summary(monkeypatch):
    monkeypatch.delattr(sys, "last_value", raising=False)  # pytest sets it when a test fails
    return lambda is_worker=False: " ".join(report._summary(True, is_worker))


def test_a_run_that_swapped_only_the_evaluation_says_so(user_module, summary):
    losses = user_module(PLAIN)
    with torch.no_grad():
        for _ in range(3):
            losses.ssim(*pair())
    assert "We see a function or class with 'ssim' in its name" in summary()
    assert summary(is_worker=True).endswith("wanted a gradient, as one in training does.")
    assert "training was not" not in summary() + summary(is_worker=True)
    losses.ssim(*pair())
    assert "Only evaluation was swapped, and training was not" in summary()
    losses.ssim(*pair())
    assert summary() == "SSIM calls: 3 on our kernel, 2 on the trainer's own."


@pytest.mark.parametrize("weight", ["1", "b"])
def test_it_is_said_once_if_no_l1_has_joined(user_module, said, weight):
    source = f"{PLAIN}def step(a, b): return ({weight} * abs(a - b)).mean() - ssim(a, b)"
    step, images = user_module(source).step, pair(12, 12)
    for _ in range(110):
        step(*images).backward()
    assert sum("splat_ssim.l1_and_ssim(" in line for line in said()) == (weight == "b")


@pytest.mark.parametrize("uses_tqdm", [False, True])
def test_a_message_does_not_land_on_a_progress_bars_line(user_module, capsys, uses_tqdm):
    if uses_tqdm:
        with pytest.importorskip("tqdm").tqdm(total=10, desc="Training"):
            report.say("hello")
    else:
        sys.stderr.write("\rTraining: 10%")
        report.say("hello")
    assert "splat-ssim: hello" in capsys.readouterr().err.splitlines()

"""The two training loops in examples/, run as the README runs them."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parent.parent / "examples"
SMALL = ["--steps", "40", "--height", "36", "--width", "48"]


def losses_in(printed):
    return [float(text) for text in re.findall(r"loss (\d\.\d+)", printed)]


def speed_ups(folder):
    return EventAccumulator(str(folder)).Reload().Scalars("speedup/iteration")


def test_the_twins_train_alike_and_log_a_speed_up(tmp_path, monkeypatch, capsys, kernels_only):
    monkeypatch.setattr(sys, "argv", ["", *SMALL, "--logdir", str(tmp_path / "fused")])
    runpy.run_path(str(EXAMPLES / "train_fused.py"), run_name="__main__")
    printed = capsys.readouterr().out
    first, last = losses_in(printed)
    assert last < first / 2 and "| iteration, ms" in printed and speed_ups(tmp_path / "fused")

    run = [sys.executable, "-m", "splat_ssim", "run", "--compare", "--logdir", tmp_path / "swapped"]
    twin = subprocess.run(
        [*run, EXAMPLES / "train_conv.py", *SMALL], capture_output=True, text=True
    )
    assert "swapped __main__.ssim" in twin.stderr and "l1_and_ssim(render, target)" in twin.stderr
    assert losses_in(twin.stdout) == pytest.approx([first, last], abs=2e-3)
    assert twin.returncode == 0 and speed_ups(tmp_path / "swapped")

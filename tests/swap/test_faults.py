"""No error of ours reaches the trainer. Its own code runs instead, and one line says why."""

import importlib

import pytest
import torch

from splat_ssim.swap import hooks
from splat_ssim.swap.finding import adoption, imports
from splat_ssim.swap.l1_fusion import passes, prediction, rewriting, shared_pass
from splat_ssim.swap.proving import audit, router
from splat_ssim.swap.proving.probing import trial
from splat_ssim.swap.proving.watching import program, recording, watched_route, watching_router
from splat_ssim.swap.reporting import faults, speed_up
from splat_ssim.swap.reporting.messages import KERNEL, report
from splat_ssim.swap.settings import settings
from tests.images import needs_torch
from tests.swap.conftest import CONVOLUTIONS, PLAIN, assert_as_before, pair, settles_on_kernel

TRAINER = f"""{PLAIN}
from fused_ssim import fused_ssim
def step(a, b): return (a - b).abs().mean() - ssim(a, b) - fused_ssim(0.9 * a, b)
"""
PARTS = [
    (imports, "_is_wanted"),
    (adoption, "_adopt"),
    (hooks, "_code_that_calls"),
    (rewriting, "rewritten_code"),
    (watching_router, "WatchingRouter"),
    (recording.Recording, "_record"),
    (watched_route, "fuse"),
    (program.Program, "run"),
    (trial, "prove"),
    (router.Router, "known_route"),
    (audit, "passes"),
    (shared_pass, "Pixels"),
    (passes.PassesOfSite, "run"),
    (prediction.Prediction, "note"),
    (speed_up.Comparison, "note_call"),
]


def broken(*_):
    raise KeyError("planted")


@pytest.mark.parametrize("owner, name", PARTS, ids=[name for _, name in PARTS])
def test_a_fault_in_any_part_leaves_training_as_it_was(user_module, said, monkeypatch, owner, name):
    user_module("def fused_ssim(a, b): return similarity(a, b.detach()).mean()", "fused_ssim")
    monkeypatch.setattr(faults, "RAISES", False)
    monkeypatch.setattr(audit, "FIRST", 2)
    monkeypatch.setattr(speed_up, "open_writer", lambda folder: None)
    settings.compare = True
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, broken)
        step = user_module(TRAINER).step
        for _ in range(4):
            assert_as_before(step, *pair(12, 12))
    assert any("because of an error of ours (KeyError: 'planted')" in line for line in said())


def test_our_own_tests_see_a_fault(user_module, monkeypatch):
    monkeypatch.setattr(watched_route, "fuse", broken)
    with pytest.raises(KeyError, match="planted"):
        user_module(PLAIN).ssim(*pair())


@pytest.mark.parametrize("last_line", ["raise ValueError('its own')", "return a.sum()"])
def test_the_trainers_function_runs_once_whoever_raises(user_module, monkeypatch, last_line):
    monkeypatch.setattr(faults, "RAISES", False)
    monkeypatch.setattr(watched_route, "Reads", broken)
    losses = user_module(f"runs = []\ndef ssim(a, b): runs.append(1); {last_line}")
    errors = []
    for _ in range(3):
        try:
            losses.ssim(*pair())
        except ValueError as error:
            errors.append(error)
    assert len(losses.runs) == 3 and len(errors) == 3 * last_line.startswith("raise")


@needs_torch(1, 13)
def test_nothing_is_imported_or_proven_while_torch_profiles_stacks(user_module):
    ssim, images = user_module(PLAIN).ssim, pair(12, 12)
    for known_calls in (0, 1):  # The second time the function has its router, but not this form.
        with torch.profiler.profile(with_stack=True) as profile:
            assert not settles_on_kernel(ssim, *images)
        assert profile.key_averages() and report.calls[KERNEL] == known_calls
        assert settles_on_kernel(ssim, *images)
        images = pair(11, 11)


def test_a_comment_that_is_not_utf_8(user_module, tmp_path):
    """Python 3.7 imports such a file, but cannot give its source."""
    source = f"{CONVOLUTIONS}{PLAIN}def l1_loss(a, b): return abs(a - b).mean()"
    data = "# 损失函数\n".encode("gbk") + source.encode()
    try:
        compile(data, "losses.py", "exec")
    except SyntaxError:
        pytest.skip("this Python does not import such a file")
    (tmp_path / "losses.py").write_bytes(data)
    losses = importlib.import_module("losses")
    for _ in range(2):
        took_kernel = assert_as_before(
            lambda a, b: losses.l1_loss(a, b) - losses.ssim(a, b), *pair()
        )
    assert took_kernel

"""An L1 that is written out joins the pass, and all else about its function stays as it was."""

import inspect
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch

from splat_ssim.swap import hooks
from tests.swap.conftest import PLAIN, pair, settles_on_kernel
from tests.swap.test_formulas import operators_on_images

RUNNER = f"""{PLAIN}
import torch as th
def l1_map(a, b): return F.l1_loss(a, b, reduction="none")
def own_l1_map(a, b, weight=None):
    if weight is None:
        return (a - b).abs()
    return weight * (a - b).abs()
def scaled_l1(a, b, scale=1): return (scale * (a - b)).abs().mean()
seen = []
def noted(name, value): seen.append(name); return value
class Runner:
    half = 0.5
    def l1(self, a, b): return abs(a - b)
    def step(self, x, y):
        l1 = {{}}
        return torch.lerp(l1, 1 - ssim(x, y), 0.2)
"""


def step_with(user_module, l1):
    losses = user_module(RUNNER.format(l1))
    return losses, losses.Runner().step


@pytest.mark.parametrize(
    "l1",
    [
        "torch.abs(y - x).mean()",
        "(x - y).abs().mean()",
        "torch.mean(torch.abs(x - y))",
        "th.mean(abs(x[0] - y[0]))",
        "(x - y).absolute().mean()",
        "F.l1_loss(x, y, reduction='none').mean()",
        "l1_map(x, y).mean()",
        "torch.mean(own_l1_map(x, y))",
        "self.l1(x, y).mean()",
        "sum([(a - y).abs().mean() for a in [x]])",
    ],
)
def test_it_joins_the_pass(user_module, kernels_only, l1):
    _, step = step_with(user_module, l1)
    assert settles_on_kernel(step, *pair(), calls=4)
    left = operators_on_images(step, *pair())
    assert not any(word in left for word in ("conv", "abs", "l1", "sub")), left


@pytest.mark.parametrize(
    "l1",
    [
        "(x - y).abs().mean(1).sum() / 1e3",
        "(x - y[:, :1]).abs().mean()",
        "(x - 0.5).abs().mean()",
        "(x - y.double()).abs().mean().float()",
        "(y * (x - y).abs()).mean()",
        "((x - y).abs() * self.half).mean()",
        "scaled_l1(x, y, -2)",
        "own_l1_map(x, y, y).mean()",
        "(lambda m: m.mean() + m.amax())(l1_map(x, y))",
    ],
)
def test_anything_else_is_computed_as_before(user_module, said, l1):
    losses, step = step_with(user_module, l1)
    x, y = pair()
    wanted = eval(l1, vars(losses), {"x": x, "y": y, "self": losses.Runner()})
    assert settles_on_kernel(step, x, y, calls=4)
    assert step(x, y).item() == pytest.approx(
        torch.lerp(wanted, 1 - losses.similarity(x, y).mean(), 0.2).item(), abs=1e-5
    )
    assert not any("fused the" in line for line in said())


def test_arrays_are_subtracted_as_before(user_module):
    losses = user_module("def l1_loss(a, b): return abs(a - b).mean()")
    assert hooks.hook_name_in(losses.l1_loss.__code__)
    assert losses.l1_loss(np.array([1.0, 5.0]), np.array([2.0, 2.0])) == 2


def test_each_operand_is_evaluated_once_and_in_order(user_module):
    losses, step = step_with(user_module, "torch.abs(noted('x', x) - noted('y', y)).mean()")
    for _ in range(4):
        step(*pair()).backward()
    assert losses.seen == ["x", "y"] * 4


@pytest.mark.parametrize(
    "l1, functions",
    [
        ("(x - y[..., 1:]).abs().mean()", ["step", "step"]),
        ("self.l1(x, y[..., 1:]).mean()", ["step", "step", "l1"]),
    ],
)
def test_a_traceback_and_the_source_stay_right(user_module, l1, functions):
    _, step = step_with(user_module, l1)
    assert l1 in inspect.getsource(step)
    with pytest.raises(RuntimeError, match="must match") as raised:
        step(*pair())
    # The hook adds one frame, which points to the function's `def`.
    frames = traceback.extract_tb(raised.tb)[1:]
    assert [frame.name for frame in frames] == functions and frames[1].line == f"l1 = {l1}"


def test_other_functions_and_the_bytecode_cache_are_not_touched(user_module, monkeypatch):
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    losses = user_module(
        RUNNER.format("abs(x - y).mean()") + "def error(a, b): return abs(a - b).mean()"
    )
    assert hooks.hook_name_in(losses.Runner.step.__code__)
    assert not hooks.hook_name_in(losses.error.__code__)
    cached = Path(losses.__cached__).read_bytes()
    assert b"similarity" in cached and hooks.PREFIX.encode() not in cached


def test_a_source_that_has_changed_since_the_import_is_not_used(user_module):
    losses, step = step_with(user_module, "l1_map(x, y).mean()")
    path = Path(losses.__file__)
    path.write_text(path.read_text().replace("F.l1_loss(a, b, red", "F.l1_loss(a, 2 * b, red"))
    assert settles_on_kernel(step, *pair(), calls=4)

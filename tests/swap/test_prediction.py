"""Once a trainer's weights have settled, the backward pass finds the gradient finished."""

import pytest
import torch

import splat_ssim as S
from splat_ssim.backends.cpu.kernels import CpuPlan
from splat_ssim.swap.l1_fusion import prediction, shared_pass
from tests.images import gradient_of, relative_error, textbook_loss
from tests.swap.conftest import PLAIN, pair

STEPS = f"""{PLAIN}
def both(x, y, share): return (1 - share) * (x - y).abs().mean() + share * (1 - ssim(x, y))
def alone(x, y, share): return share * (1 - ssim(x, y))
"""


@pytest.fixture
def corrections(monkeypatch):
    """A list that gets an entry for each pass that backward makes over the gradient."""
    made = []
    for name in ("_combine", "_scale"):
        method = getattr(CpuPlan, name)
        monkeypatch.setattr(CpuPlan, name, lambda *a, method=method: made.append(1) or method(*a))
    return made


def assert_right(step, x, y, share, scale=1.0):
    got = gradient_of(lambda x: scale * step(x, y, share), x).cpu()

    def textbook(x):
        wanted = textbook_loss(x, y.cpu().double(), share)
        if step.__name__ == "alone":
            wanted = share * textbook_loss(x, y.cpu().double())
        return scale * wanted

    assert relative_error(got, gradient_of(textbook, x.cpu().double())) < 2e-4


@pytest.mark.parametrize("name", ["both", "alone"])
def test_a_settled_step_has_no_second_pass(user_module, corrections, name):
    step, images = getattr(user_module(STEPS), name), pair(20, 30)
    for _ in range(5):
        assert_right(step, *images, 0.2)
    corrections.clear()
    assert_right(step, *images, 0.2)
    assert_right(step, *pair(25, 30), 0.2)
    assert not corrections


@pytest.mark.parametrize("name", ["both", "alone"])
def test_a_schedule_and_a_loss_scale_stay_right(user_module, kernels_only, device, name):
    step = getattr(user_module(STEPS), name)
    images = [image.detach().to(device) for image in pair(20, 30)]
    for share, scale in [(0.2, 1)] * 5 + [(0.2, 65536), (1.0, 1), (0.0, 1), (0.7, 1e-3)]:
        assert_right(step, *images, share, scale)


def test_new_weights_are_learned_in_the_next_period(user_module, corrections, monkeypatch):
    monkeypatch.setattr(prediction, "PERIOD", 6)
    step, images = user_module(STEPS).both, pair(12, 12)
    for share in [0.2] * 5 + [0.3] * 6:
        gradient_of(step, *images, share)
    corrections.clear()
    gradient_of(step, *images, 0.3)
    assert not corrections


def test_a_run_repeats_its_bits_and_leaves_those_of_the_public_functions(user_module, monkeypatch):
    images = pair(20, 30)

    def public():
        return gradient_of(lambda x, y: sum(S.l1_and_ssim(x, y, backend="fused")), *images)

    def run(name):
        monkeypatch.setattr(shared_pass, "_thread", shared_pass._Thread())
        step = user_module(STEPS, name).both
        return torch.stack([gradient_of(step, *images, 0.2) for _ in range(6)])

    before = public()
    assert torch.equal(run("losses"), run("losses_again")) and torch.equal(public(), before)

"""LossComparison's figures, and the shapes of training loop that it takes."""

import random

import numpy as np
import pytest
import torch

from splat_ssim import photometric_loss
from splat_ssim.profiling import LossComparison, conv_loss

TARGET = torch.linspace(0, 1, 3 * 30 * 40).view(1, 3, 30, 40)
LOSSES = {
    "fused": lambda image: photometric_loss(image, TARGET),
    "conv": lambda image: conv_loss(image, TARGET),
}


def colours():
    return torch.nn.Parameter(torch.rand(1, 3, 30, 40))


def test_the_phases_and_the_speed_ups(clock):
    leaf, fast, slow = colours(), clock.loss(2), clock.loss(32)

    def render():
        clock.milliseconds += 8
        return leaf.sigmoid()

    losses = {"fast": lambda x: fast(x, TARGET), "slow": lambda x: slow(x, TARGET)}
    comparison = LossComparison()
    for step in range(3):
        comparison.measure(step, render, losses)
    wanted = {"speedup/loss": 16, "speedup/iteration": 4, "time_ms/render/slow": 8}
    assert {tag: comparison.summary()[tag] for tag in wanted} == pytest.approx(wanted)
    table = comparison.table()
    assert "4.00x" in table and "16.00-16.00" in table and "Do not trust" not in table


def test_the_peak_is_the_losss_own():
    leaf = colours()
    figures = LossComparison().measure(0, lambda: leaf.repeat(200, 1, 1, 1).mean(0, True), LOSSES)
    assert figures["usage/peak_MB/fused"] == pytest.approx(4 * leaf.numel() / 1e6, rel=0.01)
    assert figures["usage/peak_MB/conv"] > 10 * figures["usage/peak_MB/fused"]


def test_the_users_optimisers_are_copied_with_their_own_attributes():
    stepped = []

    class Counting(torch.optim.SGD):
        def step(self):
            self.steps.append(1)
            stepped.append(self.param_groups[0]["params"][0].grad.any().item())
            super().step()

    leaf = colours()
    before, optimizer = leaf.detach().clone(), Counting([leaf], 100.0)
    optimizer.steps = []
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 10)
    LossComparison().measure(0, leaf.sigmoid, LOSSES, {"colours": scheduler.optimizer})
    assert stepped == [True] * 4 and optimizer.steps == []
    assert torch.equal(leaf, before) and leaf.grad is None


def test_sparse_gradients():
    table = torch.nn.Embedding(50, 3, sparse=True)
    indices = torch.randint(50, (1, 30, 40))
    optimizer = torch.optim.SparseAdam(list(table.parameters()))
    render = lambda: table(indices).sigmoid().permute(0, 3, 1, 2)  # noqa: E731
    assert LossComparison().measure(0, render, LOSSES, [optimizer])["speedup/iteration"] > 0
    assert not optimizer.state


def test_both_losses_see_the_random_numbers_that_the_loop_will_draw():
    leaf, drawn = colours(), []

    def render():
        drawn.append((torch.rand(()).item(), random.random(), np.random.rand()))
        return leaf.sigmoid() * sum(drawn[-1]) / 3

    figures = LossComparison().measure(0, render, LOSSES)
    render()
    assert len(drawn) == 6 and len(set(drawn)) == 1
    assert figures["versus/gradient_difference"] < 1e-3


def test_losses_that_disagree_give_no_speed_up():
    losses = {**LOSSES, "conv": lambda image: conv_loss(image, TARGET, lambda_dssim=0.5)}
    comparison = LossComparison()
    with pytest.warns(RuntimeWarning, match="disagree"):
        figures = comparison.measure(0, colours().sigmoid, losses)
    assert not [tag for tag in (*figures, *comparison.summary()) if "speedup" in tag]
    assert "disagree" in comparison.table()

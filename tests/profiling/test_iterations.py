"""The speed-up from real iterations. The clock is a made-up one, so that its figures are exact."""

import random

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from splat_ssim.profiling import spread
from splat_ssim.profiling.iterations import IterationTimer
from tests.profiling.clock import Writer

REST, OURS, BASELINE = 10, 1, 30  # milliseconds for an iteration's rest, and for a call of a loss


def train(clock, steps, calls=lambda step: 1, work=lambda step: 0, baseline=None):
    said, writer = [], Writer()
    timer = IterationTimer("slow", writer, said.append)
    image, target = torch.ones(4, requires_grad=True), torch.zeros(4)
    losses = clock.loss(OURS), baseline or clock.loss(BASELINE)
    for step in range(steps):
        clock.milliseconds += REST + work(step)
        sum(timer.run(*losses, image, target)[0] for _ in range(calls(step))).backward()
    return timer, writer, said


CALLS = {
    "one": lambda step: 1,
    "in turn": lambda step: 1 + step % 2,
    "at random": lambda step: random.Random(step).randint(1, 4),
    "more at each tenth step": lambda step: 4 if step % 10 == 3 else 1,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_figures_are_those_of_two_separate_runs(clock, name):
    figures = train(clock, 330, calls=CALLS[name])[0].summary()
    calls = sum(map(CALLS[name], range(330))) / 330
    assert figures["time_ms/iteration/fused"] == pytest.approx(REST + calls * OURS, rel=0.02)
    assert figures["time_ms/iteration/baseline"] == pytest.approx(REST + calls * BASELINE, rel=0.05)
    assert figures["speedup/loss"] == pytest.approx(BASELINE / OURS)


@pytest.mark.parametrize("every", [2, 5, 16, 64, 100])
def test_work_at_regular_steps_counts(clock, every):
    """It comes to 20 ms an iteration, as an optimiser's step may."""
    timer, _, _ = train(clock, 1310, work=lambda step: 20 * every * (step % every == 0))
    wanted = (REST + 20 + BASELINE) / (REST + 20 + OURS)
    assert timer.summary()["speedup/iteration"] == pytest.approx(wanted, rel=0.05)


def test_each_period_is_logged_and_the_table_names_the_baseline(clock):
    timer, writer, _ = train(clock, 230)
    logged = [(value, step) for tag, value, step in writer if tag == "speedup/iteration"]
    assert logged == [(pytest.approx(40 / 11), step) for step in (25, 126, 227)]
    heading, _, iteration, loss = timer.table().splitlines()
    assert (
        "slow" in heading and "30.00x" in loss and "3.64x" in iteration and "3.64-3.64" in iteration
    )


def test_a_baseline_that_disagrees_trains_nothing_and_gives_no_speed_up(clock):
    timer, writer, said = train(clock, 130, baseline=clock.loss(1e6, factor=1.1))
    assert not writer and not timer.summary() and clock.milliseconds < 1e6
    assert len(said) == 1 and "disagree: ours is 1.00000, and the baseline 1.10000" in timer.table()


def test_a_short_run_a_busy_machine_and_scatter_are_named(clock, monkeypatch):
    assert "takes 19 iterations" in train(clock, 18)[0].table()
    assert "only one measurement" in train(clock, 19)[0].table()
    change = clock.milliseconds + 2000
    uneven = lambda x, y: clock.loss(30 if clock.milliseconds < change else 90)(x, y)  # noqa: E731
    assert "scatters from 30x to 90x" in train(clock, 330, baseline=uneven)[0].table()
    monkeypatch.setattr(spread.Load, "waiting_share", lambda _: 0.4)
    assert "machine was busy" in train(clock, 230)[0].table()


def test_a_checkpoints_two_runs_never_get_different_losses(clock):
    timer, image = IterationTimer("slow", Writer(), print), torch.ones(4, requires_grad=True)
    step = lambda x: timer.run(clock.loss(1), pytest.fail, x, 0 * x)[0]  # noqa: E731
    for _ in range(30):
        checkpoint(step, image, use_reentrant=False).backward()
    assert not timer.summary()

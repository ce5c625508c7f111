"""`TimedLoss`, and the baselines that it and the trainer know by name."""

import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import splat_ssim as S
from splat_ssim.profiling import TimedLoss, conv_loss, separable_loss
from tests.images import assert_same_loss, noisy_pair, textbook_loss
from tests.profiling.clock import Writer


@pytest.fixture
def fused_ssim_calls(monkeypatch):
    """Installs a package with fused-ssim's signature, which notes the shapes that it is given."""
    calls = []

    def fused_ssim(img1, img2, padding="same", train=True):
        calls.append(img1.shape)
        return 1 - textbook_loss(img1.double(), img2.double(), padding=padding).float()

    monkeypatch.setitem(sys.modules, "fused_ssim", SimpleNamespace(fused_ssim=fused_ssim))
    return calls


@pytest.mark.parametrize("baseline", [conv_loss, separable_loss])
@pytest.mark.parametrize("padding", ["same", "valid", "reflect"])
def test_the_baselines_take_inrias_and_gsplats_images(baseline, padding):
    exact = partial(textbook_loss, lambda_dssim=0.2, padding=padding)

    def as_inria(x, y):
        return baseline(x[0], y[0], padding=padding)

    def as_gsplat(x, y):
        return baseline(x.movedim(1, -1), y.movedim(1, -1), padding=padding, channel_axis=-1)

    for loss in (as_inria, as_gsplat):
        assert_same_loss(loss, exact, *noisy_pair(30, 40), gradient_rtol=1e-3)
    with pytest.raises(ValueError, match="channel_axis"):
        baseline(*torch.rand(2, 1, 32, 40, 3))


@pytest.mark.parametrize("baseline", ["conv", "separable", "fused-ssim"])
@pytest.mark.parametrize("loss", [S.photometric_loss, S.photometric_terms, S.l1_and_ssim, S.ssim])
def test_each_iteration_gives_what_the_loss_itself_would(loss, baseline, fused_ssim_calls):
    render, target = 1.2 * torch.rand(1, 14, 16, 3), (255 * torch.rand(1, 14, 16, 3)).byte()
    options = {"channel_axis": -1, "padding": "valid", "clamp": True, "backend": "fused"}
    wanted = loss(render.requires_grad_(), target, **options)
    writer = Writer()
    timed = TimedLoss(loss, writer, baseline)
    for _ in range(26):
        result = timed(render, target, **options)
        assert type(result) is type(wanted)
        torch.testing.assert_close(result, wanted, atol=1e-5, rtol=0)
        (result if isinstance(result, torch.Tensor) else result[0]).backward()
    assert {"speedup/iteration", "speedup/loss"} <= {tag for tag, _, _ in writer}
    assert f" {baseline} |" in timed.table()
    assert set(fused_ssim_calls) == ({(1, 3, 14, 16)} if baseline == "fused-ssim" else set())


def test_a_users_own_two_functions_and_a_call_with_no_gradient(clock):
    fast, slow = clock.loss(2), clock.loss(32)

    def old_loss(x, y, weight):
        return weight * slow(x, y)

    timed = TimedLoss(lambda x, y, weight: weight * fast(x, y), Writer(), baseline=old_loss)
    image = torch.ones(4, requires_grad=True)
    for _ in range(120):
        clock.milliseconds += 6
        timed(image, torch.zeros(4), 3).backward()
        timed(image.detach(), torch.zeros(4), weight=3)  # An evaluation takes 1 ms.
    assert timed.summary()["speedup/iteration"] == pytest.approx((6 + 1 + 32) / (6 + 1 + 2))
    assert "old_loss" in timed.table()


def test_what_a_named_baseline_lacks_is_refused_at_once(monkeypatch):
    monkeypatch.setitem(sys.modules, "fused_ssim", None)
    with pytest.raises(ValueError, match="fused-ssim does not import"):
        TimedLoss(S.photometric_loss, Writer(), "fused-ssim")
    with pytest.raises(ValueError, match="your old function"):
        TimedLoss(S.ms_ssim, Writer())
    render = torch.rand(3, 20, 20, requires_grad=True)
    with pytest.raises(ValueError, match="no option 'mask'"):
        TimedLoss(S.photometric_loss, Writer())(render, render.detach(), mask=torch.ones(20, 20))

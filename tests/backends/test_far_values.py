"""Values far outside the range keep their digits, on the kernels and on the torch backend."""

import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F

import splat_ssim as S
from splat_ssim.backends import value_range
from tests.images import laid_out, relative_error, textbook_loss, value_and_gradient


def scene(name):
    """A target of 50 by 130, and the render's error."""
    smooth = F.interpolate(torch.rand(1, 3, 6, 12), (50, 130), mode="bilinear")
    left = torch.arange(130) < 70
    upper = torch.arange(50)[:, None] < 27
    lamps = torch.zeros(50, 130)
    lamps[2:15, 3:17] = lamps[16:32, 56:80] = lamps[37:, 20:33] = lamps[17:31, 100:120] = 1
    return {
        "a lit window": (smooth + 300 * (left & upper), 0.02),
        "the sun": (smooth + 1e4 * (~left & upper), 0.02),
        "depth in metres": (0 * smooth + 2 + 78 * upper, 0.02),
        "bytes as floats": ((255 * smooth).round().masked_fill(upper, 255), 0.1),
        "a wall, early in training": (0 * smooth + 30, 3),
        "just too bright": (0 * smooth + 2.2 * left, 0.002),
        "twice the range": (0 * smooth + 1.99 * left, 0.002),
        "lamps across the tiles' edges": (0.1 * smooth + 300 * lamps, 0.02),
    }[name]


@pytest.mark.parametrize(
    "name, layout, options",
    [
        ("a lit window", "planar", {}),
        ("a lit window", "channels-last", {"padding": "reflect"}),
        ("the sun", "planar", {"padding": "valid", "window": S.Window(7)}),
        ("the sun", "channels-last", {"masked": True}),
        ("depth in metres", "planar", {"masked": True, "reduction": "none"}),
        ("bytes as floats", "channels-last", {"reduction": "image"}),
        ("a wall, early in training", "planar", {"padding": "valid"}),
        ("just too bright", "planar", {}),
        ("twice the range", "channels-last", {}),
        ("lamps across the tiles' edges", "planar", {}),
        ("lamps across the tiles' edges", "channels-last", {"padding": "reflect"}),
    ],
)
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_value_and_gradient(device, backend, name, layout, options):
    (y, noise), options = scene(name), dict(options)
    x = y + noise * torch.randn_like(y)
    mask = (2 * torch.rand(1, 1, 50, 130) - 0.5).clamp(0, 1) if options.pop("masked", 0) else None
    ours = partial(
        S.dssim, backend=backend, mask=mask if mask is None else mask.to(device), **options
    )
    value, gradient = value_and_gradient(ours, *(laid_out(i, layout).to(device) for i in (x, y)))
    theirs = partial(textbook_loss, mask=mask, **options)
    wanted, wanted_gradient = value_and_gradient(theirs, x.double(), y.double())
    assert relative_error(value, wanted) < 1e-3 and relative_error(gradient, wanted_gradient) < 1e-3


def test_the_bits_do_not_depend_on_the_threads(threads):
    y = torch.rand(1, 3, 300, 200) + 500 * (torch.arange(300)[:, None] % 100 < 40)
    x, results = y + 0.01 * torch.randn_like(y), []
    for count in (1, 5):
        threads(count)
        results.append(value_and_gradient(partial(S.dssim, backend="fused"), x, y))
    torch.testing.assert_close(*results, atol=0, rtol=0)


def test_images_of_0_to_255_get_one_warning_and_later_steps_no_look(device, monkeypatch):
    monkeypatch.setattr(value_range, "_looked_at", set())
    x, y = 255 * torch.rand(2, 3, 12, 20, device=device)
    with pytest.warns(RuntimeWarning, match="up to 25.*data_range is 1") as warned:
        for width in (20, 19):
            S.dssim(x[..., :width], y[..., :width], backend="fused")
    assert len(warned) == 1


@pytest.mark.parametrize("case", ["its own range", "bytes", "a lamp", "masked", "clamped"])
def test_images_that_fit_their_range_get_no_warning(monkeypatch, case):
    monkeypatch.setattr(value_range, "_looked_at", set())
    x, y = torch.rand(2, 3, 30, 40)
    is_lit = torch.arange(40) < (2 if case == "a lamp" else 20)
    bright = x + 255 * is_lit
    images, options = {
        "its own range": ((255 * x, 255 * y), {"data_range": 255}),
        "bytes": ((x, (255 * y).byte()), {}),
        "a lamp": ((bright, y), {}),
        "masked": ((bright, y), {"mask": ~is_lit.expand(30, 40)}),
        "clamped": ((bright, y), {"clamp": True}),
    }[case]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert S.dssim(*images, backend="fused", **options) > 0

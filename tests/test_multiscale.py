from functools import partial

import pytest
import pytorch_msssim
import torch
import torch.nn.functional as F

import splat_ssim as S
from splat_ssim.compat import pytorch_msssim as compat
from tests.images import assert_same_loss, laid_out, noisy_pair, textbook_maps, value_and_gradient

fused = partial(S.ms_ssim, backend="fused")


def textbook(x, y, weights, padding):
    score = 1
    for scale, weight in enumerate(weights, start=1):
        luminance, term = textbook_maps(x, y, padding)
        term = term * luminance if scale == len(weights) else term
        score = score * term.mean((2, 3)) ** weight
        x, y = F.avg_pool2d(x, 2), F.avg_pool2d(y, 2)
    return score.mean(1)


def test_five_scales_equal_pytorch_msssim(device):
    x, y = (image.to(device) for image in noisy_pair(176, 192))
    assert_same_loss(S.MSSSIM(backend="fused"), partial(pytorch_msssim.ms_ssim, data_range=1), x, y)


@pytest.mark.parametrize(
    "layout, padding", [("planar", "valid"), ("channels-last", "same"), ("sliced", "reflect")]
)
def test_odd_sizes_and_the_callers_weights(device, layout, padding):
    x, y = (laid_out(torch.cat([i, i.flip(2)]), layout).to(device) for i in noisy_pair(47, 99))
    options = {"weights": (0.2, 0.5, 0.3), "padding": padding}
    ours = partial(fused, reduction="image", **options)
    assert_same_loss(ours, partial(textbook, **options), x, y)
    assert_same_loss(lambda x, y: ours(y, x), partial(textbook, **options), x, y)


@pytest.mark.parametrize("width", [384, 391])
def test_channels_last_over_several_of_the_cpus_turns(cpu_build, kernels_only, width):
    x, y = (laid_out(image, "channels-last") for image in noisy_pair(165, width))
    weights = (0.2, 0.5, 0.3)
    ours = partial(fused, weights=weights, reduction="image")
    assert_same_loss(ours, partial(textbook, weights=weights, padding="valid"), x, y)
    padding_odd_sides = (partial(m.ms_ssim, data_range=1) for m in (compat, pytorch_msssim))
    assert_same_loss(*padding_odd_sides, x, y)


def test_byte_targets_and_second_derivatives():
    x, y = noisy_pair(24, 24)
    y = (255 * y).byte()

    def penalty(score):
        return lambda x, _: torch.autograd.grad(score(x), x, create_graph=True)[0].square().sum()

    ours = penalty(lambda x: fused(x, y, weights=(0.5, 0.5)))
    theirs = penalty(lambda x: textbook(x, y.double() / 255, (0.5, 0.5), "valid"))
    assert_same_loss(ours, theirs, x, y, gradient_rtol=2e-3)


def test_a_mask_hides_pixels_at_every_scale(device):
    x, y = (image.to(device) for image in noisy_pair(44, 50))
    mask = torch.ones(44, 50, dtype=torch.bool, device=device)
    score = partial(fused, weights=(0.3, 0.3, 0.4))
    torch.testing.assert_close(score(x, y, mask=mask), score(x, y))
    mask[7:20, 9:31] = False
    clean = value_and_gradient(partial(score, mask=mask), x, y)
    dirty = value_and_gradient(partial(score, mask=mask), x.masked_fill(~mask, torch.nan), y)
    torch.testing.assert_close(dirty, clean, atol=0, rtol=0)
    assert not clean[1][..., ~mask.cpu()].any()


def test_a_negative_term_gives_zero_and_a_nan_pixel_nan(device):
    x = torch.rand(1, 1, 22, 22, device=device)
    value, gradient = value_and_gradient(partial(fused, weights=(0.5, 0.5)), x, 1 - x)
    assert value == 0 and gradient.isfinite().all()
    x[0, 0, 3, 3] = torch.nan
    assert fused(x, x, weights=(0.5, 0.5)).isnan()


@pytest.mark.parametrize(
    "size, options, words",
    [(175, {}, "176"), (21, {"weights": [1, 1]}, "22"), (176, {"reduction": "none"}, "no map")],
)
def test_wrong_calls(size, options, words):
    with pytest.raises(ValueError, match=words):
        S.ms_ssim(*torch.rand(2, size, 200), **options)

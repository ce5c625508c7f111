"""A formula in the trainer's source gives what it gave, on the kernel wherever that can be."""

import functools
import re

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import splat_ssim as S
from splat_ssim.backends import dispatch
from splat_ssim.backends.request import MAP, MEAN
from splat_ssim.swap import blurs, reporting
from tests.images import laid_out
from tests.swap.conftest import USUAL, assert_same, is_swapped, pair

ENDING = "    if average:\n        return score.mean()\n    return score\n"
FOUR_BLURS = """
def ssim(a, b):
    {setup}
    ma, mb = blur(a), blur(b)
    cs = (2 * (blur(a * b) - ma * mb) + 9e-4) / (blur(a**2 + b**2) - ma * ma - mb * mb + 9e-4)
    return cs * ((2 * ma * mb + 1e-4) / (ma.square() + torch.pow(mb, 2) + 1e-4))
"""
LAYER = "blur = nn.Conv2d(3, 3, 11, padding=5, groups=3, bias=False{}).requires_grad_(False)"
LAYER += "; blur.weight.copy_(window_for(a))"


def edited(old, new):
    assert old in USUAL
    return USUAL.replace(old, new)


def test_the_usual_function_with_any_shape_window_and_gradients(user_module, kernels_only, device):
    losses, (x, y) = user_module(USUAL), (image.to(device) for image in pair())
    assert is_swapped(losses, x, y) and is_swapped(losses, x[0], y[0], 7)
    assert is_swapped(losses, torch.cat([x, y]), torch.cat([y, x]), average=False)
    assert is_swapped(losses, y, x) and is_swapped(losses, x, y.clone().requires_grad_())
    assert is_swapped(losses, laid_out(x, "channels-last"), y, average=False)


@pytest.mark.parametrize(
    "setup",
    [
        "w = window_for(a); blur = lambda f: F.conv2d(f, w, None, 1, (5, 5), groups=f.size(1))",
        "w = window_for(a, 7, 1.0)\n    def blur(a): return torch.conv2d(a, weight=w, groups=3)",
        "w = window_for(a); how = dict(padding='same', groups=3); blur = lambda f: F.conv2d(f, w, **how)",  # noqa: E501
        "h = bell().repeat(3, 1, 1, 1); v = h.mT"
        "; blur = lambda f: F.conv2d(F.conv2d(f, h, None, 1, (0, 5), 1, 3), v, None, 1, (5, 0), 1, 3)",  # noqa: E501
        "blur = lambda f: F.avg_pool2d(f, 3, 1, 1)",
        "blur = lambda f: F.avg_pool2d(F.pad(f, (2, 2, 2, 2), mode='reflect'), 5, stride=1)",
        "blur = nn.AvgPool2d(3, 1); a, b = (F.pad(f, (1,) * 4, 'reflect') for f in (a, b))",
        LAYER.format(""),
        LAYER.format(", padding_mode='reflect'"),
    ],
)
def test_each_kind_of_blur(user_module, kernels_only, setup):
    assert is_swapped(user_module(FOUR_BLURS.format(setup=setup)), *pair())


@pytest.mark.parametrize(
    "source",
    [
        edited(
            "    window,", "    a, b = (a * (b > 0.3))[..., 2:, 3:], b[..., 2:, 3:]\n    window,"
        ),
        edited(ENDING, "    score[..., :4] = 1\n    return score[b > 0.3].mean()\n"),
        edited(ENDING, "    return score, score.mean()\n"),
        edited("spread_b + c2))", "spread_b + c2) + 1e-8)"),
        edited("c1 = 0.01 ** 2", "'A remark.'\n    c1, unused = (0.02 * size) ** 2, a + b"),
        edited("score = (2 * product", "score = 1 - (2 * product"),
    ],
    ids=["mask and crop before", "mask after", "two results", "eps", "in between", "within more"],
)
def test_what_surrounds_the_formula_stays(user_module, kernels_only, source):
    assert is_swapped(user_module(source), *pair())


@pytest.mark.parametrize(
    "ending, arguments, reduction",
    [
        (ENDING, (), MEAN),
        (ENDING, (11, False), MAP),
        ("    loss = 1 - torch.mean(score)\n    return loss\n", (), MEAN),
        ("    if average:\n        score = score.mean()\n    return 1 - score\n", (), MEAN),
        ("    score *= b\n    return score.mean()\n", (), MAP),
        ("    if average:\n        return score.mean() + score.max()\n", (), MAP),
        ("    try:\n        return score.mean()\n    finally:\n        score[0]\n", (), MAP),
        ("    return score.mean(1)\n", (), MAP),
    ],
)
def test_only_the_mean_is_computed_if_no_more_is_used(
    user_module, monkeypatch, ending, arguments, reduction
):
    requests, compute = [], dispatch.compute
    monkeypatch.setattr(dispatch, "compute", lambda *a: requests.append(a[0]) or compute(*a))
    assert is_swapped(user_module(edited(ENDING, ending)), *pair(), *arguments)
    assert [request.reduction for request in requests] == [reduction]


@pytest.mark.parametrize(
    "source, reason",
    [
        (edited(ENDING, "    return score * product\n"), "`product` is also used outside"),
        (edited(ENDING, "    return locals()['product']\n"), "by their names"),
        (edited("    c1 =", "    a.data.mul_(1)\n    c1 ="), "does something else in the middle"),
        (edited("    spread_a =", "    a = a / 2\n    spread_a ="), "changes one of the formula's"),
        (edited("2 * shared", "2 * shared.clamp(min=0)"), "no plain SSIM formula"),
        (edited("(a * a,", "(a * a + 1,").replace("- square_a", "- square_a - 1"), "no plain SSIM"),
        (edited("c2 = 0.03 ** 2", "c2 = -1.0"), "with these constants"),
        (edited("c2 = 0.03 ** 2", "c2 = 9e-4 + b"), "not a Python number"),
        (edited("window_for(a, size)", "window_for(a).requires_grad_()"), "learned"),
        (edited("window_for(a, size)", "1.01 * window_for(a)"), "not a symmetric, separable"),
        (edited("window_for(a, size)", "window_for(a).roll(1, 3)"), "not a symmetric, separable"),
        (edited("size=11", "size=13"), "up to 11 taps"),
        (edited("size // 2", "4"), "not a symmetric, separable"),
        (
            edited("(a * b, window", "(a * b, other").replace(
                "    mean_a =", "    other = window_for(a, 11, 2)\n    mean_a ="
            ),
            "differ from one another",
        ),
        (edited("    window,", "    a, b = a.double(), b.double()\n    window,"), "float64"),
        (
            FOUR_BLURS.format(
                setup="blur = lambda f: F.avg_pool2d(F.pad(f, (1,) * 4, value=1), 3, 1)"
            ),
            "not a symmetric",
        ),
        (
            edited(
                "window_for(a, size)", "window_for(a) * torch.tensor([1, 1, 0.9]).view(3, 1, 1, 1)"
            ),
            "not a symmetric",
        ),
        (FOUR_BLURS.format(setup="blur = torch.tanh"), "blurs with `tanh`"),
        (FOUR_BLURS.format(setup="blur = nn.AvgPool2d(3)"), "not a symmetric, separable"),
        (
            FOUR_BLURS.format(setup="blur = nn.AvgPool2d(3, 1, 1, False, False)"),
            "not a symmetric, separable",
        ),
        (
            FOUR_BLURS.format(
                setup=LAYER.format("") + "; blur.register_forward_hook(lambda m, i, o: 2 * o)"
            ),
            "hooks",
        ),
    ],
)
def test_any_other_stays_and_its_reason_is_said_once(user_module, said, source, reason):
    losses = user_module(source)
    assert not is_swapped(losses, *pair()) and not is_swapped(losses, *pair())
    assert len(re.findall(f"did not swap losses.ssim: .*{reason}", said())) == 1


def test_nothing_is_remembered_of_the_window_or_the_constants(user_module):
    source = edited("window_for(a, size)", "WINDOW").replace("0.03 ** 2", "FLOOR")
    losses = user_module(source + "WINDOW, FLOOR = window_for(torch.ones(3, 1, 1)), 9e-4")
    for step in range(3):
        for module in (losses, losses.plain):
            module.FLOOR *= 3
            module.WINDOW.data[:] = 1 / 121 if step else module.WINDOW
        assert is_swapped(losses, *pair())


def test_a_window_with_known_values_costs_no_convolution(user_module):
    losses = user_module(USUAL)
    assert is_swapped(losses, *pair())
    with torch.autograd.profiler.profile() as profile:
        losses.ssim(*pair())
    assert not [event.name for event in profile.function_events if "conv" in event.name]


def test_a_write_and_a_hook_between_l1_and_ssim(user_module):
    def loss(ssim, x, y):
        pixels = 1.3 * x.permute(0, 2, 3, 1)
        l1 = (pixels - y.permute(0, 2, 3, 1)).abs().mean()
        pixels.data.clamp_(0, 1)
        planes = pixels.permute(0, 3, 1, 2)
        planes.register_hook(lambda gradient: gradient * (y > 0.5))
        return l1 - ssim(planes, y)

    losses = user_module(USUAL)
    assert assert_same(*(functools.partial(loss, m.ssim) for m in (losses, losses.plain)), *pair())


def test_a_method_with_five_layers_of_its_own(user_module):
    losses = user_module("""
        class Loss(nn.Module):
            def __init__(self):
                super().__init__()
                self.p, self.q, self.r, self.s, self.t = (nn.AvgPool2d(3, 1) for _ in range(5))
                self.__c1, self.c2 = 1e-4, 9e-4
            @torch.enable_grad()
            def forward(self, a, b):
                ma, mb = self.p(a), self.q(b)
                above = (2 * ma * mb + self.__c1) * (2 * (self.t(a * b) - ma * mb) + self.c2)
                spread = self.r(a**2) - ma**2 + self.s(b**2) - mb**2
                below = (ma**2 + mb**2 + self.__c1) * (spread + self.c2)
                return torch.clamp((1 - above / below) / 2, 0, 1)""")
    ours, theirs = losses.Loss(), losses.plain.Loss()
    assert assert_same(ours, theirs, *pair())
    ours.t = theirs.t = torch.nn.MaxPool2d(3, 1)
    assert not assert_same(ours, theirs, *pair())


def test_autocast_keeps_the_trainers_own(user_module, said):
    losses, (x, y) = user_module(USUAL), pair()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(losses.ssim(x, y), losses.plain.ssim(x, y)) and "autocast" in said()
    assert is_swapped(losses, x, y)


@pytest.mark.parametrize("reentrant", [False, True])
def test_under_activation_checkpointing(user_module, reentrant):
    losses, (x, y) = user_module(USUAL), pair()
    swapped = functools.partial(checkpoint, losses.ssim, use_reentrant=reentrant)
    assert assert_same(swapped, losses.plain.ssim, x, y.requires_grad_())


def test_the_trainers_own_error_is_raised_as_ever(user_module):
    losses = user_module(edited("+ c1", "+ missing"))
    with pytest.raises(NameError, match="missing"):
        losses.ssim(*pair())


def test_an_error_of_ours_does_not_reach_the_trainer(user_module, monkeypatch, said):
    losses = user_module(USUAL)
    monkeypatch.setattr(blurs, "read", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        losses.ssim(*pair())
    monkeypatch.setattr(reporting, "RAISES", False)
    assert not is_swapped(losses, *pair()) and "because of an error (ZeroDivisionError" in said()


@pytest.mark.parametrize(
    "source",
    [
        USUAL,
        edited("padding=size // 2", "padding=0").replace("a, size)", "a, 7, 1.2)"),
        edited("0.01 **", "5.1 **").replace("0.03 **", "7.65 **"),
        FOUR_BLURS.format(setup="blur = nn.AvgPool2d(3, 1)"),
    ],
)
def test_the_edit_that_is_advised_gives_the_trainers_own_ssim(user_module, said, source):
    losses, (x, y) = user_module(source), pair()
    losses.ssim(x, y)
    names = {"splat_ssim": S, "Window": S.Window, "render": x, "target": y}
    exec(re.search("`(l1, ssim = .*)`", said())[1], names)
    assert names["ssim"].item() == pytest.approx(losses.plain.ssim(x, y).mean().item(), abs=1e-5)

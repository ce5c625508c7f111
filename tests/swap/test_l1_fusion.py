"""A trainer's L1 joins SSIM's pass if it gets the same pixels, and is right whatever it gets."""

import gc
import importlib
import weakref

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from splat_ssim import _torch_versions as versions
from splat_ssim.backends import autograd
from splat_ssim.swap.hooks import unswapped
from splat_ssim.swap.l1_fusion.same_pixels import Pixels
from splat_ssim.swap.reporting import speed_up
from splat_ssim.swap.reporting.messages import KERNEL, THEIRS, report
from splat_ssim.swap.settings import settings
from tests.images import needs_torch, relative_error
from tests.swap.conftest import PLAIN, assert_as_before, pair, settles_on_kernel
from tests.swap.test_formulas import operators_on_images

LOSSES = f"""{PLAIN}
from fused_ssim import fused_ssim
def l1_loss(a, b): return torch.abs(a - b).mean()
def by_torch_l1(a, b): return F.l1_loss(a, b)
criterion = torch.nn.L1Loss()
last = lambda image: image.permute(0, 2, 3, 1)
class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx, image): return image.view_as(image)
    @staticmethod
    def backward(ctx, gradient): return -gradient
def hooked(image):
    image = image[None][0]
    image.register_hook(lambda gradient: 3 * gradient)
    return image
def step(leaf, y):
    x = 0.9 * leaf
"""


@pytest.fixture
def passes(monkeypatch):
    """A list that gets an entry for each pass with two terms."""
    made, apply = [], autograd._apply_two_terms
    monkeypatch.setattr(autograd, "_apply_two_terms", lambda *a: made.append(1) or apply(*a))
    return made


JOINED = {
    "Inria's lines": "0.8 * l1_loss(x, y) + 0.2 * (1 - ssim(x, y))",
    "SSIM first": "0.2 * (1 - ssim(x, y)) + 0.8 * l1_loss(x, y)",
    "gsplat's lines": "0.8 * F.l1_loss(last(x), last(y)) - fused_ssim(x, y, padding='valid')",
    "SSIM first, permuted": "fused_ssim(x, y) - F.l1_loss(last(x), last(y))",
    "a batch axis added": "l1_loss(x[0], y[0]) - ssim(x[0], y)",
    "nn.L1Loss": "criterion(x, y) - ssim(x, y)",
    "its own, by torch's": "by_torch_l1(x, y) - ssim(x, y)",
    "the target first": "l1_loss(x, y) - ssim(y, x)",
    "a leaf": "l1_loss(leaf, y) - ssim(leaf, y)",
    "two views a step": "l1_loss(x, y) + l1_loss(leaf, y) - ssim(x, y) - 2 * ssim(leaf, y)",
}


@pytest.mark.parametrize("lines", JOINED)
def test_l1_joins_the_pass(user_module, kernels_only, said, lines):
    step = user_module(f"{LOSSES}    return {JOINED[lines]}").step
    assert settles_on_kernel(step, *pair(), calls=5) and assert_as_before(step, *pair(30, 60))
    left = operators_on_images(step, *pair())
    assert not any(word in left for word in ("conv", "abs", "l1")), left
    assert sum("fused the trainer's L1 with its SSIM" in line for line in said()) == 1


def test_on_each_kernel(user_module, kernels_only, device):
    step = user_module(f"{LOSSES}    return l1_loss(x, y) - ssim(x, y)").step
    assert settles_on_kernel(step, *(image.to(device) for image in pair(20, 30)), calls=4)


def test_with_an_installed_fused_ssim(user_module, passes):
    user_module("def fused_ssim(a, b): return similarity(a, b.detach()).mean()", "fused_ssim")
    step = user_module(f"{LOSSES}    return l1_loss(x, y) - fused_ssim(x, y)").step
    assert settles_on_kernel(step, *pair(), calls=4) and passes


@pytest.mark.parametrize(
    "l1",
    [
        "l1_loss(1.1 * x, y)",
        "l1_loss(x[..., 1:], y[..., 1:])",
        "l1_loss(x, y.flip(2))",
        "l1_loss(x.detach(), y)",
        "l1_loss(x.detach().requires_grad_(), y)",
        "l1_loss(x.mT, y)",
        "F.l1_loss(x, y, reduction='sum') / 1e4",
    ],
)
def test_an_l1_of_anything_else_stays_the_trainers(user_module, passes, l1):
    step = user_module(f"{LOSSES}    return {l1} - ssim(x, y)").step
    assert settles_on_kernel(step, *pair(30, 30), calls=5) and not passes


# Each is right for some steps, and then the second call gets something other than was guessed.
SURPRISES = {
    "other pixels": "l1_loss(x, y) - ssim(x * 1.1 if late else x, y)",
    "other axes": "l1_loss(x, y) - ssim(*([x.transpose(0, 1), y.transpose(0, 1)] if late else [x, y]))",  # noqa: E501
    "transposed planes": "l1_loss(x, y) - ssim(*([x.transpose(1, 2), y.transpose(1, 2)] if late else [x, y]))",  # noqa: E501
    "another border": "l1_loss(x, y) - fused_ssim(x, y, 'valid' if late else 'same')",
    "a written render": "l1_loss(x, y) - ssim(x.mul_(0.5) if late else x, y)",
    "a written target": "l1_loss(x, y) - ssim(x, y.mul_(0.5) if late else y)",
    "a view with its own backward": "l1_loss(x, y) - ssim(Reverse.apply(x) if late else x, y)",
    "no second call": "l1_loss(x, y) - (0 if late else ssim(x, y))",
    "SSIM first": "ssim(x, y) - l1_loss(x * 1.1 if late else x, y)",
}


@pytest.mark.parametrize("lines", SURPRISES)
def test_a_wrong_guess_gives_no_wrong_value_and_is_not_repeated(user_module, passes, lines):
    losses = user_module(f"{LOSSES}    return {SURPRISES[lines]}\nlate = False")
    assert settles_on_kernel(losses.step, *pair(20, 30), calls=5) and passes
    passes.clear()
    losses.late = True
    assert_as_before(losses.step, *pair(20, 30))
    assert len(passes) == 1
    assert_as_before(losses.step, *pair(20, 30))
    is_still_a_pair = lines == "another border"
    assert len(passes) == 1 + is_still_a_pair


VIEWS = "first, second = last(x), x[None][0]; l1 = l1_loss(first, last(y)); s = ssim(second, y)"
LOOKS_AT_A_VIEW = {
    "a hook on the first": "return l1_loss(hooked(x), y) - ssim(x, y)",
    "a hook on the second": "return l1_loss(x, y) - ssim(hooked(x), y)",
    "SSIM first": "return ssim(x, y) - l1_loss(hooked(last(x)), last(y))",
    "a hook after both": f"{VIEWS}; second.register_hook(lambda g: 3 * g); return l1 - s",
    "retain_grad": f"{VIEWS}; first.retain_grad(); (l1 - s).backward(retain_graph=True); "
    "return (1e3 * first.grad * last(x)).mean()",
    "SSIM's own gradient": f"{VIEWS}; (g,) = torch.autograd.grad(s, second, retain_graph=True); "
    "return (g * x).sum() + l1 - s",
    "both gradients": f"{VIEWS}; g = torch.autograd.grad(l1 - s, [first, second]); "
    "return (g[0] * last(leaf)).sum() + 2 * (g[1] * leaf).sum()",
}


@pytest.mark.parametrize("lines", LOOKS_AT_A_VIEW)
def test_each_calls_own_view_shows_its_own_terms_gradient(user_module, passes, lines):
    step = user_module(f"{LOSSES}    {LOOKS_AT_A_VIEW[lines]}").step
    assert settles_on_kernel(step, *pair(20, 30), calls=5) and passes


@pytest.mark.parametrize("used, unused", [("l1", "s"), ("s", "l1")])
def test_a_hook_on_a_term_that_the_step_leaves_out_is_not_called(user_module, passes, used, unused):
    terms = "l1, s = l1_loss(x, y), ssim(x, y)"
    step = user_module(f"{LOSSES}    {terms}; {unused}.register_hook(fail); return {used}").step
    step.__globals__["fail"] = pytest.fail
    assert settles_on_kernel(step, *pair(20, 30), calls=4) and passes


def test_densifying_through_data_when_ssim_is_on_every_other_step(user_module, passes):
    """A graph that outlived its step would expect the parameter's old shape."""
    losses, (_, target), points = user_module(LOSSES), pair(), torch.ones(4, requires_grad=True)

    def train(with_ssim):
        image = 0.9 * target * points.mean()
        loss = losses.l1_loss(image, target)
        (loss - losses.ssim(image, target) if with_ssim else loss).backward()

    for step in range(8):
        train(with_ssim=step % 2 == 0)
        assert points.grad.shape == points.shape
        points.data, points.grad = torch.ones(5 + step), None
    assert passes


def test_an_l1_that_is_dropped_at_once_soon_shares_no_pass(user_module, passes):
    step = user_module(f"{LOSSES}    l1_loss(x, y).item(); return ssim(x, y)").step
    assert settles_on_kernel(step, *pair(20, 30), calls=8) and len(passes) == 2


@pytest.mark.parametrize("second_is_made_first", [False, True])
def test_a_backward_pass_for_each_term(user_module, second_is_made_first):
    losses, (x, y) = user_module(LOSSES), pair()

    def gradient():
        x.grad = None
        l1 = losses.l1_loss(x, y)
        score = losses.ssim(x, y) if second_is_made_first else None
        (2 * l1).backward()
        (losses.ssim(x, y) if score is None else score).backward()
        return x.grad

    with unswapped():
        wanted = gradient()
    assert all(relative_error(gradient(), wanted) < 1e-3 for _ in range(6))


def test_an_l1_that_is_only_logged_is_never_served_to_the_next_step(user_module):
    losses, (x, y) = user_module(LOSSES), pair()
    logged = []
    for _ in range(8):
        score = losses.ssim(x, y)
        assert score.item() == pytest.approx(losses.similarity(x, y).mean().item(), abs=2e-5)
        logged.append(losses.l1_loss(x, y))
        assert logged[-1].item() == pytest.approx((x - y).abs().mean().item(), abs=1e-6)
        x.data += 10 * torch.autograd.grad(score, x)[0]


@pytest.mark.parametrize(
    "runs_backward, calls_ssim", [(True, True), (True, False), (False, True)], ids=str
)
def test_no_image_outlives_its_step(user_module, passes, runs_backward, calls_ssim):
    losses, (leaf, target) = user_module(LOSSES), pair()
    for step in range(4):
        x, y = 0.9 * leaf, 1 * target
        images = weakref.ref(x), weakref.ref(y)
        loss = losses.l1_loss(x, y) - (losses.ssim(x, y) if calls_ssim or step < 3 else 0)
        if runs_backward:
            loss.backward()  # the loss stays, as it does in a trainer's variable
        else:
            del loss
        del x, y
    gc.collect()
    assert len(passes) == 2 and [image() for image in images] == [None, None]


def test_a_trainer_that_only_logs_ssim_may_keep_its_losses(user_module, passes):
    losses, (leaf, target) = user_module(LOSSES), pair()
    history, renders = [], []
    for _ in range(12):
        x = 0.9 * leaf
        renders.append(weakref.ref(x))
        history.append(losses.l1_loss(x, target))
        losses.ssim(x, target).item()
        history[-1].backward()
    del x
    assert len(passes) == 1 and sum(render() is not None for render in renders) <= 1
    history.clear()
    assert settles_on_kernel(lambda x, y: losses.l1_loss(x, y) - losses.ssim(x, y), leaf, target)
    assert len(passes) > 1


@pytest.mark.parametrize(
    "line",
    [
        "grad(torch.stack([l1, s]), x, torch.eye(2), retain_graph=True, is_grads_batched=True)",
        "grad(l1, x); grad(s, x, retain_graph=True)",
        "l1.detach_()",
        "s *= 2",
    ],
)
def test_what_autograd_allows_with_the_two_terms(user_module, passes, line):
    terms = "grad = torch.autograd.grad; l1, s = l1_loss(x, y), ssim(x, y)"
    step = user_module(f"{LOSSES}    {terms}; {line}; return s").step
    assert settles_on_kernel(step, *pair(), calls=4) and passes


def test_l1_is_not_given_the_nan_of_an_ssim_that_was_skipped(user_module, passes):
    losses, (x, y) = user_module(LOSSES), pair()
    for step in range(5):
        y[0, 0, 9, 9] = torch.inf if step == 4 else 0.5
        l1, score = losses.l1_loss(x, y), losses.ssim(x, y)
        (gradient,) = torch.autograd.grad(l1 - score if score.isfinite() else l1, x)
    assert len(passes) == 3
    torch.testing.assert_close(gradient, (x - y).sign() / x.numel())


def test_a_term_is_not_handed_to_another_stream(monkeypatch):
    x, y = pair()
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    streams = iter([7, 7, 8])
    monkeypatch.setattr(versions, "current_stream", lambda index: next(streams))
    first, same, other = (Pixels(x, y) for _ in range(3))
    assert first.are_those_of(same) and not first.are_those_of(other)


def test_under_activation_checkpointing(user_module, passes):
    step = user_module(f"{LOSSES}    return l1_loss(x, y) - fused_ssim(x, y)").step
    checkpointed = lambda x, y: checkpoint(step, x, y, use_reentrant=False)  # noqa: E731
    assert settles_on_kernel(checkpointed, *pair(), calls=5) and not passes


@pytest.mark.parametrize("lines", ["Inria's lines", "SSIM first"])
def test_the_baseline_gets_its_own_l1_back(user_module, passes, monkeypatch, lines):
    settings.compare = True
    monkeypatch.setattr(speed_up, "open_writer", lambda folder: None)
    step, (x, y) = user_module(f"{LOSSES}    return {JOINED[lines]}").step, pair(12, 12)
    joined = []
    for _ in range(25):
        passes.clear()
        torch.autograd.grad(step(x, y), x)
        joined.append(len(passes))
    assert joined[3:] == [1] * 13 + [0] * 5 + [1] * 4 and report.calls == {KERNEL: 19, THEIRS: 6}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchs_l1_can_still_be_scripted(user_module):
    x, y = pair()
    assert torch.jit.script(torch.nn.L1Loss())(x, y).item() == pytest.approx(
        (x - y).abs().mean().item()
    )


@needs_torch(2, 4)
def test_torchs_l1_can_still_be_compiled(user_module):
    x, y = pair()
    functional = importlib.import_module("torch.nn.functional")
    compiled = torch.compile(
        lambda x, y: functional.l1_loss(x, y), fullgraph=True, backend="aot_eager"
    )
    assert compiled(x, y).item() == pytest.approx((x - y).abs().mean().item())


def test_a_hook_on_a_term_that_is_used_still_changes_its_gradient(user_module, passes):
    lines = "l1, s = l1_loss(x, y), ssim(x, y); s.register_hook(lambda g: 3 * g); return l1 - s"
    assert settles_on_kernel(user_module(f"{LOSSES}    {lines}").step, *pair(20, 30), calls=4)
    assert passes

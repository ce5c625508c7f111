"""L1 and SSIM from one pass, both with a gradient; and SSIM's two halves. All against float64."""

import gc
import weakref
from functools import partial

import pytest
import torch

import splat_ssim as S
from tests.images import (
    assert_same_loss,
    gradient_of,
    laid_out,
    needs_torch,
    noisy_pair,
    relative_error,
    textbook_loss,
    textbook_maps,
    value_and_gradient,
)

fused = partial(S.l1_and_ssim, backend="fused")


def textbook(x, y, **options):
    return textbook_loss(x, y, 0.0, **options), 1 - textbook_loss(x, y, 1.0, **options)


def weighed(terms, a, b, **options):
    def loss(x, y):
        l1, score = terms(x, y, **options)
        return a * l1 + b * score

    return loss


def pair(device="cpu", layout="planar"):
    """Two images a batch, in which some pixels are equal."""
    x, y = (torch.cat([image, image.flip(3)]) for image in noisy_pair(21, 37))
    x = torch.where(y < 0.3, y, x)
    return [laid_out(image.to(device), layout) for image in (x, y)]


@pytest.mark.parametrize("weights", [(0.8, -0.2), (0.0, 1.0), (-3.0, 0.0), (1e-4, 4096.0)])
@pytest.mark.parametrize("layout", ["planar", "channels-last"])
def test_any_weights(device, weights, layout):
    atol = 1e-5 * max(map(abs, weights))
    assert_same_loss(
        weighed(fused, *weights), weighed(textbook, *weights), *pair(device, layout), atol
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize(
    "layout, masked, options",
    [
        ("planar", False, {"reduction": "image", "padding": "valid"}),
        ("planar", True, {"padding": "reflect"}),
        ("channels-last", True, {"reduction": "image", "padding": "valid"}),
        ("planar", True, {"reduction": "none", "padding": "valid"}),
    ],
)
def test_with_masks_for_each_image_and_as_maps(device, backend, layout, masked, options):
    mask = (2 * torch.rand(2, 1, 21, 37) - 0.5).clamp(0, 1) if masked else None
    there = mask if mask is None else mask.to(device)
    ours = weighed(S.l1_and_ssim, 2, -1, mask=there, backend=backend, **options)
    theirs = weighed(textbook, 2, -1, mask=mask, **options)
    assert_same_loss(ours, theirs, *pair(device, layout), atol=3e-4)


@pytest.mark.parametrize("weights", [(0.8, -0.25), (0.1, 1.0), (1.0, 0.0), (0.0, 1e4)])
def test_any_weights_on_the_float64_path(device, weights):
    x, y = pair(device)
    x[..., 3:9, 5:12] += 300
    y[..., 3:9, 5:12] += 300
    atol = 1e-5 * max(map(abs, weights))
    assert_same_loss(weighed(fused, *weights), weighed(textbook, *weights), x, y, atol, 1e-3)


@pytest.mark.parametrize("masked", [False, True])
def test_l1_keeps_the_sign_of_a_tiny_difference(device, masked):
    target = 0.2 + torch.rand(1, 3, 24, 32, device=device)
    render = 0.5 * target
    target[..., :5, :] = 0
    render[..., :5, :] = 1e-9 * torch.randn(3, 5, 32).sign()
    mask = torch.ones(24, 32, device=device) if masked else None
    gradient = gradient_of(lambda x, y: fused(x, y, mask=mask)[0], render, target)
    assert torch.equal(gradient.sign(), (render - target).sign())


def test_on_each_instruction_set(cpu_build):
    assert_same_loss(weighed(fused, 0.8, -0.2), weighed(textbook, 0.8, -0.2), *pair())


def test_channel_weights_leading_axes_and_other_dtypes(device):
    x, y = pair(device)
    options = {"channel_weights": (1, 0, 0), "reduction": "image"}
    ours = lambda x, y: weighed(fused, 1, -1, **options)(x[None], y[None])[0]  # noqa: E731
    first_channel = lambda x, y: weighed(textbook, 1, -1, reduction="image")(x[:, :1], y[:, :1])  # noqa: E731
    assert_same_loss(ours, first_channel, x, y)
    stored, wanted = (255 * y).byte(), lambda x, y: weighed(textbook, 300, -200)(x, y / 255)
    assert_same_loss(weighed(fused, 300, -200), wanted, x.half(), stored, 3e-3, 2e-3)


def test_pixels_far_outside_the_range_keep_their_sign(device):
    x, y = pair(device)
    x[..., 3:18, 5:25] += 300
    y[..., 3:18, 5:25] += 300
    assert_same_loss(weighed(fused, 0.8, -0.2), weighed(textbook, 0.8, -0.2), x, y, 1e-4, 1e-3)


def test_identical_images_give_exact_zeros(device):
    x, _ = pair(device)
    assert not gradient_of(weighed(fused, 0.8, -0.2), x, x.clone()).any()


@pytest.mark.parametrize("order", [(0,), (1,), (0, 1), (1, 0)])
@pytest.mark.parametrize("masked", [False, True])
def test_one_term_alone_and_a_backward_pass_for_each(device, order, masked):
    mask = torch.rand(2, 1, 21, 37) if masked else None
    images = [image.requires_grad_() for image in pair(device)]
    wide = [image.detach().cpu().double().requires_grad_() for image in images]
    for wants_both in (True, False):
        images[1].requires_grad_(wants_both)
        terms = fused(*images, mask=mask if mask is None else mask.to(device))
        wanted = textbook(*wide, mask=mask)
        for which in order:
            got = torch.autograd.grad(3 * terms[which], images[: 1 + wants_both], retain_graph=True)
            for ours, theirs in zip(got, torch.autograd.grad(3 * wanted[which], wide)):
                assert relative_error(ours.cpu(), theirs) < 2e-4


def test_a_retained_graph_serves_again(device):
    x, y = pair(device)
    loss = weighed(fused, 0.8, -0.2)(x.requires_grad_(), y)
    first = torch.autograd.grad(loss, x, retain_graph=True)[0].clone()
    torch.testing.assert_close(torch.autograd.grad(loss, x)[0], first)


def test_an_image_written_between_two_backward_passes_is_refused_if_they_read_it(device):
    x, y = pair(device)
    l1, score = fused(x.requires_grad_(), y, mask=torch.rand(21, 37, device=device))
    l1.backward(retain_graph=True)
    y.mul_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        score.backward()


@pytest.mark.parametrize("masked", [False, True])
def test_l1_alone_is_not_given_ssims_nan(device, masked):
    x, y = pair(device)
    y[0, 0, 9, 9] = torch.inf
    mask = torch.ones(21, 37, device=device) if masked else None
    gradient = gradient_of(lambda x, y: fused(x, y, mask=mask)[0], x, y)
    torch.testing.assert_close(gradient, (x - y).sign() / x.numel())


def test_a_backward_pass_through_one_term_frees_the_graph(device):
    """As in a warm-up on L1 alone, in a loop that keeps its losses."""
    leaf, y = pair(device)
    render = 1 * leaf.requires_grad_()
    l1, score = fused(render, y)
    l1.backward()
    reference = weakref.ref(render)
    del render
    gc.collect()
    assert reference() is None and l1.grad_fn.saved is None
    with pytest.raises(RuntimeError, match="second time"):
        score.backward()


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, y, **options: torch.stack(S.l1_and_ssim(x, y, **options)),
        partial(S.photometric_loss, reduction="image"),
        partial(S.ms_ssim, weights=(0.5, 0.5), window=S.Window(5)),
    ],
    ids=["two terms", "one", "MS-SSIM"],
)
def test_a_batch_of_gradients_at_once(device, loss):
    x, y = pair(device)

    def jacobian(backend, vectorize):
        def of_gain(gain):
            return loss(gain * x, y, backend=backend)

        gain = torch.full((3, 1, 1), 0.9, device=device)
        return torch.autograd.functional.jacobian(of_gain, gain, vectorize=vectorize)

    assert relative_error(jacobian("fused", True), jacobian("torch", False)) < 1e-4


def test_a_second_derivative(device):
    def penalty(terms):
        def loss(x, y):
            (gradient,) = torch.autograd.grad(weighed(terms, 0.8, -0.2)(x, y), x, create_graph=True)
            return gradient.square().sum()

        return loss

    assert_same_loss(penalty(fused), penalty(textbook), *pair(device), gradient_rtol=2e-3)


@needs_torch(2, 4)
@pytest.mark.parametrize("weights", [(0.8, -0.2), (1.0, None)])
def test_compiled(device, weights):
    def loss(terms, x, y):
        l1, score = terms(x, y)
        return l1 if weights[1] is None else weights[0] * l1 + weights[1] * score

    torch.compiler.reset()
    compiled = torch.compile(lambda x, y: loss(fused, x, y), fullgraph=True, backend="aot_eager")
    assert_same_loss(compiled, partial(loss, textbook), *pair(device))


def test_a_tensor_lambda_leaves_no_l1_to_torch(device):
    x, y = pair(device)
    loss = partial(
        S.photometric_loss, lambda_dssim=torch.tensor(0.3, device=device), backend="fused"
    )
    assert_same_loss(loss, partial(textbook_loss, lambda_dssim=0.3), x, y)
    with torch.autograd.profiler.profile() as profile:
        value_and_gradient(loss, x, y)
    assert not any(event.name == "aten::abs" for event in profile.function_events)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("half, exponents", [(0, (1, 0, 0)), (1, (0, 1, 1))])
@pytest.mark.parametrize("masked", [False, True])
def test_each_half_of_ssim(device, backend, half, exponents, masked):
    mask = torch.rand(2, 1, 21, 37) < 0.8 if masked else None
    there = mask if mask is None else mask.to(device)
    ours = partial(S.ssim, exponents=exponents, mask=there, backend=backend)

    def theirs(x, y):
        value = textbook_maps(x, y, mask=mask)[half]
        return value if mask is None else value.masked_fill(~mask, 1)

    assert_same_loss(partial(ours, reduction="none"), theirs, *pair(device), atol=3e-4)
    if not masked:
        assert_same_loss(ours, lambda x, y: theirs(x, y).mean(), *pair(device))

"""The maps of `reduction="none"`, in which the kernels join L1, SSIM, the mask and the clamp."""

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
    textbook_loss,
)

MAP = {"reduction": "none", "backend": "fused"}
textbook_map = partial(textbook_loss, reduction="none")


def pair(device, layout="planar"):
    """A render that leaves the range, with a patch so bright that it takes the float64 path."""
    x, y = noisy_pair(43, 58)
    x = 1.6 * x - 0.3
    x[..., 30:36, 40:47] += 300
    y[..., 30:36, 40:47] += 300
    return laid_out(x.to(device), layout), y.to(device)


@pytest.mark.parametrize("padding", ["same", "valid", "reflect"])
@pytest.mark.parametrize("layout", ["planar", "channels-last"])
def test_the_loss_and_its_terms_at_each_pixel(device, layout, padding):
    x, y = pair(device, layout)
    terms = S.photometric_terms(x.requires_grad_(), y, 0.3, padding=padding, **MAP)
    exact = partial(textbook_map, x.detach().cpu().double(), y.cpu().double(), padding=padding)
    for got, wanted in zip(terms, (exact(0.3), exact(0.0), 1 - exact(1.0))):
        torch.testing.assert_close(got.detach().cpu().double(), wanted, atol=3e-4, rtol=1e-6)
    assert [term.requires_grad for term in terms] == [True, False, False]


@pytest.mark.parametrize("padding", ["same", "valid", "reflect"])
def test_each_of_two_maps_has_its_own_weights(device, padding):
    def weighed(l1, score):
        columns = torch.linspace(-1, 2, l1.shape[-1]).to(l1)
        return columns * l1 + columns.flip(0) * score

    def ours(x, y):
        return weighed(*S.l1_and_ssim(x, y, padding=padding, **MAP))

    def theirs(x, y):
        l1, dssim = (textbook_map(x, y, share, padding) for share in (0.0, 1.0))
        return weighed(l1, 1 - dssim)

    assert_same_loss(ours, theirs, *pair(device), atol=6e-4, gradient_rtol=1e-3)


def test_a_clamped_map(device):
    ours = partial(S.photometric_loss, lambda_dssim=0.3, clamp=True, **MAP)
    theirs = lambda x, y: textbook_map(x.clamp(0, 1), y, 0.3)  # noqa: E731
    x, y = pair(device)
    assert_same_loss(ours, theirs, x, y.clamp(max=1), atol=3e-4)


def test_the_map_of_l1_alone_is_not_given_ssims_nan(device):
    x, y = pair(device)
    y[0, 0, 9, 9] = torch.inf
    gradient = gradient_of(lambda x, y: S.l1_and_ssim(x, y, **MAP)[0].sum(), x, y)
    torch.testing.assert_close(gradient, (x - y).sign())


@needs_torch(2, 4)
def test_a_compiled_map(device):
    torch.compiler.reset()
    loss = partial(S.photometric_loss, lambda_dssim=0.3, **MAP)
    compiled = torch.compile(lambda x, y: loss(x, y), fullgraph=True, backend="aot_eager")
    theirs = partial(textbook_map, lambda_dssim=0.3)
    assert_same_loss(compiled, theirs, *pair(device), atol=3e-4, gradient_rtol=1e-3)


@pytest.mark.parametrize("loss", [S.photometric_loss, S.photometric_terms, S.l1_and_ssim])
def test_torch_does_no_arithmetic_for_a_map(device, loss):
    x, y = pair(device)

    def forward_and_backward():
        maps = loss(x.requires_grad_(), y, clamp=True, **MAP)
        maps = [
            each for each in (maps if isinstance(maps, tuple) else [maps]) if each.requires_grad
        ]
        torch.autograd.grad(maps, x, [y] * len(maps))

    forward_and_backward()  # The first call checks the kernels against torch.
    with torch.autograd.profiler.profile() as profile:
        forward_and_backward()
    operators = {event.name for event in profile.function_events if event.name.startswith("aten::")}
    allocations = {"aten::empty", "aten::empty_like", "aten::empty_strided"}
    assert allocations & operators
    assert operators <= allocations | {"aten::detach", "aten::is_same_size", "aten::to"}

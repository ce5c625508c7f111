"""The sizes that people train at. They have tall tiles, and several blocks on each SM.

Without a GPU, one narrow image runs on the host, with the tiles that a large card takes at 1080p.
"""

import functools
from typing import NamedTuple

import pytest
import torch
import torch.nn.functional as F

import splat_ssim as S
from devtools.host import HostGpu
from splat_ssim.backends.cuda import grid
from tests.conftest import shared_host_gpu
from tests.images import laid_out, relative_error, textbook_loss

# The render's layout and the target's.
LAYOUTS = {
    "planar": ("planar", "planar"),
    "channels-last": ("channels-last", "channels-last"),
    "mixed": ("planar", "channels-last"),
}
SIZES = {
    "1297x840": (1, 840, 1297),
    "1920x1080": (1, 1080, 1920),
    "3840x2160": (1, 2160, 3840),
    "4x800x800": (4, 800, 800),
    "host": (1, 170, 60),
}
PLACES = [name if name == "host" else pytest.param(name, marks=pytest.mark.gpu) for name in SIZES]
# One pass takes no mask.
CALLS = [("plain", "one-pass"), ("plain", "saved-maps"), ("masked", "saved-maps")]
CALLS += [("bright", "one-pass"), ("bright", "saved-maps")]
PATCH_EVERY = 37  # rows. So some patch comes late in a tile, whatever the tiles' height is.


class Scene(NamedTuple):
    render: torch.Tensor
    target: torch.Tensor
    mask: object


@functools.lru_cache(maxsize=1)
def scene_of(size, kind):
    batch, height, width = SIZES[size]
    generator = torch.Generator().manual_seed(0)
    coarse = torch.rand(batch, 3, height // 8, width // 8, generator=generator)
    target = F.interpolate(coarse, (height, width), mode="bilinear")
    render = target + 0.05 * torch.randn(target.shape, generator=generator)
    if kind == "bright":  # These take the float64 fallback.
        for top in range(PATCH_EVERY, height, PATCH_EVERY):
            left = 7 * top % (width - 16)
            for image in (render, target):
                image[:, top % 3, top : top + 12, left : left + 16] += 100
    mask = torch.rand(1, 1, height, width, generator=generator) > 0.3
    return Scene(render, target, mask if kind == "masked" else None)


@functools.lru_cache(maxsize=1)
def in_float64(size, kind):
    """The textbook's loss and gradient, a plane at a time to save memory."""
    render, target, mask = scene_of(size, kind)
    values, gradients = [], []
    for x, y in zip(render.flatten(0, 1), target.flatten(0, 1)):
        leaf = x[None, None].double().requires_grad_()
        value = textbook_loss(leaf, y[None, None].double(), 0.2, mask=mask)
        gradients += torch.autograd.grad(value, leaf)
        values.append(value.item())
    return sum(values) / len(values), torch.cat(gradients).view(render.shape) / len(values)


@pytest.fixture(params=PLACES, scope="module")
def size(request):
    if request.param != "host" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    return request.param


@pytest.fixture
def place(size, monkeypatch):
    if size != "host":
        yield torch.device("cuda")
        return

    def tall(variant, *_):
        return next(height for height in grid.possible_heights(variant) if height >= 156)

    monkeypatch.setattr(grid, "tile_height", tall)
    with shared_host_gpu().active():
        yield torch.device("cpu")


def stepper(size, kind, layout, kernel, place):
    """A function that returns the loss and its gradient."""
    *images, mask = scene_of(size, kind)
    x, y = (laid_out(image.to(place), to) for image, to in zip(images, LAYOUTS[layout]))
    x = x.detach().requires_grad_()
    mask = None if mask is None else mask.to(place)

    def step():
        loss = S.photometric_loss(x, y, mask=mask, backend="fused", kernel=kernel)
        return loss.detach(), torch.autograd.grad(loss, x)[0]

    return step


def assert_right(size, kind, layout, kernel, place):
    value, gradient = (each.cpu() for each in stepper(size, kind, layout, kernel, place)())
    wanted, wanted_gradient = in_float64(size, kind)
    assert abs(value - wanted) <= 1e-5
    assert relative_error(gradient, wanted_gradient) <= 2e-4
    # Among millions of pixels, a few wrong ones would not show in the norm.
    worst_pixel = (gradient - wanted_gradient).abs().max() / wanted_gradient.square().mean().sqrt()
    assert worst_pixel <= 5e-3


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind, kernel", CALLS)
def test_against_float64(size, kind, kernel, layout, place):
    assert_right(size, kind, layout, kernel, place)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind, kernel", CALLS)
def test_every_call_gives_the_same_bits(size, kind, kernel, layout, place):
    """A race would show as a difference. On the host, each call shuffles the threads anew."""
    step = stepper(size, kind, layout, kernel, place)
    first_value, first_gradient = step()
    for _ in range(1 if size == "host" else 20):
        value, gradient = step()
        assert torch.equal(value, first_value) and torch.equal(gradient, first_gradient)


@pytest.mark.parametrize("size", ["host"])
def test_a_fault_late_in_a_tall_tile_shows_here_and_not_at_first_use(size, place):
    forgets = ("if (is_cancelled) shared", "if (is_cancelled && step < 16) shared")
    with HostGpu(edit=forgets).active():
        assert_right(size, "plain", "planar", "one-pass", place)
        with pytest.raises(AssertionError):
            assert_right(size, "bright", "planar", "one-pass", place)

"""Test images, and SSIM from its textbook definition in float64, with nothing of ours in it."""

import functools
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F

from splat_ssim._torch_versions import VERSION


@functools.lru_cache(maxsize=None)
def _astronaut():
    import skimage.data  # The full-size tests run without this package.

    return torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None] / 255


def photo(height, width):
    return _astronaut()[..., 40 : 40 + height, 100 : 100 + width].contiguous()


def noisy_pair(height, width, noise=0.05):
    x = photo(height, width)
    return x, (x + noise * torch.randn_like(x)).clamp(0, 1)


def laid_out(image, layout):
    if layout == "planar":
        return image.contiguous()
    pixels = image.permute(0, 2, 3, 1)
    if layout == "sliced":  # as RGB is of RGBD
        return F.pad(pixels, (0, 1)).contiguous()[..., :-1].permute(0, 3, 1, 2)
    if layout == "transposed":
        return image.mT.contiguous().mT
    return pixels.contiguous().permute(0, 3, 1, 2)


STANDARD = SimpleNamespace(size=11, sigma=1.5, uniform=False)


def _inner(window):
    return slice(window.size // 2, -(window.size // 2) or None)


def _blur_matrix(size, padding, window):
    """Row i holds the weights of window i; a last column has those that fall on the zeros."""
    offsets = torch.arange(window.size) - window.size // 2
    taps = torch.exp(-(offsets.double() ** 2) / (2 * window.sigma**2)) ** float(not window.uniform)
    matrix = torch.zeros(size, size + 1, dtype=torch.float64)
    at = torch.arange(size)[:, None] + offsets
    if padding == "reflect":
        at = size - 1 - (size - 1 - at.abs()).abs()
    at = torch.where((at < 0) | (at >= size), size, at)
    matrix.scatter_add_(1, at, (taps / taps.sum()).expand(size, -1))
    return matrix[_inner(window)] if padding == "valid" else matrix


def textbook_maps(x, y, padding="same", mask=None, window=STANDARD):
    """The luminance and contrast-structure maps of [B,C,H,W] images; the mask is [B,1,H,W]."""
    rows, columns = (_blur_matrix(size, padding, window) for size in x.shape[2:])
    weight = F.pad(torch.ones_like(x) if mask is None else mask.double(), (0, 1, 0, 1), value=1)
    x, y = F.pad(x, (0, 1, 0, 1)), F.pad(y, (0, 1, 0, 1))
    coverage = (rows @ weight @ columns.T).clamp_min(1e-100)
    mx, my, xx, yy, xy = (
        rows @ (weight * f) @ columns.T / coverage for f in (x, y, x * x, y * y, x * y)
    )
    luminance = (2 * mx * my + 1e-4) / (mx**2 + my**2 + 1e-4)
    return luminance, (2 * (xy - mx * my) + 9e-4) / (xx + yy - mx**2 - my**2 + 9e-4)


def textbook_loss(
    x, y, lambda_dssim=1.0, padding="same", mask=None, reduction="mean", window=STANDARD
):
    luminance, structure = textbook_maps(x, y, padding, mask, window)
    dssim, l1 = 1 - luminance * structure, (x - y).abs()
    weight = torch.ones_like(x) if mask is None else mask.double().expand_as(x)
    inner = (..., _inner(window), _inner(window)) if padding == "valid" else ...
    if reduction == "none":
        return (lambda_dssim * dssim + (1 - lambda_dssim) * l1[inner]) * (weight[inner] > 0)
    axes = (0, 1, 2, 3) if reduction == "mean" else (1, 2, 3)
    dssim, l1 = (
        (w * term).sum(axes) / w.sum(axes).clamp_min(1e-100)
        for w, term in ((weight[inner], dssim), (weight, l1))
    )
    return lambda_dssim * dssim + (1 - lambda_dssim) * l1


def value_and_gradient(loss, x, *others):
    """The gradient is of a fixed, uneven weighting of the value; both come as CPU float64."""
    x = x.detach().requires_grad_()
    value = loss(x, *others)
    weights = 1 + torch.arange(value.numel()).view(value.shape) % 5 / 2
    (gradient,) = torch.autograd.grad(value, x, weights.to(value))
    return value.detach().cpu().double(), gradient.cpu().double()


def relative_error(got, wanted):
    return ((got - wanted).norm() / wanted.norm().clamp_min(1e-30)).item()


def assert_same_loss(ours, theirs, x, y, atol=1e-5, gradient_rtol=2e-4):
    """Ours on x and y as they are, against theirs on float64 copies."""
    value, gradient = value_and_gradient(ours, x, y)
    wanted, wanted_gradient = value_and_gradient(theirs, x.cpu().double(), y.cpu().double())
    torch.testing.assert_close(value, wanted, atol=atol, rtol=0)
    assert relative_error(gradient, wanted_gradient) <= gradient_rtol
    return value, wanted


def gradient_of(loss, x, *others):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(loss(x, *others), x)[0]


def needs_torch(*version):
    return pytest.mark.skipif(version > VERSION, reason=f"needs torch {version}")

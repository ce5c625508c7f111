import importlib
import sys
import textwrap
import types

import pytest
import torch

from splat_ssim.swap import hook, imports, library_calls
from splat_ssim.swap.reporting import KERNEL, Report, report
from tests.images import noisy_pair, relative_error

PRELUDE = """
import torch
import torch.nn.functional as F
from torch import nn

def bell(size=11, sigma=1.5):
    taps = torch.exp(-(torch.arange(size) - size // 2) ** 2 / (2 * sigma**2))
    return taps / taps.sum()

def window_for(image, size=11, sigma=1.5):
    taps = bell(size, sigma)
    return (taps[:, None] * taps).repeat(image.size(-3), 1, 1, 1).to(image)
"""
# The shape that most trainers' SSIM has.
USUAL = """
def ssim(a, b, size=11, average=True):
    window, channels = window_for(a, size), a.size(-3)
    mean_a = F.conv2d(a, window, padding=size // 2, groups=channels)
    mean_b = F.conv2d(b, window, padding=size // 2, groups=channels)
    square_a = mean_a.pow(2)
    square_b = mean_b.pow(2)
    product = mean_a * mean_b
    spread_a = F.conv2d(a * a, window, padding=size // 2, groups=channels) - square_a
    spread_b = F.conv2d(b * b, window, padding=size // 2, groups=channels) - square_b
    shared = F.conv2d(a * b, window, padding=size // 2, groups=channels) - product
    c1 = 0.01 ** 2
    c2 = 0.03 ** 2
    score = (2 * product + c1) * (2 * shared + c2) / ((square_a + square_b + c1) * (spread_a + spread_b + c2))
    if average:
        return score.mean()
    return score
"""  # noqa: E501


@pytest.fixture
def swap(tmp_path, monkeypatch):
    """Turns the swap on for the imports of one test."""
    monkeypatch.syspath_prepend(str(tmp_path))
    monkeypatch.setattr(sys, "meta_path", [imports.ImportHook(), *sys.meta_path])
    monkeypatch.setattr(library_calls, "_verdicts", {})
    monkeypatch.setattr(imports, "_seen", set())
    for name, value in vars(Report()).items():
        monkeypatch.setattr(report, name, value)

    def forget():
        libraries = [module.split(".")[0] for module in hook.LIBRARY_FUNCTIONS]
        packages = ("losses", "fused_ssim_cuda", *libraries)
        return {n: sys.modules.pop(n) for n in list(sys.modules) if n.split(".")[0] in packages}

    before = forget()
    yield
    forget()
    sys.modules.update(before)


@pytest.fixture
def user_module(swap, tmp_path):
    """Imports a module with the swap on. Its `plain` is the same module as Python makes it."""

    def write(source, name="losses"):
        source = PRELUDE + textwrap.dedent(source)
        (tmp_path / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        module = importlib.import_module(name)
        module.plain = plain_module(source)
        return module

    return write


def plain_module(source):
    module = types.ModuleType("plain")
    exec(source, vars(module))
    return module


@pytest.fixture
def said(capsys):
    """All that the swap has written since this was last called."""
    return lambda: capsys.readouterr().err


def pair(height=24, width=30):
    x, y = noisy_pair(height, width, noise=0.2)
    return x.requires_grad_(), y


def outcome(function, x, y, *args, **kwargs):
    images = [image.detach().clone().requires_grad_(image.requires_grad) for image in (x, y)]
    result = function(*images, *args, **kwargs)
    values = result if isinstance(result, tuple) else (result,)
    weights = [1 + torch.arange(each.numel()).view(each.shape).to(each) % 3 for each in values]
    sum((weight * value).sum() for weight, value in zip(weights, values)).backward()
    return [value.detach() for value in values], [image.grad for image in images]


def assert_same(swapped, plain, *args, **kwargs):
    """Compares the values and the gradients. Returns whether the first took the kernel."""
    before = report.calls[KERNEL]
    values, gradients = outcome(swapped, *args, **kwargs)
    took_kernel = report.calls[KERNEL] > before
    wanted_values, wanted_gradients = outcome(plain, *args, **kwargs)
    assert len(values) == len(wanted_values)
    for value, wanted in zip(values, wanted_values):
        atol = 3e-4 if value.numel() > 10 else 2e-5  # These are the convolutions' own errors.
        torch.testing.assert_close(value, wanted, atol=atol, rtol=1e-5, equal_nan=True)
    for got, wanted in zip(gradients, wanted_gradients):
        assert got is wanted or relative_error(got.nan_to_num(), wanted.nan_to_num()) < 5e-4
    return took_kernel


def is_swapped(module, *args, name="ssim", **kwargs):
    return assert_same(getattr(module, name), getattr(module.plain, name), *args, **kwargs)

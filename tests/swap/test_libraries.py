"""The libraries that are swapped by name, and fused-ssim's forks."""

import importlib
import sys
from functools import partial

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from splat_ssim.swap.reporting import KERNEL, report
from tests.images import needs_torch
from tests.swap.conftest import assert_same, is_swapped, pair

# Native code is as opaque to us as this is.
FORK = """
RUNS = []
def similarity(a, b, size=11, sigma=1.5, padding="same"):
    RUNS.append(a.shape)
    blurred = [F.conv2d(f, window_for(a, size, sigma), padding=padding, groups=a.size(-3))
               for f in (a, b, a * a + b * b, a * b)]
    ma, mb, squares, product = blurred
    structure = (2 * (product - ma * mb) + 9e-4) / (squares - ma * ma - mb * mb + 9e-4)
    return structure * (2 * ma * mb + 1e-4) / (ma * ma + mb * mb + 1e-4)
"""
FUNCTIONS = """
def fused_ssim(img1, img2, mask=None, padding="same", train=True):
    score = similarity(img1, img2.detach(), padding=padding)
    return (score if mask is None else score * mask).mean()
def fused_l1_ssim(a, b, padding="valid"):
    return (a - b).abs().mean(), similarity(a, b, padding=padding).mean()
def fused_l1_ssim_loss(a, b, ssim_weight=0.2):
    return (ssim_weight * (1 - similarity(a, b)) + (1 - ssim_weight) * (a - b).abs()).mean()
"""


@pytest.fixture
def library(swap, monkeypatch):
    """Imports a library twice: with the swap, and without."""

    def both(name):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "meta_path", sys.meta_path[1:])
            plain = pytest.importorskip(name)
        for each in [each for each in sys.modules if each.split(".")[0] == name.split(".")[0]]:
            del sys.modules[each]
        return importlib.import_module(name), plain

    return both


def test_pytorch_msssim(library, kernels_only, said):
    modules, (x, y) = library("pytorch_msssim"), pair(170, 180)
    ours, theirs = (module.SSIM(data_range=1.0) for module in modules)
    assert assert_same(ours, theirs, y, x)  # splatfacto passes the render second.
    assert "l1_and_ssim(render, target, padding='valid')" in said()
    ours.win.data[:] = theirs.win.data[:] = 1 / 11
    assert assert_same(ours, theirs, x, y)
    assert assert_same(*(module.ssim for module in modules), 255 * x, 255 * y, size_average=False)
    assert assert_same(*(module.MS_SSIM(data_range=1.0) for module in modules), x, y)
    assert not assert_same(*(module.ssim for module in modules), x, y, torch.tensor(1.0))


def test_torchmetrics(library, kernels_only):
    modules = library("torchmetrics.image")
    metrics = [module.StructuralSimilarityIndexMeasure for module in modules]
    assert assert_same(*(metric(data_range=1.0) for metric in metrics), *pair())
    assert not assert_same(*(metric() for metric in metrics), *pair())


def test_kornia(library, kernels_only):
    modules = library("kornia.losses")
    assert assert_same(*(module.SSIMLoss(11) for module in modules), *pair())
    assert assert_same(*(module.ssim_loss for module in modules), *pair(), 5, padding="valid")


@pytest.mark.parametrize("package", ["fused_ssim", "fussim"])
def test_an_installed_package_keeps_its_rule_for_the_second_image(user_module, package):
    fork, (x, y) = user_module(FORK + FUNCTIONS, package), pair()
    assert is_swapped(fork, x, y.requires_grad_(), padding="valid", name="fused_ssim")


def test_a_fork_keeps_what_it_added(user_module, said):
    fork, (x, y) = user_module(FORK + FUNCTIONS, "fused_ssim"), pair()
    assert is_swapped(fork, x, y.requires_grad_(), name="fused_l1_ssim")
    assert is_swapped(fork, x, y, 0.3, name="fused_l1_ssim_loss")
    assert not is_swapped(fork, x, y, torch.rand(24, 30), name="fused_ssim")
    assert "its `mask` is a Tensor" in said()


@pytest.mark.parametrize(
    "result",
    [
        "similarity(a, b, sigma=1.51).mean()",
        "similarity(a, b, padding='valid').mean()",
        "similarity(a.clamp(0, 1), b).mean()",
        "similarity(a, b).clamp(min=0).mean()",
        "similarity(a, b).mean().clamp(min=0)",
        "similarity(a.detach() + 0.5 * (a - a.detach()), b).mean()",
    ],
)
def test_a_fork_that_computes_something_else_stays(user_module, result):
    fork = user_module(f"{FORK}def fused_ssim(a, b): return {result}", "fused_ssim")
    assert not is_swapped(fork, *pair(), name="fused_ssim")


def test_larger_images_are_probed_again_and_smaller_crops_are_not(user_module):
    source = """
def fused_ssim(a, b):
    factor = 1 + (a.shape[-1] > 90)
    return similarity(F.avg_pool2d(a, factor), F.avg_pool2d(b, factor)).mean()"""
    fork = user_module(FORK + source, "fused_ssim")
    fork.fused_ssim(*pair(40, 40))
    fork.RUNS.clear()
    for side in range(30, 35):
        fork.fused_ssim(*pair(side, 65 - side))
    assert report.calls[KERNEL] == 6 and not fork.RUNS
    assert not is_swapped(fork, *pair(40, 100), name="fused_ssim")


def test_a_package_that_cannot_run_here_raises_its_own_error(user_module):
    fork = user_module("def fused_ssim(a, b): raise RuntimeError('CUDA only')", "fused_ssim")
    with pytest.raises(RuntimeError, match="CUDA only"):
        fork.fused_ssim(*pair())


def test_a_first_call_under_activation_checkpointing(user_module):
    fork = user_module(FORK + FUNCTIONS, "fused_ssim")
    swapped = partial(checkpoint, fork.fused_ssim, use_reentrant=False)
    assert assert_same(swapped, fork.plain.fused_ssim, *pair())


@needs_torch(2, 1)
def test_a_library_still_compiles_into_one_graph(library):
    ours, theirs = (module.SSIM(data_range=1.0) for module in library("pytorch_msssim"))
    assert not assert_same(torch.compile(ours, fullgraph=True, backend="eager"), theirs, *pair())

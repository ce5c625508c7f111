"""The loss stays right in a torch that has dropped one of the private names that we use."""

import contextlib
import importlib
import sys
from unittest import mock

import pytest
import torch
from torch.autograd import forward_ad

from splat_ssim.backends import operators
from splat_ssim.profiling import meters
from tests.images import assert_same_loss, needs_torch, noisy_pair, textbook_loss


@pytest.fixture
def imported_without(monkeypatch):
    """Imports the package anew while torch lacks these names. torch's own code gets them back."""

    def import_anew(owner, *names):
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.dict(sys.modules))
            for name in [name for name in sys.modules if name.startswith("splat_ssim")]:
                del sys.modules[name]
            patch = stack.enter_context(monkeypatch.context())
            if not operators.MISSING:  # the operators that are registered stay the first import's
                patch.delattr(torch.library, "custom_op")
            for name in names:
                patch.delattr(owner, name, raising=False)
            return importlib.import_module("splat_ssim")

    return import_anew


@pytest.mark.parametrize(
    "name", ["_is_tracing", "_is_any_autocast_enabled", "_cuda_getCurrentRawStream"]
)
def test_a_public_way_takes_over(imported_without, name):
    fresh = imported_without(torch._C, name)
    assert not fresh._torch_versions.is_autocasting()
    assert_same_loss(
        lambda x, y: fresh.dssim(x, y, backend="fused"), textbook_loss, *noisy_pair(20, 30)
    )


@pytest.mark.parametrize(
    "owner, names",
    [
        pytest.param(torch._C, ["_are_functorch_transforms_active"], marks=needs_torch(2, 0)),
        (torch._C, ["_len_torch_dispatch_stack", "_get_torch_dispatch_mode"]),
        (forward_ad, ["_current_level"]),
    ],
)
def test_the_torch_backend_takes_over_and_says_so(imported_without, owner, names):
    fresh = imported_without(owner, *names)
    with pytest.warns(RuntimeWarning, match="slower torch backend.*cannot tell"):
        assert_same_loss(fresh.dssim, textbook_loss, *noisy_pair(20, 30))


def test_the_meters_do_without_theirs(monkeypatch):
    monkeypatch.delattr(torch.cuda, "_sleep")
    monkeypatch.delattr(torch.autograd, "_profiler_enabled")
    meters._hold_the_card()  # This would raise an AttributeError.
    assert meters.peak_megabytes(lambda: torch.empty(250_000)) == pytest.approx(1, rel=0.01)

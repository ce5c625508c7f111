"""The registered operators, and torch.compile."""

from functools import partial

import pytest
import torch

import splat_ssim as S
from splat_ssim.backends.check import REQUEST
from splat_ssim.backends.operators import arguments_of
from splat_ssim.backends.request import MAP, MEAN, PER_IMAGE, REFLECT, SAME, VALID
from tests.images import assert_same_loss, laid_out, needs_torch, noisy_pair, textbook_loss

pytestmark = needs_torch(2, 4)


@pytest.mark.parametrize(
    "layout, modes, masked, save",
    [
        ("planar", (SAME, MEAN), False, True),
        ("channels-last", (VALID, MAP), False, True),
        ("sliced", (REFLECT, PER_IMAGE), True, False),
    ],
)
def test_opcheck(device, request, layout, modes, masked, save):
    x, y = (laid_out(image, layout).to(device) for image in noisy_pair(14, 19))
    mask = torch.rand(1, 1, 14, 19, device=device) if masked else None
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    if not save or request.node.callspec.params["device"] == "cpu":
        checks.append(
            "test_aot_dispatch_dynamic"
        )  # it compares outputs, CUDA's unwritten padding too
    arguments = (mask, modes, arguments_of(REQUEST)[1])
    value, *_ = torch.ops.splat_ssim.loss(x, y, *arguments, False)
    backward = (x, y, *arguments, None, torch.ones_like(value))
    results = torch.library.opcheck(torch.ops.splat_ssim.loss_backward, backward)
    forward = (x.requires_grad_(), y.requires_grad_(), *arguments, save)
    results.update(torch.library.opcheck(torch.ops.splat_ssim.loss, forward, test_utils=checks))
    assert set(results.values()) == {"SUCCESS"}


def test_compiles_into_one_graph_for_any_size(device):
    torch.compiler.reset()
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph.code)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    def loss(x, y):
        last = x.permute(0, 2, 3, 1), y.permute(0, 2, 3, 1)
        return 2 * S.photometric_loss(*last, channel_axis=-1, mask=y[:, 0] > 0.3, padding="valid")

    def wanted(x, y):
        return 2 * textbook_loss(x, y, 0.2, "valid", y[:, :1] > 0.3)

    compiled = torch.compile(loss, fullgraph=True, backend=backend)
    for size in (20, 23, 29):
        x, y = (image.to(device) for image in noisy_pair(size, size + 7))
        assert_same_loss(compiled, wanted, x, y)
    assert len(graphs) <= 2 and all("splat_ssim.loss" in code for code in graphs)


@pytest.mark.slow
def test_inductor():
    torch.compiler.reset()
    compiled = torch.compile(S.PhotometricLoss(backend="fused"), fullgraph=True)
    x, y = (laid_out(image, "channels-last") for image in noisy_pair(20, 30))
    assert_same_loss(compiled, partial(textbook_loss, lambda_dssim=0.2), x, y)


def test_ms_ssim_compiles():
    torch.compiler.reset()
    score = partial(S.ms_ssim, weights=(0.5, 0.5))
    compiled = torch.compile(partial(score, backend="fused"), fullgraph=True, backend="aot_eager")
    assert_same_loss(compiled, score, *noisy_pair(23, 30))


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_masked_loss_with_a_valid_border_compiles(backend, reduction):
    torch.compiler.reset()
    options = {"mask": torch.rand(23, 30) < 0.8, "padding": "valid", "reduction": reduction}
    loss = partial(S.photometric_loss, **options)
    compiled = torch.compile(partial(loss, backend=backend), fullgraph=True, backend="aot_eager")
    assert_same_loss(compiled, loss, *noisy_pair(23, 30), atol=3e-4)

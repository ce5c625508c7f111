"""What only a real card can show. `pytest -m gpu` runs these, and the kernels' tests on it."""

import pytest
import torch

import splat_ssim as S
from tests.conftest import use_kernels
from tests.images import gradient_of, needs_torch, noisy_pair, relative_error, textbook_loss

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]


@pytest.fixture(params=["one-pass", "saved-maps"], autouse=True)
def kernel(request, monkeypatch):
    use_kernels(monkeypatch, request.param)


def step(x, y):
    return gradient_of(lambda x, y: S.dssim(x, y, backend="fused"), x, y)


def assert_right(gradient, x, y):
    wanted = gradient_of(textbook_loss, x.cpu().double(), y.cpu().double())
    assert relative_error(gradient.cpu(), wanted) < 2e-4


def test_on_a_side_stream_it_waits_for_that_streams_work():
    x, y = (image.cuda() for image in noisy_pair(200, 300))
    late, stream = torch.zeros_like(x), torch.cuda.Stream()
    step(x, y), torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.cuda._sleep(100_000_000)
        gradient = step(late.copy_(x), y)
    stream.synchronize()
    assert_right(gradient, x, y)


def test_a_captured_graph_replays_on_new_data():
    x, y = (image.cuda() for image in noisy_pair(200, 300))
    step(x, y), torch.cuda.synchronize()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        gradient = step(x, y)
    x.uniform_()
    graph.replay()
    assert_right(gradient, x, y)


@needs_torch(2, 4)
@pytest.mark.parametrize("mode", ["reduce-overhead", "max-autotune"])
def test_compiled_into_cuda_graphs(mode):
    torch.compiler.reset()
    loss = torch.compile(lambda x, y: S.dssim(x * 1, y, backend="fused"), mode=mode)
    for _ in range(4):  # torch warms up, records, and then replays
        x, y = (image.cuda() for image in noisy_pair(200, 300))
        torch.compiler.cudagraph_mark_step_begin()
        assert_right(gradient_of(loss, x, y), x, y)

"""What a first user with a card would meet, shown on the stand-in driver."""

import gc
import subprocess
import sys
import weakref
from functools import partial

import pytest
import torch

import splat_ssim as S
from devtools.host import HostGpu
from splat_ssim.backends import check, operators, reference
from splat_ssim.backends.request import MAP, MEAN, SAME, VALID
from tests.conftest import use_kernels
from tests.images import gradient_of, needs_torch, noisy_pair, relative_error, textbook_loss

START = """
import threading, torch, splat_ssim
from devtools.host import HostGpu
loss, gpu = splat_ssim.photometric_loss, HostGpu()
x, y = torch.rand(2, 1, 3, 20, 30)
"""


def output_of(program):
    command = [sys.executable, "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.parametrize("kernel", ["one-pass", "saved-maps"])
def test_a_plan_holds_no_tensor(kernel, monkeypatch):
    """Under mode="reduce-overhead", torch rejects one that stays in a CUDA graph's memory pool."""
    made = []

    def noting(allocate):
        def allocate_and_note(*args, **kwargs):
            tensor = allocate(*args, **kwargs)
            made.append(weakref.ref(tensor))
            return tensor

        return allocate_and_note

    x, y = noisy_pair(20, 30)
    with HostGpu().active():
        for owner, name in ((torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")):
            monkeypatch.setattr(owner, name, noting(getattr(owner, name)))
        operators._loss(x, y, None, *operators.arguments_of(check.REQUEST.but(kernel=kernel)), True)
        gc.collect()
        assert made and all(reference() is None for reference in made)


@pytest.mark.parametrize("reduction", [MEAN, MAP])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("padding", [SAME, VALID])
def test_the_checks_gradient_equals_autograds(reduction, masked, padding):
    x, y = (image.double() for image in noisy_pair(20, 30))
    mask = (2 * torch.rand(1, 1, 20, 30) - 0.5).clamp(0, 1) if masked else None
    request = check.REQUEST.but(reduction=reduction, padding=padding)
    value = reference.loss_terms(request, x.requires_grad_(), y, mask).value
    grad_output = torch.rand_like(value)
    (wanted,) = torch.autograd.grad(value, x, grad_output)
    assert (
        relative_error(check.gradient_by_formula(request, x, y, mask, grad_output), wanted) < 1e-9
    )


def test_a_first_use_runs_no_backward_pass(monkeypatch):
    """With compiled autograd, that would wait for the lock of the compiler that waits for it."""
    for name in ("grad", "backward"):
        monkeypatch.setattr(torch.autograd, name, lambda *_, **__: pytest.fail("it would hang"))
    with HostGpu().active(), torch.inference_mode():
        assert 0 < S.ssim(*noisy_pair(20, 30), backend="fused") < 1


def test_a_first_use_in_a_thread_that_outlives_the_main_one():
    program = """
def train():
    threading.main_thread().join()
    with gpu.active():
        print(0 < loss(x, y, backend="fused").item() < 1)
threading.Thread(target=train).start()"""
    assert output_of(START + program) == "True\n"


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_grad_output_with_no_memory(device, reduction):
    """The backward pass of `sgn` gives such a tensor of zeros."""
    x, y = (image.to(device) for image in noisy_pair(20, 30))
    score = partial(S.ssim, reduction=reduction, backend="fused")
    zeros = torch._efficientzerotensor(score(x, y).shape, device=device)
    (gradient,) = torch.autograd.grad(score(x.requires_grad_(), y), x, zeros)
    assert not gradient.any()


@needs_torch(2, 4)
@pytest.mark.slow
def test_a_compiled_graph_says_which_kernels_it_was_made_for(monkeypatch):
    """Inductor's cache goes by the graph, and the two kernels save tensors of different shapes."""
    graphs, (x, y) = set(), noisy_pair(20, 30)

    def backend(graph, inputs):
        graphs.add(graph.code)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    for kernel in ("one-pass", "saved-maps"):
        use_kernels(monkeypatch, kernel)
        torch.compiler.reset()
        with HostGpu().active():
            loss = torch.compile(lambda x: S.dssim(x, y, backend="fused"), backend=backend)
            wanted = gradient_of(textbook_loss, x.double(), y.double())
            assert relative_error(gradient_of(loss, x), wanted) < 2e-4
    assert len(graphs) == 2


@pytest.mark.toolchain
@pytest.mark.slow
def test_the_gpu_tests_are_collected_without_the_train_extra():
    program = """
import sys, pytest
sys.modules.update(dict.fromkeys("gsplat cv2 plyfile imagecodecs tensorboard kornia".split()))
sys.exit(pytest.main("-m gpu -q --co -p no:cacheprovider".split()))"""
    assert "test_compiled_into_cuda_graphs" in output_of(program)

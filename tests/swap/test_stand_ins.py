"""A stand-in for fused-ssim serves only an import that would otherwise end the script."""

import pickle
import runpy
import textwrap

import pytest
import torch

from splat_ssim.swap.reporting import KERNEL, report
from tests.images import assert_same_loss, needs_torch, noisy_pair, textbook_loss
from tests.swap.conftest import pair


@pytest.fixture
def script(swap, tmp_path):
    """Runs a script, and returns its globals."""

    def run(source):
        (tmp_path / "train.py").write_text(textwrap.dedent(source))
        return runpy.run_path(str(tmp_path / "train.py"), run_name="__main__")

    return run


@pytest.fixture
def imported(script):
    return lambda name: script(f"import {name}")[name]


def score(x, y, **options):
    return 1 - textbook_loss(x, y, **options)


@pytest.mark.parametrize("name", ["fused_ssim", "fussim"])
def test_a_package_that_is_not_installed_is_ours(imported, kernels_only, name, said):
    fused_ssim = imported(name).fused_ssim
    assert_same_loss(
        lambda x, y: fused_ssim(x, img2=y, padding="valid"),
        lambda x, y: score(x, y, padding="valid"),
        *noisy_pair(20, 30),
    )
    assert report.calls == {KERNEL: 1} and "target, padding='valid')" in said()
    assert pickle.loads(pickle.dumps(fused_ssim)) is fused_ssim


def test_what_the_forks_add(imported, kernels_only):
    module, images = imported("fused_ssim"), noisy_pair(20, 30)
    assert_same_loss(module.fused_l1_ssim_loss, lambda x, y: textbook_loss(x, y, 0.2), *images)
    both = lambda x, y: sum(module.fused_l1_ssim(x, y))  # noqa: E731
    assert_same_loss(
        both, lambda x, y: (x - y).abs().mean() + score(x, y, padding="valid"), *images
    )
    ours = imported("fussim").SSIM(data_range=1.0)
    assert_same_loss(ours, lambda x, y: score(x, y, padding="valid"), *images)


@pytest.mark.parametrize("source", ["import its_kernel", "raise OSError('undefined symbol')"])
def test_a_broken_package_is_ours_too(imported, tmp_path, source, said):
    (tmp_path / "fused_ssim.py").write_text(source)
    assert_same_loss(imported("fused_ssim").fused_ssim, score, *noisy_pair(20, 30))
    assert "is installed but does not import" in said()


GUARDS = {
    "except ImportError": "try:\n    {}\nexcept ImportError:\n    pass",
    "a bare except": "try:\n    {}\nexcept:\n    pass",
    "by a name": "errors = ImportError\ntry:\n    {}\nexcept (KeyError, errors):\n    pass",
    "suppress": "import contextlib\nwith contextlib.suppress(ImportError):\n    {}",
    "around a call": "def load():\n    {}\ntry:\n    load()\nexcept Exception:\n    pass",
    "no source": "exec('try:\\n {}\\nexcept: pass')",
}


@pytest.mark.parametrize("guard", GUARDS)
@pytest.mark.parametrize("statement", ["from fused_ssim import fused_ssim", "import losses"])
@pytest.mark.parametrize("is_broken", [False, True], ids=["missing", "broken"])
def test_an_import_whose_error_is_caught_fails(script, tmp_path, guard, statement, is_broken):
    (tmp_path / "losses.py").write_text("import fused_ssim")
    if is_broken:
        (tmp_path / "fused_ssim.py").write_text("import fused_ssim_cuda")
    ending = "\nimport sys\nfound = {'fused_ssim', 'fused_ssim_cuda'} & set(sys.modules)"
    assert not script(GUARDS[guard].format(statement) + ending)["found"]


@pytest.mark.parametrize(
    "source",
    [
        "try:\n    import fused_ssim\nexcept KeyError:\n    pass",
        "try:\n    import fused_ssim\nfinally:\n    pass",
        "try:\n    import its_own_kernel\nexcept ImportError:\n    import fused_ssim",
    ],
)
def test_a_try_that_does_not_catch_it_changes_nothing(script, source):
    assert script(source)["fused_ssim"].allowed_padding == ["same", "valid"]


def test_find_spec_tells_the_truth(script):
    assert script("import importlib.util as u; spec = u.find_spec('fused_ssim')")["spec"] is None


def test_the_stand_in_for_the_native_module(imported, device):
    native = imported("fused_ssim_cuda")

    class Map(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, y):
            value, *saved = native.fusedssim(1e-4, 9e-4, x, y, True)
            ctx.save_for_backward(x, y, *saved)
            return value

        @staticmethod
        def backward(ctx, grad_output):
            x, y, *saved = ctx.saved_tensors
            return native.fusedssim_backward(1e-4, 9e-4, x, y, grad_output, *saved), None

    x, y = (image.to(device) for image in noisy_pair(20, 30))
    assert_same_loss(lambda x, y: Map.apply(x, y).mean(), score, x, y)
    assert report.calls[KERNEL] == 1


@pytest.mark.parametrize(
    "module, call",
    [
        ("fused_ssim", lambda m, x, y: m.fused_ssim(x, y)),
        ("fused_ssim", lambda m, x, y: m.FusedSSIMMap.apply(1e-4, 9e-4, x, y).mean()),
        ("fused_ssim", lambda m, x, y: m.fused_ssim3d(x[None], y[None])),
        ("fussim", lambda m, x, y: m.SSIM(data_range=1.0)(x, y)),
    ],
)
def test_like_the_real_one_it_gives_the_target_no_gradient(imported, said, module, call):
    x, y = pair()
    call(imported(module), x, y.requires_grad_()).backward()
    assert x.grad.any() and y.grad is None and "second image wants a gradient" in said()


@needs_torch(2, 4)
def test_a_stand_in_compiles_into_one_graph_and_says_that_it_is_ours(imported, said):
    fused_ssim = imported("fused_ssim").fused_ssim
    compiled = torch.compile(lambda a, b: fused_ssim(a, b), fullgraph=True, backend="aot_eager")
    assert_same_loss(compiled, score, *noisy_pair(20, 30))
    assert "fused_ssim.fused_ssim is our stand-in." in said()

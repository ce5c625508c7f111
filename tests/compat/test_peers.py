"""Our settings and compat modules against the libraries that they reproduce."""

import inspect
from functools import partial

import numpy as np
import pytest
import pytorch_msssim
import scipy.ndimage
import torch
import torch.nn.functional as F
from skimage.metrics import structural_similarity

import splat_ssim as S
from splat_ssim.compat import fused_ssim, inria
from splat_ssim.compat import kornia as our_kornia
from splat_ssim.compat import pytorch_msssim as our_msssim
from tests.images import assert_same_loss, laid_out, noisy_pair, textbook_loss


@pytest.fixture
def kornia():
    """Old environments have neither this peer nor the next."""
    return pytest.importorskip("kornia.metrics")


@pytest.fixture
def torchmetrics():
    return pytest.importorskip("torchmetrics.functional.image").structural_similarity_index_measure


@pytest.fixture(params=[(64, 96), (45, 77)], ids=["even", "odd"])
def pair(request):
    return noisy_pair(*request.param)


@pytest.mark.parametrize(
    "theirs, ours",
    [
        ({}, {"window": S.Window(7, uniform=True, sample_covariance=True), "backend": "fused"}),
        ({"gaussian_weights": True, "use_sample_covariance": False}, {"backend": "fused"}),
        (
            {"gaussian_weights": True, "K1": 0.02, "K2": 0.05},
            {"window": S.Window(sample_covariance=True, k1=0.02, k2=0.05), "backend": "fused"},
        ),
    ],
)
def test_scikit_image(pair, theirs, ours):
    arrays = [image[0].double().numpy() for image in pair]
    wanted = structural_similarity(*arrays, channel_axis=0, data_range=1, **theirs)
    assert S.ssim(*pair, padding="valid", **ours).item() == pytest.approx(wanted, abs=1e-5)


def test_torchmetrics_and_kornia_by_settings(pair, kornia, torchmetrics):
    ours = partial(S.ssim, padding="reflect", backend="fused")
    assert_same_loss(ours, partial(torchmetrics, data_range=1.0), *pair)
    assert_same_loss(ours, lambda x, y: kornia.ssim(x, y, 11).mean(), *pair)


def test_the_box_of_depth_estimation(pair, torchmetrics):
    pytest.importorskip("torchmetrics", minversion="1.9")  # Python 3.7's has another border
    ours = partial(S.ssim, window=S.Window(3, uniform=True), padding="reflect", backend="fused")
    theirs = partial(torchmetrics, gaussian_kernel=False, kernel_size=3, data_range=1.0)
    assert_same_loss(ours, theirs, *pair)


@pytest.mark.parametrize("arguments", [(11,), (11, 2.0, 1e-6, "valid"), (11, 1.0, 1e-5)])
def test_kornia(device, kernels_only, kornia, arguments):
    x, y = (image.to(device) for image in noisy_pair(25, 37))
    assert_same_loss(our_kornia.SSIM(*arguments), kornia.SSIM(*arguments), x, y, atol=2e-4)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_kornias_loss(kernels_only, reduction):
    losses = pytest.importorskip("kornia.losses")
    ours, theirs = (m.SSIMLoss(7, reduction=reduction) for m in (our_kornia, losses))
    scale = 3 * 25 * 37 if reduction == "sum" else 1
    x, y = noisy_pair(25, 37)
    assert_same_loss(lambda *a: ours(*a) / scale, lambda *a: theirs(*a) / scale, x, y, atol=2e-4)


def test_kornia_with_another_window_and_integers(pair, kornia):
    x, y = ((255 * image).byte() for image in pair)
    wanted = kornia.ssim(x.double(), y.double(), 5, 255.0).float()
    torch.testing.assert_close(our_kornia.ssim(x, y, 5, 255.0), wanted, atol=2e-3, rtol=0)
    assert our_kornia.ssim(x, y, 5, 255.0).mean().item() == pytest.approx(
        wanted.mean().item(), abs=1e-5
    )


@pytest.mark.parametrize(
    "name, options",
    [
        ("ssim", {}),
        ("ssim", {"size_average": False, "K": (0.02, 0.04)}),
        ("ssim", {"size_average": False, "nonnegative_ssim": True}),
        ("ms_ssim", {"size_average": False}),
        ("ms_ssim", {"weights": [0.4, 0.6]}),
    ],
)
@pytest.mark.parametrize("size", [(176, 192), (161, 203)])
def test_pytorch_msssim(kernels_only, name, options, size):
    x, y = (255 * torch.cat([image, image.flip(3)]) for image in noisy_pair(*size))
    if options.get("nonnegative_ssim"):
        y[0, 1] = 255 - x[0, 1]
    for form in (name, name.upper()):
        ours, theirs = (getattr(module, form) for module in (our_msssim, pytorch_msssim))
        made = [partial(f, **options) if form == name else f(**options) for f in (ours, theirs)]
        assert_same_loss(*made, x, y)


@pytest.mark.filterwarnings("ignore:.*(blurred|Skipping)")
@pytest.mark.parametrize(
    "shape, options",
    [
        ((1, 2, 12, 13, 14), {}),
        ((1, 2, 5, 20), {}),
        ((1, 2, 1, 20, 20), {"win_size": 7, "win_sigma": 1.0}),
        ((1, 2, 20, 20), {"win": torch.tensor([0.25, 0.5, 0.25]).repeat(2, 1, 1, 1)}),
        ((1, 2, 20, 20), {"win": torch.tensor([0.2, 0.5, 0.3]).repeat(2, 1, 1, 1)}),
        ((1, 2, 20, 20), {"win": torch.full((2, 1, 1, 3), 0.3)}),
        (
            (1, 2, 20, 20),
            {"win": torch.tensor([[0.2, 0.6, 0.2], [0.3, 0.4, 0.3]]).view(2, 1, 1, 3)},
        ),
    ],
)
def test_pytorch_msssim_beyond_the_kernels(shape, options):
    ours, theirs = (partial(m.ssim, data_range=1, **options) for m in (our_msssim, pytorch_msssim))
    assert_same_loss(ours, theirs, *torch.rand(2, *shape))


@pytest.mark.parametrize(
    "ours, theirs, names",
    [
        (our_msssim, "pytorch_msssim", our_msssim.__all__),
        (our_kornia, "kornia.metrics", ["ssim", "SSIM"]),
        (our_kornia, "kornia.losses", ["ssim_loss", "SSIMLoss"]),
    ],
)
def test_signatures(ours, theirs, names):
    theirs = pytest.importorskip(theirs)

    def signature(f):
        return [(p.name, p.default) for p in inspect.signature(f).parameters.values()]

    for name in names:
        assert signature(getattr(ours, name)) == signature(getattr(theirs, name))


def score(x, y, **options):
    return 1 - textbook_loss(x, y, **options)


def test_inrias_train_py(device, kernels_only):
    image, gt = (image[0].to(device) for image in noisy_pair(25, 37))
    for call in (lambda x, y: fused_ssim.fused_ssim(x.unsqueeze(0), y.unsqueeze(0)), inria.ssim):
        assert_same_loss(call, lambda x, y: score(x[None], y[None]), image, gt)
    assert_same_loss(inria.l1_loss, F.l1_loss, image, gt)
    assert_same_loss(
        inria.l1_loss, lambda x, y: F.l1_loss(x, y / 255), image + 1e-4, (255 * gt).byte()
    )
    batch = torch.stack([image, gt]), torch.stack([gt.flip(1), image])
    assert_same_loss(
        partial(inria.ssim, size_average=False), partial(score, reduction="image"), *batch
    )


@pytest.mark.parametrize("size", [np.int64(11), 8])
@pytest.mark.parametrize("batches", [((), (1,)), ((2,), ()), ((1,), (2,))])
def test_inrias_takes_any_window_and_one_image_against_a_batch(batches, size):
    def dense(x, y):
        bell = torch.exp(-((torch.arange(size) - size // 2).to(x) ** 2) / 4.5)
        window = (bell[:, None] * bell / bell.sum() ** 2).expand(3, 1, size, size)
        blur = partial(F.conv2d, weight=window, padding=int(size) // 2, groups=3)
        mx, my = blur(x), blur(y)
        top = (2 * mx * my + 1e-4) * (2 * (blur(x * y) - mx * my) + 9e-4)
        bottom = (mx**2 + my**2 + 1e-4) * (blur(x * x + y * y) - mx**2 - my**2 + 9e-4)
        return (top / bottom).mean((1, 2, 3))

    x, y = (torch.rand(*batch, 3, 14, 17) for batch in batches)
    assert_same_loss(partial(inria.ssim, window_size=size, size_average=False), dense, x, y)
    assert_same_loss(partial(inria.ssim, window_size=size), lambda *a: dense(*a).mean(), x, y)
    with pytest.raises(ValueError, match="one shape"):
        inria.ssim(x, y[..., :1, :], size)


def test_gsplats_simple_trainer(device, kernels_only):
    x, y = (laid_out(image, "channels-last").to(device) for image in noisy_pair(25, 37))
    assert_same_loss(
        partial(fused_ssim.fused_ssim, padding="valid"), partial(score, padding="valid"), x, y
    )


def test_nerfstudios_splatfacto(device, kernels_only):
    render, target = (laid_out(image, "channels-last").to(device) for image in noisy_pair(25, 37))
    ours, theirs = (
        m.SSIM(data_range=1.0, size_average=True, channel=3) for m in (our_msssim, pytorch_msssim)
    )
    # Its float32 taps miss a sum of 1 by 1e-7, which alone moves this flat crop's score by 1e-5.
    theirs.win = theirs.win.double() / theirs.win[0].double().sum()
    assert_same_loss(lambda x, y: ours(y, x), lambda x, y: theirs(y, x), render, target)


@pytest.mark.parametrize("padding, train", [("same", True), ("valid", False)])
def test_fused_ssims_map(device, kernels_only, padding, train):
    x, y = (image.to(device) for image in noisy_pair(25, 37))

    def ours(x, y):
        return fused_ssim.FusedSSIMMap.apply(4e-4, 36e-4, 2 * x, 2 * y, padding, train)

    assert_same_loss(ours, partial(score, padding=padding, reduction="none"), x, y, atol=2e-4)


def test_fused_ssim3d():
    x, y = torch.rand(2, 9, 12, 13, dtype=torch.float64)
    blur = partial(scipy.ndimage.gaussian_filter, sigma=1.5, truncate=3.5, mode="constant")
    mx, my, xx, yy, xy = (blur(f.numpy()) for f in (x, y, x * x, y * y, x * y))
    wanted = (2 * mx * my + 1e-4) * (2 * (xy - mx * my) + 9e-4)
    wanted /= (mx**2 + my**2 + 1e-4) * (xx + yy - mx**2 - my**2 + 9e-4)
    got = fused_ssim.fused_ssim3d(x[None, None].float(), y[None, None].float())
    assert got.item() == pytest.approx(wanted.mean().item(), abs=1e-5)


@pytest.mark.parametrize("name", ["ssim", "ms_ssim"])
def test_pytorch_msssim_with_a_range_from_the_image_and_a_last_axis_of_1(name):
    win = torch.tensor([0.25, 0.5, 0.25]).repeat(3, 1, 1, 1)

    def call(module):
        return lambda x, y: getattr(module, name)(x[..., None], y[..., None], x.max(), win=win)

    x, y = (image.double() for image in noisy_pair(40, 50))
    assert_same_loss(call(our_msssim), call(pytorch_msssim), y * 0.9 + 0.1 * torch.rand_like(x), x)


def test_pytorch_msssims_modules_have_a_window_that_can_be_changed(pair):
    ours, theirs = (m.SSIM(data_range=1, win_size=5) for m in (our_msssim, pytorch_msssim))
    torch.testing.assert_close(ours.win, theirs.win)
    ours.win = theirs.win = torch.full((3, 1, 1, 3), 0.25).requires_grad_()
    gradients = [torch.autograd.grad(each(*pair), each.win)[0] for each in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_a_given_window_is_read_at_each_call(pair):
    window = torch.tensor([0.25, 0.5, 0.25]).repeat(3, 1, 1, 1)
    ours, theirs = (partial(m.ssim, data_range=1, win=window) for m in (our_msssim, pytorch_msssim))
    for written, taps in ((window, [0.125, 0.75, 0.125]), (window.data, [0.5, 0.25, 0.25])):
        written[:] = torch.tensor(taps)
        assert_same_loss(ours, theirs, *pair)


@pytest.mark.parametrize("padding", ["same", "valid"])
def test_litegs_loss_is_the_mean_of_its_map(pair, padding):
    ours = partial(fused_ssim.fused_l1_ssim_loss, ssim_weight=0.3, padding=padding)
    theirs = partial(textbook_loss, lambda_dssim=0.3, padding=padding, reduction="none")
    assert_same_loss(ours, lambda x, y: theirs(x, y).mean(), *pair)

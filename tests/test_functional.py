"""The public functions' shapes, options, errors and fall-backs."""

import inspect
import json
import re
import subprocess
import sys
from functools import partial

import pytest
import skimage.data
import torch

import splat_ssim as S
from splat_ssim.backends import devices
from splat_ssim.backends.cpu import library
from splat_ssim.profiling.meters import peak_megabytes
from tests.images import assert_same_loss, needs_torch, noisy_pair, textbook_loss, textbook_maps


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_axes_and_map_layouts(backend):
    x, y = noisy_pair(20, 30)
    ssim_map = partial(S.ssim, reduction="none", backend=backend)
    wanted = 1 - textbook_loss(x.double(), y.double(), reduction="none").float()
    close = partial(torch.testing.assert_close, atol=2e-4, rtol=0)
    close(ssim_map(x[0], y[0]), wanted[0])
    close(ssim_map(x[0, 1], y[0, 1], channel_axis=-1), wanted[0, 1])
    last = [image.permute(0, 2, 3, 1).contiguous() for image in (x, y, wanted)]
    close(ssim_map(last[0][0], last[1][0], channel_axis=-1), last[2][0])
    assert ssim_map(*last[:2], channel_axis=-1).is_contiguous() and ssim_map(x, y).is_contiguous()


@pytest.mark.parametrize("padding", ["same", "valid", "reflect"])
def test_torch_backend_in_both_precisions(padding):
    x, y = noisy_pair(25, 31)
    options = {"padding": padding, "mask": (2 * torch.rand(1, 1, 25, 31) - 0.5).clamp(0, 1)}
    ours = partial(S.photometric_loss, backend="torch", **options)
    theirs = partial(textbook_loss, lambda_dssim=0.2, **options)
    assert_same_loss(ours, theirs, x, y)
    assert_same_loss(ours, theirs, x.double(), y.double(), atol=1e-12, gradient_rtol=1e-9)


def test_mask_shapes_and_modules():
    x, y, mask = torch.rand(2, 3, 12, 14), torch.rand(2, 3, 12, 14), torch.rand(12, 14)
    wanted = textbook_loss(x.double(), y.double(), 0.3, mask=mask[None, None]).float()
    batched = mask.repeat(2, 1, 1)
    for each in (
        mask,
        mask[None],
        mask[..., None],
        batched,
        batched[:, None],
        batched[..., None].double(),
    ):
        torch.testing.assert_close(S.PhotometricLoss(0.3)(x, y, each), wanted)
    torch.testing.assert_close(S.PhotometricLoss(0.3, mask=mask)(x, y), wanted)
    torch.testing.assert_close(S.SSIM(padding="valid")(x, y), S.fused_ssim(x, y, "valid"))


def test_channel_weights_and_decibels():
    x, y = noisy_pair(20, 30)

    def wanted(x, y):
        return sum(w * textbook_loss(x[:, [c]], y[:, [c]]) for c, w in enumerate((0.8, 0.1, 0.1)))

    assert_same_loss(partial(S.dssim, channel_weights=[8, 1, 1], backend="fused"), wanted, x, y)
    assert_same_loss(S.ssim_db, lambda x, y: -10 * textbook_loss(x, y).log10(), x, y)


def test_components_and_exponents():
    x, y = (image.double() for image in noisy_pair(20, 30))
    luminance, contrast, structure = S.ssim_components(x, y)
    torch.testing.assert_close((luminance, contrast * structure), textbook_maps(x, y))
    # Halving an image leaves its structure alone, and inverting it leaves its contrast.
    ones = torch.ones(1, 3, 10, 20, dtype=torch.float64)
    torch.testing.assert_close(S.ssim_components(x, x / 2, padding="valid")[2], ones)
    torch.testing.assert_close(S.ssim_components(x, 1 - x, padding="valid")[1], ones)
    wanted = (luminance**0.5 * contrast**2 * structure**3).mean()
    torch.testing.assert_close(S.ssim(x, y, exponents=(0.5, 2, 3)), wanted)
    for other in (1 - x, torch.zeros_like(x)):
        other.requires_grad_()
        S.ssim(x, other, exponents=(1, 0.5, 0.5)).backward()
        assert other.grad.isfinite().all()


IMAGE = torch.zeros(1, 3, 20, 20)


@pytest.mark.parametrize(
    "x, y, options, error, words",
    [
        (IMAGE, IMAGE[..., 1:], {}, ValueError, r"\[1, 3, 20, 20\] and \[1, 3, 20, 19\]"),
        (IMAGE, IMAGE.to("meta"), {}, ValueError, "cpu and meta"),
        (IMAGE, IMAGE.long(), {}, TypeError, "torch.int64"),
        (IMAGE, IMAGE.numpy(), {}, TypeError, "ndarray"),
        (IMAGE[0, 0, 0], IMAGE[0, 0, 0], {}, ValueError, r"got shape \[20\]"),
        (*[IMAGE[:, :1].permute(0, 2, 3, 1)] * 2, {}, ValueError, "channel_axis=-1"),
        (
            *[IMAGE.expand(2, 2, -1, -1, -1)] * 2,
            {"mask": IMAGE[0, :2]},
            ValueError,
            "expected a mask of shape",
        ),
        (IMAGE, IMAGE, {"lambda_dssim": torch.ones(2)}, ValueError, "one lambda_dssim"),
        (IMAGE[:0], IMAGE[:0], {}, ValueError, "at least one pixel"),
        (*[IMAGE.permute(0, 2, 3, 1)] * 2, {}, ValueError, "channel_axis=-1"),
        (*[IMAGE[..., :10]] * 2, {"padding": "valid"}, ValueError, "at least 11"),
        (*[IMAGE[..., :5]] * 2, {"padding": "reflect"}, ValueError, "at least 6"),
        (IMAGE, IMAGE, {"padding": "full"}, ValueError, "'full'"),
        (IMAGE, IMAGE, {"size_average": True}, TypeError, "size_average"),
        (IMAGE, IMAGE, {"channel_axis": 2}, ValueError, "-3 or 1 .* -1 or 3"),
        (IMAGE[0, 0], IMAGE[0, 0], {"channel_axis": 1}, ValueError, "-3 for"),
        (IMAGE, IMAGE, {"data_range": 0}, ValueError, "data_range"),
        (IMAGE, IMAGE, {"data_range": None}, ValueError, "data_range"),
        (IMAGE, IMAGE, {"lambda_dssim": 2}, ValueError, "lambda_dssim"),
        (IMAGE, IMAGE, {"mask": IMAGE}, ValueError, r"got \[1, 3, 20, 20\]"),
        (IMAGE, IMAGE, {"mask": IMAGE[0, 0].byte()}, TypeError, "mask > 0"),
        (IMAGE, IMAGE, {"mask": torch.ones(20, 20, requires_grad=True)}, ValueError, "detach"),
        (IMAGE, IMAGE, {"channel_weights": (1, 2)}, ValueError, "3 numbers"),
        (IMAGE, IMAGE.double(), {"backend": "fused"}, ValueError, "float64"),
        (IMAGE, IMAGE, {"backend": "fused", "window": S.Window(13)}, ValueError, "11 taps"),
    ],
)
def test_wrong_calls(x, y, options, error, words):
    with pytest.raises(error, match=words):
        S.photometric_loss(x, y, **options)


def test_without_the_cpu_kernel_auto_warns_once_and_fused_raises(monkeypatch):
    monkeypatch.setattr(library, "_path", lambda *_: None)
    monkeypatch.setattr(library, "best", library.best.__wrapped__)
    monkeypatch.setattr(devices, "_plans", {})
    with pytest.warns(RuntimeWarning, match="was not built") as warned:
        for size in (12, 13):
            assert_same_loss(S.dssim, textbook_loss, *noisy_pair(size, size))
    assert len(warned) == 1
    with pytest.raises(RuntimeError, match="was not built; .*install"):
        S.ssim(IMAGE, IMAGE, backend="fused")


@needs_torch(2, 0)
def test_function_transforms_fall_back_to_torch():
    x, y = noisy_pair(12, 12)
    wanted = torch.func.grad(textbook_loss)(x.double(), y.double()).float()
    torch.testing.assert_close(torch.func.grad(S.dssim)(x, y), wanted, atol=1e-5, rtol=1e-3)


def test_a_step_allocates_the_gradient_and_a_value_nothing():
    x, y = torch.rand(2, 1, 3, 200, 200)
    image = x.numel() * 4 / 1e6
    assert peak_megabytes(lambda: S.ssim(x, y, backend="fused")) < 0.01 * image
    x.requires_grad_()
    assert peak_megabytes(lambda: S.fused_ssim(x, y, train=False)) < 0.01 * image
    peak = peak_megabytes(lambda: (2 * S.photometric_loss(x, y, backend="fused")).backward())
    assert image <= peak < 1.01 * image


def test_the_loss_imports_nothing_but_torch():
    blocked = "numpy", "cv2", "PIL", "scipy", "psutil", "gsplat"
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); import torch, splat_ssim as S;"
        "import splat_ssim.profiling, splat_ssim.compat.pytorch_msssim;"
        "print(S.ssim(torch.ones(9, 9), torch.ones(9, 9), backend='fused').item())"
    )
    assert (
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", program]).strip() == b"1.0"
    )


@pytest.mark.parametrize("sign, goal", [(1, 0.999), (-1, 0.94)])
def test_adam_takes_a_black_image_to_the_moon_and_away(sign, goal):
    moon = torch.from_numpy(skimage.data.moon()) / 255
    image = torch.zeros_like(moon, requires_grad=True)
    optimizer = torch.optim.Adam([image], lr=0.01)
    for _ in range(3000):
        score = sign * S.ssim(image, moon, backend="fused")
        if score > goal:
            break
        optimizer.zero_grad()
        (-score).backward()
        optimizer.step()
    assert (
        sign * (1 - textbook_loss(image.detach().double()[None, None], moon.double()[None, None]))
        > goal
    )


def test_eager_calls_survive_operators_that_do_not_register():
    program = """if True:
        import torch
        def refuse(*args, **kwargs): raise ValueError("no such type")
        torch.library.custom_op = refuse
        import splat_ssim
        x = torch.rand(9, 9, requires_grad=True)
        splat_ssim.ssim(x, torch.rand(9, 9), backend="fused").backward()
        print(bool(x.grad.any()))"""
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"True"


@pytest.mark.parametrize("last", [False, True], ids=["planar", "channels-last"])
def test_leading_batch_axes(device, last):
    x, y = torch.rand(2, 2, 3, 2, 24, 26)
    mask = torch.rand(2, 1, 24, 26) > 0.3  # one for all of a scene's views
    flat = mask.expand(2, 3, 24, 26).reshape(6, 1, 24, 26)
    options = {"channel_axis": -1 if last else -3, "mask": mask.to(device), "backend": "fused"}

    def ours(x, y, reduction):
        x, y = (image.movedim(2, -1) if last else image for image in (x, y))
        value = S.photometric_loss(x, y, reduction=reduction, **options)
        return value.movedim(-1, 2) if last and reduction == "none" else value

    def theirs(x, y, reduction):
        value = textbook_loss(x.flatten(0, 1), y.flatten(0, 1), 0.2, mask=flat, reduction=reduction)
        return value if reduction == "mean" else value.reshape(2, 3, *value.shape[1:])

    for reduction in ("mean", "image", "none"):
        functions = (partial(each, reduction=reduction) for each in (ours, theirs))
        assert_same_loss(*functions, x.to(device), y.to(device))
    assert S.ms_ssim(x, y, weights=(0.5, 0.5), reduction="image").shape == (2, 3)
    assert S.ssim_components(x, y)[0].shape == x.shape


def test_lambda_as_a_tensor_gets_its_gradient(device):
    x, y = noisy_pair(20, 30)
    weight = torch.tensor([0.3], device=device, requires_grad=True)
    ours = partial(S.photometric_loss, lambda_dssim=weight, backend="fused")
    assert_same_loss(ours, partial(textbook_loss, lambda_dssim=0.3), x.to(device), y.to(device))
    ours(x.to(device), y.to(device)).backward()
    dssim, l1 = (textbook_loss(x.double(), y.double(), share).item() for share in (1, 0))
    assert weight.grad.item() == pytest.approx(dssim - l1, abs=1e-5)


def test_a_modules_mask_moves_with_it_but_is_no_buffer():
    """DistributedDataParallel copies rank 0's buffers over every other rank's."""
    module = S.PhotometricLoss(mask=torch.rand(20, 20))
    assert not list(module.buffers()) and not module.load_state_dict({}).missing_keys
    assert torch.nn.Sequential(module).to("meta", torch.float64)[0].mask.dtype == torch.float64
    assert module.mask.device.type == "meta"


@pytest.mark.parametrize("shape", [(3, 12, 14), (2, 3, 12, 14), (2, 2, 3, 12, 14)])
def test_a_channel_axis_may_be_counted_from_the_front(shape):
    x, y = torch.rand(2, *shape)
    batches = [image.double().reshape(-1, 3, 12, 14) for image in (x, y)]
    wanted = textbook_loss(*batches, lambda_dssim=0.2)
    for axis in (len(shape) - 3, len(shape) - 1):
        loss = S.photometric_loss(x.movedim(-3, axis), y.movedim(-3, axis), channel_axis=axis)
        assert loss.item() == pytest.approx(wanted.item(), abs=1e-6)


@pytest.mark.parametrize("weight", [0.3, torch.tensor(0.3)])
def test_the_terms_have_names(weight):
    x, y = torch.rand(2, 3, 12, 14)
    terms = S.photometric_terms(x, y, weight)
    assert terms._fields == ("loss", "l1", "ssim")
    assert terms.l1.item() == pytest.approx((x - y).abs().mean().item())
    assert terms.loss.item() == pytest.approx(0.7 * terms.l1.item() + 0.3 * (1 - terms.ssim.item()))


def test_the_defaults_that_help_shows_are_the_real_ones():
    x, y = torch.rand(2, 3, 176, 176)
    for function in (S.photometric_loss, S.ssim, S.ms_ssim, S.l1_and_ssim, S.ssim_components):
        arguments = inspect.signature(function).bind(x, y)
        arguments.apply_defaults()
        assert "padding" in arguments.kwargs
        torch.testing.assert_close(function(*arguments.args, **arguments.kwargs), function(x, y))


@pytest.mark.parametrize("leading", [(), (2,), (2, 4)])
def test_both_shapes_that_a_masks_error_advises_work(leading):
    x, y = torch.rand(2, *leading, 3, 16, 17)
    with pytest.raises(ValueError, match="expected a mask of shape") as error:
        S.ssim(x, y, mask=torch.ones(*leading, 1, 1))
    for shape in re.findall(r"\[.*?\]", str(error.value))[:2]:
        mask = torch.ones(json.loads(shape))
        assert S.ssim(x, y, mask=mask).item() == pytest.approx(S.ssim(x, y).item(), abs=1e-6)


@pytest.mark.parametrize("shape", [(1, 1, 2**32 + 3, 5), (1, 1, 5, 2**32 + 3), (10**9, 3, 2, 5)])
def test_a_size_that_the_kernels_cannot_count_is_refused(shape):
    image = torch.zeros(()).expand(shape)
    with pytest.raises(ValueError, match="at most 536,870,912"):
        S.ssim(image, image)


def test_a_huge_window_is_refused():
    with pytest.raises(ValueError, match="at most 9999"):
        S.Window(10**9 + 1)


@needs_torch(2, 7)
def test_a_schedule_of_floats_is_compiled_at_most_twice():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch.compiler.reset()
    compiled = torch.compile(S.photometric_loss, backend=backend, fullgraph=True)
    for step in range(12):
        weight = {"lambda_dssim": 0.1 + step / 50}
        ours = partial(compiled, backend="fused", **weight)
        assert_same_loss(ours, partial(textbook_loss, **weight), *noisy_pair(16, 16))
    assert len(graphs) <= 3  # torch may begin the second one twice.

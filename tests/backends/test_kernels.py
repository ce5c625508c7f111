"""The kernels against the textbook in float64. `device` is each place where they can run."""

from functools import partial

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import splat_ssim as S
from splat_ssim.backends.cuda.grid import possible_heights
from splat_ssim.backends.cuda.source import tile_for
from splat_ssim.backends.params import Variant
from tests.images import (
    assert_same_loss,
    laid_out,
    noisy_pair,
    photo,
    relative_error,
    textbook_loss,
    value_and_gradient,
)

LAYOUTS = ["planar", "channels-last"]
fused_loss = partial(S.photometric_loss, backend="fused", channel_axis=-3)
fused_dssim = partial(S.dssim, backend="fused", channel_axis=-3)
PAIRS = {
    "photographs": lambda x: (x, x.flip(3)),
    "noise": lambda x: (torch.rand_like(x), torch.rand_like(x)),
    "flat": lambda x: (torch.full_like(x, 0.9), torch.full_like(x, 0.1)),
    "flat and close": lambda x: (torch.full_like(x, 0.97), torch.full_like(x, 0.965)),
    "flat with noise": lambda x: (0.95 + 1e-4 * torch.randn_like(x), torch.full_like(x, 0.95)),
    "nearly identical": lambda x: (x + 1e-4 * torch.randn_like(x), x),
    "beyond the range": lambda x: (3 * x - 1, x),
}


@pytest.mark.parametrize("padding", ["same", "valid", "reflect"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("pair", PAIRS)
def test_accuracy(device, pair, layout, padding):
    x, y = (laid_out(image, layout).to(device) for image in PAIRS[pair](photo(53, 131)))
    ours, theirs = partial(fused_dssim, padding=padding), partial(textbook_loss, padding=padding)
    gradient_rtol = 1e-3 if pair in ("flat", "flat and close") else 2e-4  # See docs/api.md.
    value, wanted = assert_same_loss(ours, theirs, x, y, gradient_rtol=gradient_rtol)
    assert abs(value - wanted) <= 1e-4 * wanted


def object_on_white(shape, level, texture, box=(0.2, 0.8)):
    """A white render, and its target: how training on NeRF's synthetic scenes starts."""
    rows, columns = (slice(int(box[0] * side), int(box[1] * side)) for side in shape[2:])
    target = torch.ones(shape)
    target[..., rows, columns] = (level * (1 - texture * torch.rand(shape)))[..., rows, columns]
    return torch.ones(shape), target


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("texture", [0.5, 0], ids=["textured", "flat"])
def test_an_object_on_white(device, backend, texture):
    levels = torch.linspace(0.02, 0.98, 25).view(-1, 1, 1, 1)
    x, y = (image.to(device) for image in object_on_white((25, 1, 64, 64), levels, texture))
    ours = partial(S.dssim, backend=backend)
    assert_same_loss(
        partial(ours, reduction="image"), partial(textbook_loss, reduction="image"), x, y
    )
    assert not ours(x, y, reduction="none")[..., :6, :].any()  # There the images are equal.


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("noise, atol", [(0, 1e-5), (4e-4, 3e-4), (7e-4, 3e-4)])
def test_a_difference_that_is_flat_or_nearly_so(device, backend, noise, atol):
    """Rounding has the same sign over such a region, so a mean does not hide it."""
    x, y = torch.rand(2, 150, 1, 1, 1).expand(-1, -1, 1, 14, 14)
    x = x + noise * torch.randn(x.shape)
    options = {"padding": "valid", "reduction": "image"}
    ours, theirs = partial(S.dssim, backend=backend, **options), partial(textbook_loss, **options)
    assert_same_loss(ours, theirs, x.to(device), y.to(device), atol=atol, gradient_rtol=1e-3)


def around(*sizes):
    return sorted({size + step for size in sizes for step in (-1, 0, 1)})


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sizes_around_every_tile(device, layout):
    variants = [Variant(interleaved=layout != "planar", one_pass=flag) for flag in (False, True)]
    heights = [k * possible_heights(variant)[0] for variant in variants for k in (1, 2)]
    widths = [k * tile_for(variant).width for variant in variants for k in (1, 2)]
    sizes = [(height, 7) for height in around(2, 5, 8, 11, 16, *heights)]
    sizes += [(3, width) for width in around(2, 5, 8, 11, 16, 32, *widths)]
    sizes += [(1, 1)] + [(2, width) for width in around(240, 480)]
    for size in sizes:
        x, y = (laid_out(torch.rand(1, 3, *size), layout).to(device) for _ in range(2))
        assert_same_loss(fused_loss, partial(textbook_loss, lambda_dssim=0.2), x, y)


WINDOWS = st.builds(
    S.Window, st.sampled_from([1, 3, 5, 7, 9, 11]), st.floats(0.5, 4), st.booleans()
)


@st.composite
def calls(draw):
    padding = draw(st.sampled_from(["same", "valid", "reflect"]))
    window = draw(st.just(S.Window()) | WINDOWS)
    least = {"same": 1, "valid": window.size, "reflect": window.size // 2 + 1}[padding]
    sides = draw(st.integers(least, 40)), draw(st.integers(least, 130))
    layouts = st.sampled_from([*LAYOUTS, "sliced", "transposed"])
    dtypes = [(torch.float32, torch.float32), (torch.float32, torch.uint8)]
    dtypes += [(torch.float16, torch.bfloat16), (torch.bfloat16, torch.float16)]
    return {
        "shape": (draw(st.integers(1, 2)), draw(st.integers(1, 5)), *sides),
        "layouts": (draw(layouts), draw(layouts)),
        "dtypes": draw(st.sampled_from(dtypes)),
        "mask": draw(st.sampled_from([None, "bool", "weights"])),
        "padding": padding,
        "reduction": draw(st.sampled_from(["mean", "image", "none"])),
        "window": window,
        "bright": draw(st.sampled_from([0, 0, 3, 100, 1e4])),
        "swapped": draw(st.booleans()),
        "seed": draw(st.integers(0, 1000)),
    }


@st.composite
def wide_rgb_calls(draw):
    """The CPU kernel's strips have up to 240 columns of interleaved RGB, or 480 of one plane."""
    call, width = draw(calls()), draw(st.sampled_from([240, 241, 275, 486, 1050]))
    other = draw(st.sampled_from(["channels-last", "channels-last", "planar", "sliced"]))
    layouts = tuple(draw(st.permutations(["channels-last", other])))
    return {**call, "shape": (1, 3, draw(st.integers(27, 40)), width), "layouts": layouts}


def check_call(call, device):
    torch.manual_seed(call["seed"])
    shape, (x_type, y_type) = call["shape"], call["dtypes"]
    patch = torch.zeros(shape)  # far outside the range, in all images that can hold it
    patch[..., shape[2] // 3 :, : shape[3] // 2] = call["bright"]
    x, y = (
        (torch.rand(shape) + patch).to(x_type),
        torch.rand(shape) + patch * (y_type != torch.uint8),
    )
    y = (y * 255).byte() if y_type == torch.uint8 else y.to(y_type)
    if y_type == torch.uint8:  # A pixel that is a last bit from its byte counts as equal to it.
        x = torch.where((x - y / 255).abs() < 1e-6, y / 255, x)
    mask = (2 * torch.rand(shape[0], 1, *shape[2:]) - 0.5).clamp(0, 1)
    mask = {None: None, "bool": mask > 0.3, "weights": mask}[call["mask"]]
    options = {name: call[name] for name in ("padding", "reduction", "window")}

    def ours(x, y):  # scaled, as a GradScaler would, so that float16 gradients do not underflow
        images = (y, x) if call["swapped"] else (x, y)
        return 256 * fused_loss(
            *images, 0.6, mask=mask if mask is None else mask.to(device), **options
        )

    there = [laid_out(image.to(device), to) for image, to in zip((x, y), call["layouts"])]
    value, gradient = value_and_gradient(ours, *there)
    wanted, wanted_gradient = value_and_gradient(
        lambda x, y: 256 * textbook_loss(x, y, 0.6, mask=mask, **options),
        x.double(),
        (y / 255 if y_type == torch.uint8 else y).double(),
    )
    # A lone visible pixel has no variance to hide float32's rounding behind.
    is_hard = call["window"] != S.Window() or call["bright"]  # and these have little
    per_pixel = 3e-4 if mask is not None or is_hard else 2e-5
    atol = per_pixel if call["reduction"] == "none" or min(shape[2:]) < 4 else 1e-5
    # L1 grows with the patch, and float32 holds it to its own last digits.
    rtol, gradient_rtol = (1e-6, 1e-3) if call["bright"] else (0, 2e-4)
    torch.testing.assert_close(value / 256, wanted / 256, atol=atol, rtol=rtol)
    assert relative_error(gradient, wanted_gradient) < gradient_rtol + torch.finfo(x_type).eps


QUICK = settings(
    max_examples=70,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@QUICK
@given(calls())
def test_any_call(device, call):
    check_call(call, device)


@settings(QUICK, max_examples=25)
@given(calls(), st.floats(0, 1), st.sampled_from([0, 0.5, 1]), st.floats(0, 0.4), st.floats(0.6, 1))
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_any_object_on_white(device, backend, call, level, texture, start, end):
    torch.manual_seed(call["seed"])
    shape = (*call["shape"][:2], 40 + call["shape"][2], 40 + call["shape"][3])
    images = object_on_white(shape, level, texture, (start, end))
    x, y = (laid_out(image.to(device), to) for image, to in zip(images, call["layouts"]))
    ours = partial(S.dssim, backend=backend, padding=call["padding"])
    theirs = partial(textbook_loss, padding=call["padding"])
    assert abs(ours(x, y).item() - theirs(x.cpu().double(), y.cpu().double())) <= 1e-5


@pytest.mark.parametrize("channels", [2, 8, 17, 35])
@pytest.mark.parametrize("target_layout", LAYOUTS)
@pytest.mark.parametrize("reduction", ["image", "none"])
def test_channels_last_features_on_the_cpu(channels, target_layout, reduction):
    """Up to 16 such channels take turns in a strip, which is up to 240 columns wide."""
    x, y = torch.rand(2, 2, channels, 35, 250)
    options = {"lambda_dssim": 0.3, "reduction": reduction}
    ours, theirs = partial(fused_loss, **options), partial(textbook_loss, **options)
    assert_same_loss(ours, theirs, laid_out(x, "channels-last"), laid_out(y, target_layout), 2e-5)


@pytest.mark.parametrize("size", [(1, 40), (40, 1), (2, 3)])
def test_a_mirror_shorter_than_the_halo_reads_nothing_beyond_the_grad_output(device, size):
    x, y = (100 + torch.rand(1, 1, *size) for _ in range(2))
    surrounded = torch.full((1, 1, size[0] + 4, size[1] + 4), float("nan"), device=device)
    grad_output = surrounded[..., 2:-2, 2:-2].fill_(1)
    options = {"padding": "reflect", "reduction": "none", "window": S.Window(1)}
    leaf, exact = x.to(device).requires_grad_(), x.detach().double().requires_grad_()
    S.dssim(leaf, y.to(device), backend="fused", **options).backward(grad_output)
    textbook_loss(exact, y.double(), 1.0, **options).sum().backward()
    assert relative_error(leaf.grad.cpu(), exact.grad) < 1e-3


def check_random_cpu_calls():
    for strategy, count in ((calls(), QUICK.max_examples), (wide_rgb_calls(), 35)):
        check = given(strategy)(lambda call: check_call(call, torch.device("cpu")))
        settings(QUICK, max_examples=count)(check)()


def test_any_call_on_each_instruction_set(cpu_build):
    check_random_cpu_calls()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("reduction", ["mean", "none"])
@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_identical_images_give_exact_zeros(device, layout, reduction, backend):
    stored = laid_out(torch.arange(3 * 30 * 90).view(1, 3, 30, 90).byte(), layout)
    x = (stored / 255).to(device)
    product = stored.to(device) * torch.tensor(1 / 255)  # what torch makes of `/ 255` on CUDA
    assert not torch.equal(product, x)
    for x, y in ((x, x.clone()), (x, stored.to(device)), (product, stored.to(device))):  # noqa: B020
        loss = partial(S.photometric_loss, reduction=reduction, backend=backend)
        value, gradient = value_and_gradient(loss, x, y)
        assert not value.any() and not gradient.any()


def test_symmetry_and_range(device):
    x = (torch.rand(2, 3, 20, 33, device=device) > 0.5).float()
    for y in (1 - x, -x, torch.rand_like(x)):
        there, back = (
            S.ssim(*pair, reduction="none", backend="fused") for pair in ((x, y), (y, x))
        )
        torch.testing.assert_close(there, back, atol=1e-6, rtol=0)
        assert there.abs().max() <= 1 + 1e-6
    assert S.ssim(x, 1 - x, backend="fused", padding="valid") < -0.9


def test_both_images_get_gradients_in_their_own_layout_and_dtype(device):
    x, y = noisy_pair(20, 40)
    x = laid_out(x, "sliced").to(device).requires_grad_()
    y = y.to(device).bfloat16().requires_grad_()
    before = x.clone(), y.clone()
    loss, l1, score = S.photometric_terms(x, y, backend="fused")
    dx, dy = torch.autograd.grad(loss, (x, y))
    wide = [image.detach().cpu().double().requires_grad_() for image in (x, y)]
    wanted = torch.autograd.grad(textbook_loss(*wide, 0.2), wide)
    assert relative_error(dx.cpu(), wanted[0]) < 2e-4 and relative_error(dy.cpu(), wanted[1]) < 1e-2
    assert dx.stride(1) == 1 and dy.is_contiguous() and dy.dtype == torch.bfloat16
    assert loss.dtype == torch.float32 and not l1.requires_grad and not score.requires_grad
    assert l1.item() == pytest.approx(textbook_loss(*wide, 0).item(), abs=1e-6)
    assert score.item() == pytest.approx(1 - textbook_loss(*wide, 1).item(), abs=1e-6)
    torch.testing.assert_close((x, y), before, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_half_precision_value_is_read_and_written_as_torch_does(device, dtype):
    values = torch.arange(-(2**15), 2**15).short().view(dtype)
    values = values[values.float().abs() < 1e4]
    x = values[: len(values) // 64 * 64].view(1, 1, 64, -1).to(device)
    assert S.photometric_terms(x.float(), x, backend="fused")[1] < 1e-37
    x, y = torch.rand(2, 1, 1, 30, 50, device=device).to(dtype)
    for scale in (1e-3, 1, 1e8):  # float16's subnormals, normals and overflow
        narrow, wide = (
            value_and_gradient(lambda x, y, k=scale: k * fused_loss(x, y), *pair)[1]
            for pair in ((x, y), (x.float(), y.float()))
        )
        assert (narrow != wide.to(dtype)).float().mean() < 0.01  # the builds may fuse differently


def test_data_range(device):
    x, y = ((255 * image).byte().to(device) for image in noisy_pair(20, 40))
    wanted = textbook_loss(x.cpu().double() / 255, y.cpu().double() / 255).item()
    for a, b, data_range in ((x, y, 1), (x, y, 7), (x.float(), y, 255), (x * 257.0, y, 65535)):
        assert fused_dssim(a, b, data_range=data_range).item() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("padding", ["same", "valid"])
@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_a_bad_visible_pixel_gives_nan(device, padding, bad):
    for row, column in ((0, 0), (5, 10), (19, 39)):
        x, y = (image.to(device) for image in noisy_pair(20, 40))
        x[0, 1, row, column] = bad
        assert fused_dssim(x, y, padding=padding).isnan()
        assert fused_dssim(x, y, padding=padding, reduction="none").isnan().sum() <= 121


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_masks(device, backend):
    x, y = (image.to(device) for image in noisy_pair(30, 50))
    loss = partial(S.photometric_loss, backend=backend)
    mask = torch.rand(30, 50, device=device) > 0.4
    mask[:20, :20] = False
    clean = value_and_gradient(partial(loss, mask=mask), x, y)
    dirty = [image.masked_fill(~mask, float("nan")) for image in (x, y)]
    torch.testing.assert_close(
        value_and_gradient(partial(loss, mask=mask), *dirty), clean, atol=0, rtol=0
    )
    assert not clean[1][..., ~mask.cpu()].any()
    torch.testing.assert_close(
        loss(x, y, mask=torch.ones_like(mask)), loss(x, y), atol=1e-6, rtol=0
    )
    value, gradient = value_and_gradient(partial(loss, mask=torch.zeros_like(mask)), *dirty)
    assert value == 0 and not gradient.any()


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_float_mask_of_0_to_255_means_what_0_to_1_does(device, backend):
    x, y = (image.to(device) for image in noisy_pair(30, 50))
    mask = (3 * torch.rand(1, 1, 30, 50) - 1).clamp(0, 1)
    ours = partial(S.photometric_loss, mask=255 * mask.to(device), backend=backend)
    assert_same_loss(ours, partial(textbook_loss, lambda_dssim=0.2, mask=mask), x, y)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_map_under_a_soft_mask_with_a_long_tail(device, backend):
    x, y = (image.to(device) for image in noisy_pair(20, 64))
    mask = torch.exp(-1.7 * torch.arange(64.0)).expand(1, 1, 20, 64)  # It ends in denormals and 0.
    ours = partial(S.dssim, mask=mask.to(device), reduction="none", backend=backend)
    normal = mask * (mask > torch.finfo(torch.float32).tiny)
    theirs = partial(textbook_loss, mask=normal, reduction="none")
    assert_same_loss(ours, theirs, x, y, atol=3e-4)


def test_a_mask_with_a_tiny_data_range_leaves_the_gradient_finite(device):
    """A window with no visible pixel has a huge normaliser, and here the maps are huge too."""
    x, y = (1e-4 * image.to(device) for image in noisy_pair(30, 50))
    mask = (torch.arange(50) > 20).expand(1, 1, 30, 50)
    assert_same_loss(
        partial(fused_dssim, mask=mask.to(device), data_range=1e-4),
        lambda x, y: textbook_loss(1e4 * x, 1e4 * y, mask=mask),
        x,
        y,
    )


def test_a_bool_mask_whose_true_is_255(device):
    """Pillow's 1-bit images come out of numpy like that, and torch takes the bytes as they are."""
    x, y = (image.to(device) for image in noisy_pair(30, 50))
    mask = torch.rand(30, 50) > 0.4
    saved = (255 * mask.byte()).to(device).view(torch.bool)
    assert_same_loss(
        partial(fused_loss, mask=saved),
        partial(textbook_loss, lambda_dssim=0.2, mask=mask[None, None]),
        x,
        y,
    )


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_autocast_changes_nothing(device, backend):
    x, y = (image.to(device) for image in noisy_pair(20, 40))
    plain = S.photometric_loss(x, y, backend=backend)
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(S.photometric_loss(x, y, backend=backend), plain)


def test_backward_twice_and_second_derivatives(device):
    x, y = (image.to(device) for image in noisy_pair(14, 18))
    loss = 3 * fused_dssim(x.requires_grad_(), y)
    first = torch.autograd.grad(loss, x, retain_graph=True)[0].clone()
    torch.testing.assert_close(torch.autograd.grad(loss, x)[0], first)

    def penalty(loss):
        return lambda x, y: torch.autograd.grad(loss(x, y), x, create_graph=True)[0].square().sum()

    assert_same_loss(penalty(fused_dssim), penalty(textbook_loss), x, y, gradient_rtol=2e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_same_bits_on_every_run_and_with_any_thread_count(device, threads, layout):
    x, y = (laid_out(torch.rand(1, 3, 300, 90, device=device), layout) for _ in range(2))
    results = []
    for count in (1, 2, 5):
        threads(count)
        results.append(value_and_gradient(fused_loss, x, y))
    torch.testing.assert_close(results[1:], results[:1] * 2, atol=0, rtol=0)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("size", [(70, 1000), (1210, 30)], ids=["strips", "stolen sweeps"])
def test_cpu_tiles_join_up(layout, size, threads):
    threads(4)
    x, y = (laid_out(torch.rand(1, 3, *size), layout) for _ in range(2))
    options = {"lambda_dssim": 0.5, "mask": torch.rand(1, 1, *size), "padding": "reflect"}

    def textbook(x, y):
        threads(1)  # its large products crawl on more threads than cores
        return textbook_loss(x, y, **options)

    assert_same_loss(partial(fused_loss, **options), textbook, x, y)


def test_a_loss_scale_reaches_a_float16_gradient_before_it_underflows(device):
    x, y = (image.to(device).half() for image in noisy_pair(40, 60))
    x, y = x * 2**-7, y * 2**-7  # so dark that the unscaled gradient is below float16's least
    _, gradient = value_and_gradient(lambda x, y: 2**24 * fused_dssim(x, y, data_range=100), x, y)
    wide = [image.cpu().double() / 100 for image in (x, y)]
    wanted = value_and_gradient(textbook_loss, *wide)[1] / 100
    assert wanted.abs().mean() < 2**-25 and relative_error(gradient / 2**24, wanted) < 2e-3


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_second_derivative_where_a_variance_is_zero(backend):
    """Rounding leaves such a variance at 0 or just below, where a clamp would pass no gradient."""
    target, direction = torch.rand(2, 1, 3, 20, 30)
    render = target + 0.1 * (torch.arange(30) < 15)

    def slope(loss):
        def along_the_direction(x, y):
            (gradient,) = torch.autograd.grad(loss(x, y), x, create_graph=True)
            return (gradient * direction).sum()

        return along_the_direction

    ours = slope(lambda x, y: S.dssim(x, y, backend=backend))
    assert_same_loss(ours, slope(textbook_loss), render, target, gradient_rtol=1e-3)

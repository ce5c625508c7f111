"""The shipped launcher against the stand-in driver."""

import re
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_void_p
from functools import partial

import pytest
import torch

import splat_ssim as S
from devtools.host import IS_AMD, HostCompiler, HostGpu
from splat_ssim.backends.operators import Operators
from splat_ssim.backends.request import Images, KernelError, Request
from splat_ssim.cli import main
from tests.conftest import use_kernels
from tests.images import (
    assert_same_loss,
    gradient_of,
    laid_out,
    needs_torch,
    noisy_pair,
    relative_error,
    textbook_loss,
)

fused = partial(S.dssim, backend="fused", channel_axis=-3)
WITHOUT_L1 = ("add_l1(pixels, own_rows, sums);", "")  # This edit breaks one pass alone.
LAUNCHES = {
    "one-pass": (b"ssim_one_pass", b"ssim_finish", b"ssim_scale"),
    "saved-maps": (b"ssim_forward", b"ssim_finish", b"ssim_backward"),
}


@pytest.fixture(params=LAUNCHES)
def kernel(request, monkeypatch):
    use_kernels(monkeypatch, request.param)
    return request.param


@pytest.fixture
def gpu():
    """The second of two cards, before its first use."""
    with HostGpu(index=1).active() as gpu:
        gpu.take_launches()
        yield gpu
        gpu.controls.standin_set_device(-1)
        gpu.controls.standin_fail(b"", 0)
        gpu.controls.standin_capture(None)
        gpu.controls.standin_run_last_blocks(-1)
        gpu.controls.standin_run_first_blocks(-1)


NO_DEVICE_SET = 0 if IS_AMD else -1  # under HIP a thread always has one


@pytest.mark.parametrize("current", [NO_DEVICE_SET, 0, 1], ids=["none", "another", "its own"])
def test_launches_go_to_the_tensors_device_and_the_current_stream(gpu, kernel, current):
    gpu.controls.standin_set_device(current)
    gradient_of(fused, *noisy_pair(12, 12))
    # The first use runs two checks, of the set that it needs and of no other.
    assert tuple(each.name for each in gpu.take_launches()) == 3 * LAUNCHES[kernel]
    gpu.stream = 0x7F00_0000_1234
    assert_same_loss(fused, textbook_loss, *noisy_pair(12, 12))
    assert [(each.name, each.device, each.stream) for each in gpu.take_launches()] == [
        (name, 1, gpu.stream) for name in LAUNCHES[kernel]
    ]
    assert gpu.controls.standin_current_device() == current


def test_backward_on_a_thread_with_no_context(gpu, kernel):
    gpu.controls.standin_set_device(1)
    x, y = noisy_pair(12, 12)
    loss = fused(x.requires_grad_(), y)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(loss.backward).result()
        assert pool.submit(gpu.controls.standin_current_device).result() == NO_DEVICE_SET
    assert relative_error(x.grad, gradient_of(textbook_loss, x.double(), y.double())) < 2e-4


def test_a_captured_step_replays_on_new_data(gpu, kernel, monkeypatch):
    gradient_of(fused, *noisy_pair(12, 12))
    x, y = noisy_pair(12, 12)
    grad_output, pool = torch.ones(()), []

    def kept(allocate):  # a graph's memory pool keeps what was allocated during the capture
        return lambda *a, **k: pool.append(allocate(*a, **k)) or pool[-1]

    monkeypatch.setattr(torch, "empty", kept(torch.empty))
    monkeypatch.setattr(torch, "empty_like", kept(torch.empty_like))
    gpu.stream = 5
    gpu.controls.standin_capture(c_void_p(5))
    terms = S.photometric_terms(x.requires_grad_(), y, 1.0, backend="fused")
    (gradient,) = torch.autograd.grad(terms[0], x, grad_output)
    gpu.controls.standin_capture(None)
    x.data.copy_(torch.rand_like(x)), grad_output.fill_(3)
    gpu.controls.standin_replay()
    wide = x.double(), y.double()
    wanted, value = gradient_of(textbook_loss, *wide), textbook_loss(*wide)
    assert abs(terms[0] - value) < 1e-5 and relative_error(gradient, 3 * wanted) < 2e-4


def test_a_first_use_inside_a_capture_launches_nothing(gpu):
    x, y = noisy_pair(12, 12)
    gpu.stream = 5
    gpu.controls.standin_capture(c_void_p(5))
    with pytest.raises(KernelError, match="before capturing"):
        fused(x, y)
    with pytest.warns(RuntimeWarning, match="capture"):
        assert_same_loss(S.dssim, textbook_loss, x, y)
    assert not gpu.take_launches()
    gpu.controls.standin_capture(None)
    assert_same_loss(fused, textbook_loss, x, y)


@pytest.mark.parametrize("current", [0, 1])
def test_a_driver_error_is_named(gpu, current):
    gpu.controls.standin_set_device(current)
    fused(*noisy_pair(12, 12))
    gpu.controls.standin_fail(b"cuLaunchKernel", 2)
    code = "hipErrorOutOfMemory" if IS_AMD else "CUDA_ERROR_OUT_OF_MEMORY"
    with pytest.raises(KernelError, match=f"LaunchKernel.*{code}: out of memory"):
        fused(*noisy_pair(12, 12))
    assert gpu.controls.standin_current_device() == current
    assert not IS_AMD or gpu.kernels.context.driver.functions["hipGetLastError"]() == 0


@pytest.mark.parametrize("fault", ["disagrees", "ModuleLoadData"])
def test_a_variant_that_fails_is_never_used(gpu, fault, capsys):
    if fault == "disagrees":
        gpu.kernels._compiler = HostCompiler("plain", ("+= l1_scale *", "-= l1_scale *"))
    else:
        gpu.controls.standin_fail(b"cuModuleLoadData", 2)
    with pytest.warns(RuntimeWarning, match=fault) as warned:
        assert_same_loss(S.dssim, textbook_loss, *noisy_pair(12, 12))
        gpu.take_launches()
        assert_same_loss(S.dssim, textbook_loss, *noisy_pair(13, 13))
    assert len(warned) == 1 and not gpu.take_launches()
    with pytest.raises(KernelError, match=fault):
        fused(*noisy_pair(12, 12))
    assert main(["doctor"]) == 1
    assert fault in capsys.readouterr().out.partition("backend: torch, because")[2]


@pytest.mark.parametrize("shape", [(66_000, 1, 1, 2), (1, 66_000, 1, 2)])
def test_more_planes_than_a_grids_y_and_z_hold(gpu, shape):
    x, y = torch.rand(2, *shape)
    fused(x[:1, :1], y[:1, :1], reduction="none")
    gpu.controls.standin_run_last_blocks(600)  # those on both sides of 65,535
    got = fused(x, y, reduction="none").view(-1, 1, 1, 2)[-600:]
    assert gpu.take_launches()[-1].blocks == 66_000
    tails = (image.view(-1, 1, 1, 2)[-600:].double() for image in (x, y))
    torch.testing.assert_close(got, textbook_loss(*tails, reduction="none").float())


def untouched(*shape, dtype=torch.float32):
    """Address space whose pages cost nothing until they are written."""
    try:
        return torch.empty(shape, dtype=dtype)
    except RuntimeError:
        pytest.skip("not enough address space")


def test_image_offsets_past_two_to_the_31(device):
    storage = untouched(2**31 + 2**29, dtype=torch.uint8)
    if device.type == "cuda":
        storage = torch.empty_like(storage, device=device)
    for strides in ((2**31 + 7, 200, 14, 1), (50, 14, 2**31 // 10, 1), (1, 2, 6, 2**31 // 12)):
        y = storage.as_strided((2, 3, 12, 14), strides).random_(256)
        x = torch.rand(y.shape, device=device)
        assert_same_loss(fused, lambda x, y: textbook_loss(x, y / 255), x, y)


def test_saved_map_offsets_past_two_to_the_31(gpu):
    """Only the last tiles of a huge image run; their rows must equal those of a crop."""
    height, width, rows = 64 * 110_000, 112, 64 * 3
    untouched(3, height, width)
    x, y = untouched(1, 1, height, width), torch.zeros(()).expand(1, 1, height, width)
    crop = x[:, :, -rows - 64 :].uniform_().double()
    fused(crop.float(), crop.float(), reduction="none")
    gpu.controls.standin_run_last_blocks(3)
    value = fused(x.requires_grad_(), y, reduction="none")
    gpu.controls.standin_run_first_blocks(1)  # backward takes them in reverse
    (gradient,) = torch.autograd.grad(value, x, torch.ones(()).expand_as(value))
    wanted = gradient_of(lambda x: textbook_loss(x, 0 * x.detach(), reduction="none").sum(), crop)
    assert 3 * width * (height - rows) > 2**31
    assert relative_error(gradient[:, :, -48:], wanted[:, :, -48:]) < 2e-4


def test_unaligned_views(device):
    for offset in (1, 2, 3):
        x, y = (
            torch.rand(2000, device=device)[offset:][:1287].view(1, 3, 13, 33) for _ in range(2)
        )
        assert_same_loss(fused, textbook_loss, x, y)


def test_a_call_with_no_gradient_needs_only_the_saved_maps_kernels(gpu):
    fused(*noisy_pair(12, 12), kernel="one-pass")
    assert {each.name for each in gpu.take_launches()} == set(LAUNCHES["saved-maps"])


@pytest.mark.parametrize("route", ["eager", pytest.param("compiled", marks=needs_torch(2, 4))])
def test_the_saved_maps_take_over_from_one_pass_unless_it_is_asked_for_by_name(gpu, route):
    gpu.kernels._compiler = HostCompiler("plain", WITHOUT_L1)
    loss = fused if route == "eager" else torch.compile(fused, backend="aot_eager")
    with pytest.warns(RuntimeWarning, match="using its saved-maps kernels.*disagrees") as warned:
        for _ in range(2):
            assert_same_loss(loss, textbook_loss, *noisy_pair(12, 12))
    assert len([each for each in warned if "splat_ssim" in str(each.message)]) == 1
    assert tuple(each.name for each in gpu.take_launches()[-3:]) == LAUNCHES["saved-maps"]
    with pytest.raises(KernelError, match="one-pass kernel.*disagrees"):
        gradient_of(partial(fused, kernel="one-pass"), *noisy_pair(12, 12))


def test_doctor_checks_each_set_by_name(gpu, capsys):
    gpu.kernels._compiler = HostCompiler("plain", WITHOUT_L1)
    assert main(["doctor"]) == 1
    output = capsys.readouterr().out
    assert len(re.findall("one pass.* FAILED: ", output)) == 2 and "backend: fused" not in output
    assert len(re.findall("saved maps.* ok: ", output)) == 4


@pytest.mark.parametrize(
    "edit",
    [
        ("scales.dssim == 1) return;", "scales.dssim == 1) { params.saved[0] = 1; return; }"),
        ("params.padding == VALID ? params.window.radius : 0", "params.padding == VALID ? 4 : 0"),
    ],
    ids=["only for a grad_output of 1", "only for valid padding"],
)
def test_the_check_at_first_use_catches_a_fault(gpu, edit):
    gpu.kernels._compiler = HostCompiler("plain", edit)
    with pytest.raises(KernelError, match="disagrees"):
        gradient_of(partial(fused, kernel="one-pass"), *noisy_pair(12, 12))


@pytest.mark.parametrize("option", ["auto", *LAUNCHES])
@pytest.mark.parametrize("loss", [S.photometric_loss, lambda *a, **k: sum(S.l1_and_ssim(*a, **k))])
def test_the_option_chooses_the_kernels(gpu, option, loss):
    gradient_of(partial(loss, kernel=option, backend="fused"), *noisy_pair(12, 12))
    launched = tuple(each.name for each in gpu.take_launches()[-3:])
    assert launched == LAUNCHES["one-pass" if option == "auto" else option]


@pytest.mark.parametrize(
    "call, cause",
    [
        (partial(S.ssim, mask=torch.ones(12, 12)), "a mask"),
        (partial(S.ssim, reduction="image"), "reduction='image'"),
        (partial(S.ms_ssim, weights=[1]), "MS-SSIM"),
    ],
)
def test_one_pass_names_what_it_cannot_take_on_any_device(call, cause):
    with pytest.raises(ValueError, match=f"kernel='one-pass'.*cannot take {cause}"):
        call(*noisy_pair(12, 12), kernel="one-pass")
    assert 0 < call(*noisy_pair(12, 12), kernel="saved-maps") < 1


@pytest.mark.skipif(IS_AMD, reason="AMD's cards always take one channel a block")
@pytest.mark.parametrize("kilobytes, threads", [(48, 128), (64, 384)], ids=["Pascal", "Turing"])
def test_a_card_takes_the_widest_block_that_its_shared_memory_holds(kilobytes, threads):
    controls = HostGpu().controls
    controls.standin_set_max_shared_bytes(1, kilobytes * 1024)
    try:
        with HostGpu(index=1).active() as gpu:
            x, y = (laid_out(image, "channels-last") for image in noisy_pair(30, 120))
            assert_same_loss(partial(fused, kernel="one-pass"), textbook_loss, x, y)
            first = gpu.take_launches()[-3]
    finally:
        controls.standin_set_max_shared_bytes(1, 99 * 1024)
    assert (first.name, first.threads) == (b"ssim_one_pass", threads)


def test_an_unknown_kernel_is_named():
    with pytest.raises(ValueError, match="expected kernel to be one of.*'fastest'"):
        fused(*noisy_pair(12, 12), kernel="fastest")


def test_one_pass_offsets_past_two_to_the_31(gpu):
    height, width = 256 * 80_000, 108
    x, y = untouched(1, 1, height, width), torch.zeros(()).expand(1, 1, height, width)
    crop = x[:, :, -80:].uniform_().double()
    gradient_of(fused, crop.float(), crop.float())
    gpu.controls.standin_run_last_blocks(2)
    (gradient,) = torch.autograd.grad(fused(x.requires_grad_(), y), x)
    wanted = gradient_of(textbook_loss, crop, 0 * crop) * 80 / height
    assert width * (height - 80) > 2**31
    assert relative_error(gradient[:, :, -48:], wanted[:, :, -48:]) < 2e-4


@pytest.mark.parametrize("route", ["eager", pytest.param("operators", marks=needs_torch(2, 4))])
def test_saved_tensor_hooks_may_change_the_layout(device, route):
    x, y = (image.to(device) for image in noisy_pair(30, 90))

    def unpack(tensor):
        return laid_out(tensor, "sliced") if tensor.ndim == 4 else tensor

    def loss(x, y):
        with torch.autograd.graph.saved_tensors_hooks(lambda tensor: tensor, unpack):
            if route == "eager":
                return fused(x, y)
            request = Request(offset=0.0, dssim_weight=1.0)
            return Operators(request).apply(Images(x, y)).value

    assert_same_loss(loss, textbook_loss, x, y)

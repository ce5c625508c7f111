"""The CPU renderer against gsplat's torch functions and a dense float64 compositor."""

import inspect

import gsplat
import pytest
import torch
from gsplat.cuda import _torch_impl as oracle

from splat_ssim.training import cpu_renderer

WIDTH, HEIGHT = 75, 45


def scene(count=150, size=0.25, seed=0):
    """Some Gaussians lie behind the camera, off screen, too faint, or opaque enough to clamp."""
    torch.manual_seed(seed)
    opacities = torch.rand(count)
    opacities[::9], opacities[1::20] = 1, 0.001
    leaves = [
        torch.randn(count, 3) * torch.tensor([1.5, 1.0, 1.5]),
        torch.randn(count, 4),
        torch.rand(count, 3) * size + 0.01,
        opacities,
        torch.randn(count, 16, 3) * 0.5,
    ]
    view = torch.eye(4)
    view[:3, :3] = torch.linalg.matrix_exp(torch.tensor([[0, 3, 1], [-3, 0, 2], [-1, -2, 0]]) / 10)
    view[:3, 3] = torch.tensor([0.1, -0.2, 3])
    K = torch.tensor([[60.0, 0, 33], [0, 55, 25], [0, 0, 1]])
    return [leaf.requires_grad_() for leaf in leaves], view[None], K[None]


def dense_render(means, quats, scales, opacities, sh, viewmats, Ks, degree):
    covars, _ = oracle._quat_scale_to_covar_preci(quats, scales, compute_preci=False)
    _, means2d, depths, conics, _ = oracle._fully_fused_projection(
        means, covars, viewmats, Ks, WIDTH, HEIGHT
    )
    directions = means - torch.linalg.inv(viewmats[0])[:3, 3]
    colors = (oracle._spherical_harmonics(degree, directions, sh) + 0.5).clamp_min(0)
    y, x = torch.meshgrid(torch.arange(HEIGHT) + 0.5, torch.arange(WIDTH) + 0.5, indexing="ij")
    image, light = means.new_zeros(HEIGHT, WIDTH, 3), means.new_ones(HEIGHT, WIDTH)
    ended = torch.zeros(HEIGHT, WIDTH, dtype=torch.bool)
    for i in depths[0].argsort(stable=True):
        if depths[0, i] < 0.01:
            continue
        dx, dy, (a, b, c) = means2d[0, i, 0] - x, means2d[0, i, 1] - y, conics[0, i]
        alpha = (opacities[i] * torch.exp(-(a * dx**2 + c * dy**2) / 2 - b * dx * dy)).clamp_max(
            0.999
        )
        alpha = alpha * (alpha >= 1 / 255)
        ended = ended | (light * (1 - alpha) <= 1e-4)
        alpha = alpha * ~ended
        image, light = image + (alpha * light)[..., None] * colors[i], light * (1 - alpha)
    info = {"means2d": means2d, "conics": conics, "depths": depths, "ended": ended}
    return image[None], 1 - light[None, ..., None], info


@pytest.mark.parametrize(
    "degree, size, is_opaque",
    [(0, 0.05, False), (1, 0.25, True), (2, 0.25, True), (3, 1.2, True)],
)
def test_image_projection_and_gradients(degree, size, is_opaque, cpu_build):
    leaves, viewmats, Ks = scene(size=size, seed=degree)
    wide = [leaf.detach().double().requires_grad_() for leaf in leaves]
    got = cpu_renderer.rasterization(*leaves, viewmats, Ks, WIDTH, HEIGHT, degree)
    wanted = dense_render(*wide, viewmats.double(), Ks.double(), degree)
    assert wanted[2]["ended"].any() == is_opaque  # So the early end of a pixel is tested too.
    torch.testing.assert_close(got[:2], wanted[:2], atol=1e-4, rtol=0, check_dtype=False)
    visible = (got[2]["radii"] > 0).all(-1)
    assert 0 < visible.sum() < visible.numel()
    for key in ("means2d", "conics", "depths"):
        torch.testing.assert_close(
            got[2][key][visible], wanted[2][key][visible].float(), atol=1e-4, rtol=1e-3
        )

    weights = torch.randn(HEIGHT, WIDTH, 4)
    ours, theirs = (
        torch.autograd.grad((torch.cat(out[:2], -1) * weights).sum(), [*inputs, out[2]["means2d"]])
        for out, inputs in ((got, leaves), (wanted, wide))
    )
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).norm() < 1e-3 * b.norm()


def test_same_bits_with_any_thread_count(threads):
    leaves, viewmats, Ks = scene(3000)
    results = []
    for count in (1, 3):
        threads(count)
        image = cpu_renderer.rasterization(*leaves, viewmats, Ks, WIDTH, HEIGHT, 3)[0]
        results.append([image, *torch.autograd.grad(image.square().sum(), leaves)])
    torch.testing.assert_close(*results, atol=0, rtol=0)


@pytest.mark.parametrize("count", [0, 5])
def test_no_gaussians_or_broken_ones_render_nothing(count):
    leaves, viewmats, Ks = scene(count)
    leaves[0] = leaves[0] * float("nan")
    image, alphas, _ = cpu_renderer.rasterization(*leaves, viewmats, Ks, WIDTH, HEIGHT, 3)
    assert not image.any() and not alphas.any()


def test_the_gpu_call_fits_gsplats_signature(monkeypatch):
    from splat_ssim.training import renderer

    signature, calls = inspect.signature(gsplat.rasterization), []

    def stand_in(*args, **kwargs):
        calls.append(signature.bind(*args, **kwargs).arguments)
        return cpu_renderer.rasterization(**{k: v for k, v in calls[0].items() if k != "packed"})

    monkeypatch.setattr(gsplat, "rasterization", stand_in)
    leaves, viewmats, Ks = scene()
    image, _, _ = renderer.rasterizer(torch.device("cuda"))(
        *leaves, viewmats, Ks, WIDTH, HEIGHT, sh_degree=2
    )
    assert calls[0]["packed"] is False and calls[0]["sh_degree"] == 2
    assert image.shape == (1, HEIGHT, WIDTH, 3)

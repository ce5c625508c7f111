"""The manual's links lead somewhere, and its snippets for trainers give those trainers' losses."""

import re
import textwrap
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import pytorch_msssim
import torch

from splat_ssim.profiling import conv_loss
from tests.images import textbook_loss

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("c*/**/README.md")]


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_within_the_project_leads_somewhere(page):
    links = re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    assert links
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_in(target), f"{path}#{anchor}"


def run_snippet(page, containing, **variables):
    """Runs the page's first block of code that has this text. Of a diff, it runs the new lines."""
    blocks = re.findall(r"```(?:python|diff)\n(.*?) *```", (ROOT / page).read_text("utf-8"), re.S)
    code = textwrap.dedent(next(block for block in blocks if containing in block))
    exec(re.sub(r"^-.*|^\+", "", code, flags=re.MULTILINE), variables)
    return variables


@pytest.fixture
def images(kernels_only):
    render, noise = torch.rand(2, 1, 3, 30, 40)
    return render, 0.7 * render + 0.3 * noise


def test_the_edits_for_inrias_trainer(images):
    render, target = images
    expected = pytest.approx(conv_loss(render, target).item(), abs=1e-5)
    assert run_snippet("README.md", "-loss", render=render, target=target)["loss"] == expected
    names = {"image": render[0], "gt_image": target[0], "opt": SimpleNamespace(lambda_dssim=0.2)}
    assert run_snippet("docs/switching.md", "opt.lambda_dssim", **names)["loss"] == expected


def test_the_edits_for_gsplat_and_splatfacto(images):
    score = pytorch_msssim.ssim(*images, data_range=1.0)
    loss = 0.7 * (images[0] - images[1]).abs().mean() + 0.3 * (1 - score)
    expected = pytest.approx(loss.item(), abs=1e-5)
    render, target = (image.permute(0, 2, 3, 1).contiguous() for image in images)
    config = SimpleNamespace(ssim_lambda=0.3)

    gsplat = run_snippet("docs/switching.md", "cfg.", colors=render, pixels=target, cfg=config)
    assert gsplat["loss"] == expected
    assert gsplat["ssimloss"] == pytest.approx(1 - score.item(), abs=1e-5)

    names = {"pred_img": render[0], "gt_img": target[0], "self": SimpleNamespace(config=config)}
    assert run_snippet("docs/switching.md", "main_loss", **names)["main_loss"] == expected


def assert_same_with_gradient(got, wanted, render):
    assert got.item() == pytest.approx(wanted.item(), abs=1e-5)
    ours, theirs = (torch.autograd.grad(loss, render)[0] for loss in (got, wanted))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()


def test_the_recipe_for_gsplats_masks(images):
    colors, pixels = (image.permute(0, 2, 3, 1).contiguous() for image in images)
    masks = torch.rand(1, 30, 40) > 0.3
    m = masks[..., None].float()
    names = {"colors": colors.requires_grad_(), "pixels": pixels, "m": m}
    found = run_snippet("docs/switching.md", "m.mean()", **names)

    l1 = (colors[masks] - pixels[masks]).abs().mean()
    score = pytorch_msssim.ssim(*((each * m).movedim(-1, 1) for each in (colors, pixels)), 1.0)
    assert_same_with_gradient(found["l1loss"] + found["ssimloss"], l1 + 1 - score, colors)


def test_the_recipes_for_masks_weights_and_other_terms(images):
    render, target = images[0].requires_grad_(), images[1]
    mask, weights, alpha = torch.rand(3, 1, 1, 30, 40)
    background = torch.rand(1, 3, 1, 1)
    names = {"mask": mask, "weights": weights, "alpha": alpha, "background": background}
    found = run_snippet(
        "docs/switching.md", "multiplied =", torch=torch, render=render, target=target, **names
    )

    def textbook(x, y, lambda_dssim=0.2):
        return textbook_loss(x.double(), y.double(), lambda_dssim, reduction="none")

    wanted = {
        "multiplied": textbook(render * mask, target * mask),
        "weighted": weights * textbook(render, target),
        "blended": textbook(
            render + (1 - alpha) * background, mask * target + (1 - mask) * background
        ),
        "with_error_map": textbook(render, target),
        "squared": 0.8 * (render - target) ** 2 + 0.2 * textbook(render, target, 1.0),
    }
    for name, loss_map in wanted.items():
        assert_same_with_gradient(found[name], loss_map.mean(), render)


def test_the_snippets_that_time_a_loop(images):
    leaf, target = images[0].requires_grad_(), images[1]
    names = {"render": lambda step: leaf.sigmoid(), "target": target, "writer": mock.Mock()}
    found = run_snippet("docs/speed.md", "TimedLoss(", steps=26, **names)
    assert found["timed_loss"].summary()["speedup/loss"] > 0
    found = run_snippet("docs/speed.md", "LossComparison(", optimizers=[], **{**found, "step": 0})
    assert found["comparison"].summary()["versus/value_difference"] < 1e-5


def test_the_appearance_snippet_is_the_usual_loss_if_nothing_is_corrected(images):
    render, target = images
    names = {"corrected": render, "render": render, "target": target}
    loss = run_snippet("docs/switching.md", "exponents", **names)["loss"]
    assert loss == pytest.approx(conv_loss(render, target).item(), abs=1e-5)


def test_the_first_example_of_the_api(kernels_only):
    variables = run_snippet("docs/api.md", "terms.loss")
    expected = conv_loss(variables["render"], variables["target"]).item()
    assert variables["loss"].item() == pytest.approx(expected, abs=1e-5)

"""What is released: these lists may grow, and nothing in them may change."""

import importlib
import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import splat_ssim as S
from splat_ssim._options import NAMES
from tests.images import noisy_pair

WEIGHTS = "weights=(0.0448, 0.2856, 0.3001, 0.2363, 0.1333)"
MSSSIM = "data_range=255, size_average=True, win_size=11, win_sigma=1.5"
K = "K=(0.01, 0.03)"
KORNIA = "window_size, max_val=1.0, eps=1e-12, padding='same'"
KORNIA_LOSS = "window_size, max_val=1.0, eps=1e-12, reduction='mean', padding='same'"
OPTIONS = (
    "*, padding='same', channel_axis=None, data_range=1.0, mask=None, reduction='mean', "
    f"backend='auto', window={S.Window()}, channel_weights=None, exponents=None, clamp=False, "
    "kernel='auto'"
)
SIGNATURES = {
    "functional": {
        "photometric_loss": "render, target, lambda_dssim=0.2, **options",
        "photometric_terms": "render, target, lambda_dssim=0.2, **options",
        "l1_and_ssim": "render, target, **options",
        **dict.fromkeys(["ssim", "dssim", "ssim_db", "ssim_components"], "a, b, **options"),
        "fused_ssim": "img1, img2, padding='same', train=True",
    },
    "_install": {"install": "*, compare=False, logdir=None"},
    "multiscale": {"ms_ssim": f"a, b, *, {WEIGHTS}, **options"},
    "modules": {
        "PhotometricLoss": "lambda_dssim=0.2, **options",
        "PhotometricLoss.forward": "self, render, target, mask=None",
        "SSIM": "**options",
        "SSIM.forward": "self, a, b, mask=None",
        "MSSSIM": f"*, {WEIGHTS}, **options",
        "MSSSIM.forward": "self, a, b, mask=None",
    },
    "window": {
        "Window": "size=11, sigma=1.5, uniform=False, sample_covariance=False, k1=0.01, k2=0.03"
    },
    "compat.fused_ssim": {
        **dict.fromkeys(["fused_ssim", "fused_ssim3d"], "img1, img2, padding='same', train=True"),
        "fused_l1_ssim": "img1, img2, padding='valid'",
        "fused_l1_ssim_loss": "img1, img2, ssim_weight=0.2, padding='same', train=True",
        "FusedSSIMMap.apply": "C1, C2, img1, img2, padding='same', train=True, spatial_dims=2",
    },
    "compat.inria": {
        "ssim": "img1, img2, window_size=11, size_average=True",
        "l1_loss": "network_output, gt",
    },
    "compat.kornia": {
        "ssim": f"img1, img2, {KORNIA}",
        "SSIM": KORNIA,
        "ssim_loss": f"img1, img2, {KORNIA_LOSS}",
        "SSIMLoss": KORNIA_LOSS,
    },
    "compat.pytorch_msssim": {
        "ssim": f"X, Y, {MSSSIM}, win=None, {K}, nonnegative_ssim=False",
        "ms_ssim": f"X, Y, {MSSSIM}, win=None, weights=None, {K}",
        "SSIM": f"{MSSSIM}, channel=3, spatial_dims=2, {K}, nonnegative_ssim=False",
        "MS_SSIM": f"{MSSSIM}, channel=3, spatial_dims=2, weights=None, {K}",
    },
    "profiling": {
        **dict.fromkeys(
            ["conv_loss", "separable_loss"],
            "render, target, lambda_dssim=0.2, *, padding='same', channel_axis=None",
        ),
        "LossComparison": "writer=None",
        "LossComparison.measure": "self, step, render, losses, optimizers=None",
        "TimedLoss": "loss, writer=None, baseline='conv'",
        **dict.fromkeys(["TimedLoss.summary", "TimedLoss.table"], "self"),
        **dict.fromkeys(["LossComparison.summary", "LossComparison.table"], "self"),
    },
}
FLAGS = {
    "benchmark": "device sizes full tasks layouts dtypes scaling rounds seconds "
    "slowest out contenders",
    "run": "compare logdir",
    "score": "padding background masks json map",
    "train": "data out ssim compare compare-every lambda-dssim steps downscale background "
    "max-gaussians seed device resume overwrite checkpoint-every cache-gb "
    "profile model images test-every kernel",
}


def with_options_spelled_out(name, parameters):
    options = OPTIONS
    if name in ("ms_ssim", "MSSSIM"):
        options = options.replace("*, padding='same'", "padding='valid'")
    if name == "ssim_components":
        options = options.replace("'mean'", "'none'")
    return f"({parameters.replace('**options', options)})"


@pytest.mark.parametrize("module", SIGNATURES)
def test_names_parameters_and_defaults(module):
    for name, wanted in SIGNATURES[module].items():
        found = importlib.import_module(f"splat_ssim.{module}")
        for part in name.split("."):
            found = getattr(found, part)
        parameters = inspect.signature(found).parameters.values()
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
        assert str(bare) == with_options_spelled_out(name, wanted), name


def test_the_package_exports_these_and_no_more():
    modules = "functional", "multiscale", "modules", "window", "_install"
    names = {name for module in modules for name in SIGNATURES[module] if "." not in name}
    assert set(S.__all__) == names and all(callable(getattr(S, name)) for name in names)
    assert " ".join(NAMES) == (
        "padding channel_axis data_range mask reduction backend window channel_weights exponents "
        "clamp kernel"
    )


@pytest.mark.parametrize("command", FLAGS)
def test_the_help_lists_the_flags_and_needs_no_torch(command):
    program = [sys.executable, "-X", "importtime", "-m", "splat_ssim", command, "--help"]
    done = subprocess.run(program, capture_output=True, text=True, check=True)
    usage = done.stdout
    assert "argparse" in done.stderr and "torch" not in done.stderr
    assert set(FLAGS[command].split()) <= set(re.findall(r"--([\w-]+)", usage))


def test_a_module_pickled_by_release_0_1_loads():
    module = pickle.loads(Path(__file__).with_name("photometric_loss_0.1.pickle").read_bytes())
    x, y = noisy_pair(12, 14)
    mask, window = torch.arange(12 * 14).view(12, 14) % 5 > 0, S.Window(k2=0.05)
    assert not list(module.buffers())
    assert module(x, y) == S.photometric_loss(x, y, 0.3, padding="valid", window=window, mask=mask)

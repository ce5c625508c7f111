"""Starts the trainer, and reads what it wrote."""

from pathlib import Path

import torch

from splat_ssim.cli import main
from splat_ssim.training.config import Config
from splat_ssim.training.data import read_capture
from splat_ssim.training.distributed import ProcessGroup
from splat_ssim.training.trainer import Trainer

ROOT = Path(__file__).parents[2]


def flags(scene, out, *more):
    return ["--data", str(scene), "--out", str(out), "--device", "cpu", *map(str, more)]


def train(*arguments):
    return main(["train", *flags(*arguments)])


def checkpoint(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


def assert_same_gaussians(a, b):
    torch.testing.assert_close(
        checkpoint(a)["gaussians"], checkpoint(b)["gaussians"], atol=0, rtol=0
    )


def lone_trainer(scene, **config):
    return Trainer(
        Config(data=scene, **config), read_capture(scene), ProcessGroup(torch.device("cpu"))
    )

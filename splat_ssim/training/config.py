"""The trainer's settings, with their defaults and their checks."""

import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .._options import Kernel
from .._resources import resource
from ..support.errors import UserError

# What a resumed run must share with the run that it continues.
FIXED_ON_RESUME = (
    "ssim",
    "lambda_dssim",
    "downscale",
    "seed",
    "background",
    "max_gaussians",
    "test_every",
)
PATHS = ("data", "model", "images")


@dataclass(frozen=True)
class Config:
    """splat_ssim/flags.py explains each field."""

    data: Path | None = None
    model: Path | None = None
    images: Path | None = None
    test_every: int | None = None
    out: Path | None = None
    ssim: Literal["fused", "conv", "separable"] = "fused"
    kernel: Kernel = "auto"
    compare: Literal["auto", "conv", "separable", "fused-ssim", "none"] = "auto"
    compare_every: int | None = None
    lambda_dssim: float = 0.2
    steps: int | None = None
    downscale: int = 1
    background: Literal["black", "white", "random"] = "black"
    max_gaussians: int | None = None
    seed: int = 42
    device: str = "auto"
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int = 500
    cache_gb: float | None = None
    profile: bool = False

    @property
    def scene(self) -> Path | None:
        """None for the demo."""
        return self.data or self.model

    @property
    def place(self) -> Path:
        """The scene's folder, as an absolute path."""
        path = self.scene.resolve() if self.scene else resource("data") / "demo"
        return path.parent if path.suffix.lower() == ".json" else path

    @property
    def baseline(self) -> str | None:
        """The loss to compare with, if there is one."""
        if self.compare == "auto":
            return "conv" if self.ssim == "fused" else None
        return None if self.compare == "none" else self.compare

    def check(self) -> None:
        for name in ("steps", "downscale", "compare_every", "checkpoint_every", "max_gaussians"):
            value = getattr(self, name)
            if value is not None and value < 1:
                raise UserError(f"--{name.replace('_', '-')} must be 1 or more, got {value}")
        if self.test_every is not None and (self.test_every < 0 or self.test_every == 1):
            raise UserError(f"--test-every must be 0, or 2 or more, got {self.test_every}")
        if not 0 <= self.lambda_dssim <= 1:
            raise UserError(f"--lambda-dssim must be between 0 and 1, got {self.lambda_dssim}")
        if not 0 <= self.seed < 2**63:
            raise UserError(f"--seed must be between 0 and 2^63, got {self.seed}")
        if self.compare == self.ssim:
            raise UserError(f"--compare and --ssim both name {self.ssim}; pass another loss")
        if self.compare == "fused-ssim" and importlib.util.find_spec("fused_ssim") is None:
            raise UserError("--compare fused-ssim: the package fused_ssim is not installed")
        if self.kernel != "auto" and self.ssim != "fused":
            raise UserError(f"--kernel {self.kernel} is for --ssim fused, not --ssim {self.ssim}")
        if self.resume and self.overwrite:
            raise UserError("--resume continues a run and --overwrite discards it; pass one")

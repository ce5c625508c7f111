"""The trainer's flags."""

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
    """Trains 3D Gaussian splatting on photos with known poses. It also runs under torchrun."""

    data: Path | None = None
    """The folder of a COLMAP scene, or one with a transforms.json. The default is the demo."""
    model: Path | None = None
    """The COLMAP model's folder, or the transforms file, if it is not found under --data."""
    images: Path | None = None
    """The folder of the photos, if it is not found under --data."""
    test_every: int | None = None
    """Hold out every Nth photo, or none with 0. The default is the scene's own split, or else 8."""
    out: Path | None = None
    """The folder for the results. The default is a new one under results/."""
    ssim: Literal["fused", "conv", "separable"] = "fused"
    """The loss to train with. fused is our kernel, and conv is five dense 11x11 convolutions."""
    kernel: Kernel = "auto"
    """The GPU kernels that --ssim fused uses. A photo with a mask always uses saved-maps."""
    compare: Literal["auto", "conv", "separable", "fused-ssim", "none"] = "auto"
    """Also time this loss, and log the speed-up. auto is conv for --ssim fused, and else none."""
    compare_every: int | None = None
    """The steps between two timings. The default is 50, but auto times a long run 100 times."""
    lambda_dssim: float = 0.2
    """The weight of 1 - SSIM in the loss. L1 has the rest."""
    steps: int | None = None
    """The number of iterations. The default is 30000, or 2000 for the demo."""
    downscale: int = 1
    """Shrink the photos by this factor. If the scene has an images_N folder, that is used."""
    background: Literal["black", "white", "random"] = "black"
    """The colour behind the Gaussians, and behind transparent photos."""
    max_gaussians: int | None = None
    """Stop adding Gaussians once there are this many."""
    seed: int = 42
    """The seed for the order of the photos, and for all other random choices."""
    device: str = "auto"
    """cpu, cuda or cuda:N. auto uses a GPU if there is one."""
    resume: bool = False
    """Continue the run in --out, or this scene's latest run, with the settings that it had."""
    overwrite: bool = False
    """Replace an earlier run's results in --out."""
    checkpoint_every: int = 500
    """The steps between two checkpoints."""
    cache_gb: float | None = None
    """GB of memory for photos, by default 40 percent of the RAM. The rest are read at each use."""
    profile: bool = False
    """Write trace.json, a torch.profiler trace of five iterations."""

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

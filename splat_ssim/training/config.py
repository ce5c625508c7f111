"""The trainer's flags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .._options import Kernel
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
    """Train 3D Gaussian splatting on a capture. Also runs under torchrun."""

    data: Path | None = None
    """A COLMAP scene's folder, or one with a transforms.json. Default: the demo scene."""
    model: Path | None = None
    """The COLMAP model's folder, or the transforms file, if it is not found under --data."""
    images: Path | None = None
    """The photos' folder, if it is not found."""
    test_every: int | None = None
    """Hold out every Nth photo; 0 trains on all. Default: the capture's own split, else 8."""
    out: Path | None = None
    """The folder for results. Default: a new one under results/."""
    ssim: Literal["fused", "conv", "separable"] = "fused"
    """The loss to train on. conv is the autograd baseline: five dense 11x11 convolutions."""
    kernel: Kernel = "auto"
    """The GPU kernels of --ssim fused. A photo with a mask always takes saved-maps."""
    compare: Literal["conv", "separable"] | None = None
    """Also time some iterations with this loss, and log the speed-up."""
    compare_every: int = 50
    """Steps between those timings."""
    lambda_dssim: float = 0.2
    """The weight of 1 - SSIM; L1 has the rest."""
    steps: int | None = None
    """The schedule scales with it. Default: 30000, or 2000 for the demo."""
    downscale: int = 1
    """Shrink the photos by this factor. A ready-made images_N folder is preferred."""
    background: Literal["black", "white", "random"] = "black"
    """What shows behind the splats, and through transparent photos."""
    max_gaussians: int | None = None
    """Stop adding Gaussians once there are this many."""
    seed: int = 42
    device: str = "auto"
    """cpu, cuda or cuda:N. auto takes a GPU if there is one."""
    resume: bool = False
    """Continue the run in --out, or the latest of this scene, with the flags that it had."""
    overwrite: bool = False
    """Replace an earlier run's results in --out."""
    checkpoint_every: int = 500
    """Steps between checkpoints."""
    cache_gb: float | None = None
    """Memory for photos; the rest stream from disk. Default: 40 percent of the machine's."""
    profile: bool = False
    """Write trace.json, a torch.profiler trace of five iterations."""

    @property
    def scene(self) -> Path | None:
        """None for the demo."""
        return self.data or self.model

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
            raise UserError(f"--compare {self.compare} needs another loss than --ssim {self.ssim}")
        if self.kernel != "auto" and self.ssim != "fused":
            raise UserError(f"--kernel {self.kernel} is for --ssim fused, not --ssim {self.ssim}")
        if self.resume and self.overwrite:
            raise UserError("--resume continues a run and --overwrite discards it; pass one")

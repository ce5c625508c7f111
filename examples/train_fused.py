"""Fits 2D Gaussians to a picture with the fused loss, and times it against convolutions."""

import argparse

import torch
import torch.nn.functional as F
from torch import Tensor

from splat_ssim import photometric_loss
from splat_ssim.profiling import TimedLoss


class Gaussians2D(torch.nn.Module):
    """Axis-aligned 2D Gaussians, whose colours add up. They stand in for a real renderer."""

    def __init__(self, count: int, height: int, width: int) -> None:
        super().__init__()
        self.means = torch.nn.Parameter(torch.rand(count, 2))  # [N,2], from 0 to 1
        self.log_scales = torch.nn.Parameter(torch.full((count, 2), -3.0))  # [N,2]
        self.colours = torch.nn.Parameter(torch.full((count, 3), 32 / count))  # [N,3]
        self.height = height
        self.width = width

    def falloff(self, axis: int, pixels: int) -> Tensor:
        positions = torch.linspace(0, 1, pixels, device=self.means.device)
        distances = (positions - self.means[:, axis, None]) / self.log_scales[:, axis, None].exp()
        # The clamp keeps the tails away from denormal numbers, which are slow on a CPU.
        return torch.exp(-0.5 * distances.square().clamp(max=36))  # [N,pixels]

    def forward(self) -> Tensor:
        rows = self.falloff(0, self.height)  # [N,H]
        columns = self.falloff(1, self.width)  # [N,W]
        coloured_rows = self.colours.T[:, None] * rows.T  # [3,H,N]
        return (coloured_rows @ columns)[None]  # [1,3,H,W]


def make_target(height: int, width: int) -> Tensor:
    """A smooth, random picture, as [1,3,H,W]."""
    return F.interpolate(torch.rand(1, 3, 12, 16), (height, width), mode="bilinear")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--height", type=int, default=360)
    parser.add_argument("--width", type=int, default=480)
    parser.add_argument("--logdir", help="TensorBoard's folder; by default one under results/")
    flags = parser.parse_args()

    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    target = make_target(flags.height, flags.width).to(device)
    gaussians = Gaussians2D(1000, flags.height, flags.width).to(device)
    optimizer = torch.optim.Adam(gaussians.parameters(), lr=0.003)

    # This one line logs the speed-up. Without it, call photometric_loss itself.
    timed_loss = TimedLoss(photometric_loss, flags.logdir, baseline="conv")

    for step in range(flags.steps):
        render = gaussians()
        loss = timed_loss(render, target, lambda_dssim=0.2)
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        if step % 100 == 0 or step == flags.steps - 1:
            print(f"step {step}: loss {loss.item():.4f}")

    print(timed_loss.table())


if __name__ == "__main__":
    main()

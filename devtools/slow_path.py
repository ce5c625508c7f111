"""Counts what the one-pass kernel's float64 path costs, for a 16×16 patch far outside the range."""

from __future__ import annotations

from typing import NamedTuple, Sequence
from unittest import mock

import torch

from splat_ssim.backends.check import REQUEST
from splat_ssim.backends.cuda import grid, plans, source
from splat_ssim.backends.cuda.driver import BaseContext
from splat_ssim.backends.cuda.launcher import Launch, launch
from splat_ssim.backends.cuda.nvrtc import Nvrtc
from splat_ssim.backends.problem import Images, Problem, Variant

from .compilers import machine_code
from .host import HostGpu
from .sass import Memory, count_slow_path


class SlowPath(NamedTuple):
    """Warp instructions of the block that holds the patch."""

    float64: int
    total: int  # with the tile's fast path


def count_patch(
    compiler: Nvrtc, variant: Variant, tile_height: int, brightness: float, in_target: bool
) -> SlowPath | None:
    """The patch lies in the middle of one tile. None if that does not take the float64 path."""
    tile = source.tile_for(variant)
    generator = torch.Generator().manual_seed(0)
    # Against a flat target, a patch in the render alone loses every window that touches it.
    y = torch.full((1, 3, tile_height, tile.width), 0.1)
    x = y + 0.01 * torch.rand(y.shape, generator=generator)
    top, left = tile_height // 2 - 8, tile.width // 2 - 8
    for image in (x, y) if in_target else (x,):
        image[..., top : top + 16, left : left + 16] += brightness - 0.1
    if variant.interleaved:
        x, y = (image.contiguous(memory_format=torch.channels_last) for image in (x, y))

    # The source's run on the host finds the lost pixels, and the machine code is walked with them.
    buffers: list[torch.Tensor] = []
    arguments: list[bytes] = []

    def noting_launch(context: BaseContext, launches: Sequence[Launch], problem: Problem) -> None:
        arguments.append(bytes(problem))
        launch(context, launches, problem)

    def zeroed_floats(shape: tuple[int, ...]) -> torch.Tensor:
        buffers.append(torch.zeros(shape))
        return buffers[-1]

    with HostGpu().active() as gpu, mock.patch.object(grid, "tile_height", lambda *_: tile_height):
        plan = plans.OnePassPlan(gpu.kernels.load(variant), REQUEST, Images(x, y))
        with mock.patch.object(plans, "launch", noting_launch):  # noqa: SIM117
            with mock.patch.object(plan, "new_floats", zeroed_floats):
                plan.forward(Images(x, y), save=True)
    partials = max(buffers, key=torch.Tensor.numel)
    if not partials[4 * 3 :].view(torch.int32).any():  # after the three planes' sums
        return None

    cubin, _ = machine_code(compiler, variant, 89)
    words = partials.numpy().view("uint32").astype("int64")
    lost_runs = Memory(partials.data_ptr(), words)
    return SlowPath(
        *count_slow_path(cubin, "ssim_one_pass", 0, tile.threads, arguments[0], lost_runs)
    )

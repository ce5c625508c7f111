"""Counts what one step of the CUDA kernels costs. Nothing here is a time on a GPU."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Iterator, NamedTuple, Sequence
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from splat_ssim import l1_and_ssim, photometric_loss
from splat_ssim._options import Kernel
from splat_ssim.backends.check import REQUEST, TWO_TERMS_REQUEST
from splat_ssim.backends.cuda import grid, source
from splat_ssim.backends.cuda.driver import CUDA
from splat_ssim.backends.cuda.launcher import Launch
from splat_ssim.backends.cuda.nvrtc import Nvrtc
from splat_ssim.backends.cuda.one_pass import OnePassPlan
from splat_ssim.backends.cuda.saved_maps import SavedMapsPlan
from splat_ssim.backends.cuda.tiled_plan import Loaded
from splat_ssim.backends.params import KernelParams, Variant
from splat_ssim.backends.request import GradOutputs, Images

from . import waves
from .compilers import ARCHITECTURES, EVERY_VARIANT, machine_code, ptx, resources
from .host import HostGpu
from .sass import count_instructions
from .slow_path import count_patch


class Step(NamedTuple):
    """What is counted."""

    variant: Variant
    is_mixed: bool = False  # whether the target alone is channels-last


KERNELS = {
    "one-pass": Step(Variant(one_pass=True)),
    "two-terms": Step(Variant(one_pass=True, saves_signs=True)),
    "clamped": Step(Variant(one_pass=True, clamps=True)),
    "saved-maps": Step(Variant()),
}
LAYOUTS = {"planar": False, "channels-last": True, "mixed": False}  # whether x is interleaved
HEIGHT, WIDTH = 1080, 1920
ROWS = {
    "tile": "tile (w x h x channels), threads",
    "blocks": "blocks",
    "resident_blocks": "  and what 128 sm_89 SMs hold",
    "instructions": "instructions, sm_89 [285; 350]",
    "instructions_at_size": "  at --size [350; 400 at 800]",
    "bytes": "distinct global bytes [12; 44]",
    "bytes_scaled": "  with a grad_output other than 1 [20; 44]",
    "bytes_uint8": "  with a uint8 target",
    "bytes_value": "  with no gradient",
    "requested_bytes": "global bytes requested, halos included",
    "sector_bytes": "  in whole 32-byte sectors",
    "held_bytes": "bytes held from forward to backward",
    "shared_words": "shared words read",
    "backward_shared_words": "  by backward [16]",
    "conflicts": "  share of accesses with a bank conflict",
    "launches": "launches [3]",
    "torch_work": "torch fills, copies and syncs [0]",
    "python_us": "Python over an empty Function, us [60]",
    "python_and_ctypes_us": "  with ctypes' three launch calls",
    "empty_us": "  the empty Function itself",
}


class TorchWork(TorchDispatchMode):
    """Lists the torch operators that would launch, copy or synchronise: all but views and empty."""

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not op.is_view and "empty" not in op.name():
            self.names.append(op.name())
        return op(*args, **(kwargs or {}))


def _images(step: Step, height: int, width: int) -> tuple[torch.Tensor, torch.Tensor]:
    x, y = torch.rand(1, 3, height, width), torch.rand(1, 3, height, width)
    if step.variant.interleaved:
        x = x.contiguous(memory_format=torch.channels_last)
    if step.variant.interleaved or step.is_mixed:
        y = y.contiguous(memory_format=torch.channels_last)
    return x, y


def _terms(step: Step, x: torch.Tensor, y: torch.Tensor) -> list[torch.Tensor]:
    """What the step differentiates."""
    if step.variant.saves_signs:
        return list(l1_and_ssim(x, y, backend="fused", kernel="one-pass"))
    kernel: Kernel = "one-pass" if step.variant.one_pass else "saved-maps"
    return [photometric_loss(x, y, clamp=step.variant.clamps, backend="fused", kernel=kernel)]


@contextlib.contextmanager
def _host(flavour: str = "plain", edit: Any = None) -> Iterator[HostGpu]:
    unchecked = mock.patch(
        "splat_ssim.backends.cuda.kernels.check_kernels"
    )  # The tests check them.
    unwarned = mock.patch("splat_ssim.backends.devices.warn_if_far_outside")  # That is no step's.
    with HostGpu(flavour, edit=edit).active("forward") as gpu, unchecked, unwarned:
        yield gpu


def count_step(
    step: Step, height: int, width: int, grad_output: float | None = 1, edit: Any = None
) -> dict[str, Any]:
    """What the host's counters see, per element. With no grad_output, of the value alone."""
    variant = step.variant
    x, y = _images(step, height, width)
    y = (y * 255).byte() if variant.y == torch.uint8 else y
    x.requires_grad_(grad_output is not None)
    scale, unseen = (
        torch.tensor(float(grad_output or 0)),
        "splat_ssim._torch_versions._in_dispatch_mode",
    )
    with _host("counted", edit) as gpu, mock.patch(unseen, bool):
        gpu.take_counts(), gpu.take_launches()
        with TorchWork() as work:
            terms = _terms(step, x, y)
            forward, held = gpu.take_counts(), getattr(terms[0].grad_fn, "saved", torch.empty(0))
            if grad_output is not None:
                torch.autograd.grad(terms, x, [scale] * len(terms))
        backward = gpu.take_counts()
        both = type(forward)(*(a + b for a, b in zip(forward, backward)))
        return {
            "bytes": both.distinct_bytes / x.numel(),
            "requested_bytes": both.requested_bytes / x.numel(),
            "sector_bytes": both.sector_bytes / x.numel(),
            "held_bytes": 4 * held.numel() / x.numel(),
            "shared_words": both.shared_words_read / x.numel(),
            "backward_shared_words": backward.shared_words_read / x.numel(),
            "conflicts": both.shared_conflicts / both.shared_requests,
            "launches": len(gpu.take_launches()),
            "torch_work": len(work.names),
        }


def count_machine_code(compiler: Nvrtc, step: Step, height: int, width: int) -> dict[str, Any]:
    """The launcher's own launches, counted in place of run. Unless settled, backward scales."""
    variant = step.variant
    cubin, _ = machine_code(compiler, variant, 89)
    counts, grids = [], []

    def launch(context: object, launches: Sequence[Launch], params: KernelParams) -> None:
        for name, blocks, threads, _ in launches:
            argument = bytes(params)
            counts.append(count_instructions(cubin, f"ssim_{name}", blocks, threads, argument))
            grids.append((blocks, params.tile_height))

    x, y = _images(step, height, width)
    names: Any = {name: name for name in source.kernel_names(variant)}  # in place of handles
    loaded = Loaded(mock.Mock(sms=128, driver=mock.Mock(api=CUDA)), variant, names)
    kind = OnePassPlan if variant.one_pass else SavedMapsPlan
    request = TWO_TERMS_REQUEST if variant.saves_signs else REQUEST
    grad_outputs = GradOutputs(torch.ones(()), torch.ones(()) if variant.saves_signs else None)
    with mock.patch(f"{kind.__module__}.launch", launch):
        kind(loaded, request, Images(x, y)).backward(Images(x, y), None, grad_outputs, keep=False)
    return {
        "instructions": sum(counts) / x.numel(),
        "blocks": grids[0][0],
        "tile_height": grids[0][1],
    }


class _Empty(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        ctx.gradient = y
        return x.new_empty(())

    @staticmethod
    def backward(ctx: Any, grad_output: torch.Tensor) -> tuple[torch.Tensor, None]:
        return ctx.gradient, None


def time_python(step: Step) -> dict[str, float]:
    """Microseconds more than an empty Function takes, which shows how busy the machine is.

    All but the driver's launch call counts; then ctypes' part of that too, into an idle driver.
    """
    x, y = _images(step, 32, 32)
    x.requires_grad_()
    grad_output = torch.ones(())
    contenders = [
        lambda: _terms(step, x, y),
        lambda: [_Empty.apply(x, y)],
    ]
    times: list[list[float]] = [[], [], [], []]
    with _host() as gpu:
        contenders[0]()
        driver = gpu.kernels.context.driver
        runs = list(itertools.product([lambda *_: 0, driver.launch_kernel], contenders))
        gpu.controls.standin_run_first_blocks(0)
        gpu.controls.standin_set_device(0)  # as torch leaves it
        for _ in range(10000):
            for samples, (launch, loss) in zip(times, runs, strict=True):
                driver.launch_kernel = launch
                start = time.perf_counter()
                terms = loss()
                torch.autograd.grad(terms, x, [grad_output] * len(terms))
                samples.append(1e6 * (time.perf_counter() - start))
        gpu.controls.standin_set_device(-1)
        gpu.controls.standin_run_first_blocks(-1)
    alone, empty, calling, empty_again = map(statistics.median, times)
    return {
        "python_us": alone - empty,
        "python_and_ctypes_us": calling - empty_again,
        "empty_us": empty,
    }


def _step(kernel: str, layout: str) -> Step:
    step = KERNELS[kernel]
    variant = step.variant._replace(interleaved=LAYOUTS[layout])
    return step._replace(variant=variant, is_mixed=layout == "mixed")


def _column(compiler: Nvrtc, kernel: str, layout: str, size: int) -> dict[str, Any]:
    step = _step(kernel, layout)
    variant = step.variant
    with_bytes = step._replace(variant=variant._replace(y=torch.uint8))
    tile, code = source.tile_for(variant), count_machine_code(compiler, step, HEIGHT, WIDTH)
    first = f"ssim_{source.kernel_names(variant)[0]}"
    # The host's counters are slow: they take two bands of 1080p's tiles, and one for the rest.
    band, square = code["tile_height"], count_machine_code(compiler, step, size, size)
    with mock.patch.object(grid, "tile_height", lambda *_: band):
        return {
            "kernel": kernel,
            "layout": layout,
            "tile": f"{tile.width}x{band}x{tile.channels}, {tile.threads}",
            **code,
            "instructions_at_size": square["instructions"],
            "resident_blocks": 128 * resources(compiler, variant, 89)[first].resident_blocks,
            **count_step(step, 2 * band, WIDTH),
            "bytes_scaled": count_step(step, band, 320, grad_output=2)["bytes"],
            "bytes_uint8": count_step(with_bytes, band, 320)["bytes"],
            "bytes_value": count_step(step, band, 320, grad_output=None)["bytes"],
            **time_python(step),
        }


def _print_counts(columns: list[dict[str, Any]]) -> None:
    print(f"One float32 step at {WIDTH}x{HEIGHT}x3, per element. [limits: one pass; saved maps]")
    print("Counted from the machine code and from the source's run on the host; no GPU was timed.")
    for layout in LAYOUTS:
        chosen = [column for column in columns if column["layout"] == layout]
        for key, title in {"kernel": f"\n{layout:42}", **ROWS}.items():
            values = [column[key] for column in chosen]
            cells = [f"{each:.2f}" if isinstance(each, float) else each for each in values]
            print(f"{title:42}" + "".join(f"{cell:>16}" for cell in cells))


def _print_resources(compiler: Nvrtc, variants: list[Variant]) -> None:
    print(f"\nptxas of NVRTC {compiler.version}, the worst kernel of {len(variants)} variants")
    print("arch    registers  shared bytes  stack [0]  spills [0]  resident warps [>= 8]")
    with ThreadPoolExecutor() as pool:
        for arch in sorted(set(ARCHITECTURES) & set(compiler.architectures)):
            jobs = [pool.submit(resources, compiler, variant, arch) for variant in variants]
            found = [kernel for job in jobs for kernel in job.result().values()]
            registers, shared, stack, spills, *_ = map(max, zip(*found, strict=True))
            warps = min(kernel.resident_warps for kernel in found)
            print(f"sm_{arch:<4}{registers:10}{shared:14}{stack:11}{spills:12}{warps:24}")


def _print_slow_path(compiler: Nvrtc, columns: list[dict[str, Any]]) -> None:
    print("\nOne pass with a 16x16 patch in one tile: that block's warp instructions, sm_89")
    print(f"{'':42}{'float64':>16}{'all':>16}")
    patches = {"2, in both": (2, True), "300, in both": (300, True), "300, in one": (300, False)}
    for column in columns:
        if column["kernel"] != "one-pass" or column["layout"] == "mixed":
            continue
        variant = Variant(interleaved=LAYOUTS[column["layout"]], one_pass=True)
        for name, (brightness, in_target) in patches.items():
            found = count_patch(compiler, variant, column["tile_height"], brightness, in_target)
            cells = found or (0, "the fast path's")
            print(f"{column['layout']:16}at {name:23}{cells[0]:>16}{cells[1]:>16}")


def _print_grids() -> None:
    print("\nThe tiles' height for each number of SMs, and their estimated time over that of the")
    print("best height: by waves and warm-up rows [1.05], and block by block")
    for kernel, layout in itertools.product(
        ("one-pass", "saved-maps"), ("planar", "channels-last")
    ):
        variant = _step(kernel, layout).variant
        print(f"{kernel + ', ' + layout:26}" + "".join(f"{sms:>16}" for sms in waves.SM_COUNTS))
        for width, height in waves.SIZES:
            choices = [waves.judge(variant, width, height, sms) for sms in waves.SM_COUNTS]
            cells = [f"{each.height} {each.by_waves:.2f} {each.by_blocks:.2f}" for each in choices]
            print(f"  {f'{width}x{height}':24}" + "".join(f"{cell:>16}" for cell in cells))


def _try_threads(threads: int) -> None:
    """Gives each kernel the widest tile that has no more threads, and that its blocks can hold."""
    usual_tile_for = source.tile_for

    def tile_for(variant: Variant) -> source.Tile:
        tile = usual_tile_for(variant)
        most = tile.columns if variant.interleaved else 256
        fitting = [each for each in (128, 256) if each <= min(most, threads // tile.channels)]
        return tile._replace(columns=max(fitting, default=64))

    for module in (source, grid):
        mock.patch.object(module, "tile_for", tile_for).start()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--keep", type=Path, metavar="DIR", help="Write the float32 PTX for sm_89 to this folder.")
    add("--size", type=int, default=800, help="Also count a square image with this side.")
    add("--threads", type=int, help="Try blocks of up to this many threads.")
    add("--tile-height", type=int, help="Try tiles of this many rows.")
    add("--nvrtc", type=int, default=13, help="The major version of NVRTC. The default is 13.")
    add(
        "--every-variant",
        action="store_true",
        help="Report the registers and spills for all dtypes, which is slow.",
    )
    add("--json", action="store_true", help="Print only the counts, as JSON.")
    flags = parser.parse_args()
    if flags.threads:
        _try_threads(flags.threads)
    if flags.tile_height:
        tallest = grid.possible_heights(Variant(one_pass=True))[-1]
        if not grid.MIN_HEIGHT <= flags.tile_height <= tallest:
            parser.error(f"--tile-height must be from {grid.MIN_HEIGHT} to {tallest}")
        mock.patch.object(grid, "tile_height", lambda *_: flags.tile_height).start()
    compiler = Nvrtc.find(flags.nvrtc)
    columns = [
        _column(compiler, kernel, layout, flags.size) for kernel in KERNELS for layout in LAYOUTS
    ]
    if flags.json:
        print(json.dumps(columns, indent=2))
        return
    _print_counts(columns)
    _print_slow_path(compiler, columns)
    _print_grids()
    usual = [variant for variant in EVERY_VARIANT if variant.x == variant.y == torch.float32]
    _print_resources(compiler, EVERY_VARIANT if flags.every_variant else usual)
    if flags.keep:
        flags.keep.mkdir(parents=True, exist_ok=True)
        for each in columns:
            variant = _step(each["kernel"], each["layout"]).variant
            path = flags.keep / f"ssim_float32_{each['kernel']}_{each['layout']}_sm_89.ptx"
            path.write_text(ptx(compiler, variant, 89))

"""The source, tile and definitions of each variant of cuda/."""

from __future__ import annotations

from typing import NamedTuple

from ..._resources import resource
from ..problem import FORMATS, Variant

MAIN_SOURCE = "variant.cu"
FINISH_THREADS = SCALE_THREADS = 256
ROWS = 4  # that a block takes in one step
# The fewest threads that keep the halo at a saved-maps tile's sides near a tenth of it. Try others
# with `python scripts/kernel_report.py --threads N --tile-height N`.
PLANAR_THREADS, INTERLEAVED_THREADS = 128, 256


class Tile(NamedTuple):
    """A block's threads, and the columns that it finishes and that it reads on either side."""

    channels: int
    threads: int
    width: int
    reach: int


def tile_for(variant: Variant) -> Tile:
    channels = 3 if variant.interleaved else 1
    threads = INTERLEAVED_THREADS if variant.interleaved else PLANAR_THREADS
    columns = threads // channels // 4 * 4
    # One pass blurs twice, so it reads twice as far. Saved maps are written in 32-byte sectors.
    reach = 10 if variant.one_pass else 5
    unit = 4 if variant.one_pass else 8
    return Tile(channels, threads, (columns - 2 * reach) // unit * unit, reach)


def defines(variant: Variant) -> list[str]:
    tile = tile_for(variant)
    values = {
        "X_FORMAT": FORMATS[variant.x],
        "Y_FORMAT": FORMATS[variant.y],
        "MASKED": int(variant.masked),
        "IS_MAP": int(variant.is_map),
        "CLAMPS": int(variant.clamps),
        "SAVES_SIGNS": int(variant.saves_signs),
        "GROUP": tile.channels,
        "THREADS": tile.threads,
        "TILE_W": tile.width,
        "REACH": tile.reach,
    }
    return [f"-D{name}={value}" for name, value in values.items()]


def kernel_names(variant: Variant) -> list[str]:
    """cuda/NAME.cu holds the kernel ssim_NAME. Bytes have no gradient."""
    if variant.one_pass:
        return ["one_pass", "finish", "scale"]
    if variant.x.is_floating_point:
        return ["forward", "finish", "backward"]
    return ["forward", "finish"]


def sources(variant: Variant) -> dict[str, str]:
    """The files by name, and a main one that includes the variant's kernels."""
    paths = sorted(path for name in ("cuda", "include") for path in resource(name).glob("*.[ch]*"))
    main = "".join(f'#include "{name}.cu"\n' for name in kernel_names(variant))
    return {MAIN_SOURCE: main, **{path.name: path.read_text(encoding="utf-8") for path in paths}}

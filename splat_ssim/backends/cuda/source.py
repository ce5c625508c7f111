"""The source, tile and definitions of each variant of cuda/."""

from __future__ import annotations

from typing import NamedTuple

from ..._resources import NOT_IN_BUNDLE, resource
from ..params import FORMATS, RADIUS, Variant
from ..request import KernelError

MAIN_SOURCE = "variant.cu"
FINISH_THREADS = SCALE_THREADS = 256
ROWS_PER_STEP = SEGMENT_WIDTH = 8
MAX_STEPS = 48  # A block has tables for so many steps.
# The columns that a block reads. Try others with `python scripts/kernel_report.py --threads N`.
COLUMNS = 128
# Three channels of 128 columns need over 48 KB of shared memory. The saved-maps kernels have half
# the halo, so they can take half the columns, and then fit every card.
SAVED_MAPS_CHANNELS_LAST_COLUMNS = 64
LEAST_FALLBACK_BYTES = 18_432  # The float64 fallback's scratch fits into this for any tile.


class Tile(NamedTuple):
    """What one block reads: some channels, and some columns with a halo on either side."""

    channels: int
    columns: int
    halo: int

    @property
    def threads(self) -> int:
        return self.channels * self.columns

    @property
    def width(self) -> int:
        """The columns whose results the block writes."""
        return self.columns - 2 * self.halo


def tile_for(variant: Variant) -> Tile:
    channels = 3 if variant.interleaved else 1
    if variant.one_pass:  # It chains two blurs, so it reads twice as far.
        return Tile(channels, COLUMNS, 2 * RADIUS)
    columns = SAVED_MAPS_CHANNELS_LAST_COLUMNS if variant.interleaved else COLUMNS
    return Tile(channels, columns, RADIUS)


def table_bytes(tile: Tile) -> int:
    """The size of all that comes before the pixels in cuda/forward_shared.h."""
    cancelled_segments = 8 * tile.threads
    shifts_and_tile = 64
    source_rows = 4 * (MAX_STEPS + 2) * ROWS_PER_STEP
    column_weights = 4 * tile.columns
    return cancelled_segments + shifts_and_tile + source_rows + column_weights


def dynamic_shared_bytes(variant: Variant) -> int:
    """What a launch must provide for the one-pass kernel. cuda/one_pass.cu asserts that it fits."""
    if not variant.one_pass:
        return 0
    tile = tile_for(variant)
    segments = ROWS_PER_STEP * tile.columns // SEGMENT_WIDTH
    pixel_bytes = 16 * segments * (SEGMENT_WIDTH * tile.channels + 1)
    return table_bytes(tile) + max(pixel_bytes, LEAST_FALLBACK_BYTES)


def variant_within(variant: Variant, max_threads: int, max_shared_bytes: int) -> Variant:
    """The variant itself if a card can hold its blocks, and else that with one channel a block.

    The latter reads channels-last images too, through their strides.
    """
    has_the_threads = tile_for(variant).threads <= max_threads
    has_the_memory = dynamic_shared_bytes(variant) <= max_shared_bytes
    return variant if has_the_threads and has_the_memory else variant._replace(interleaved=False)


def defines(variant: Variant) -> list[str]:
    tile = tile_for(variant)
    values = {
        "X_FORMAT": FORMATS[variant.x],
        "Y_FORMAT": FORMATS[variant.y],
        "MASKED": int(variant.masked),
        "IS_MAP": int(variant.is_map),
        "CLAMPS": int(variant.clamps),
        "SAVES_SIGNS": int(variant.saves_signs),
        "CHANNELS": tile.channels,
        "COLUMNS": tile.columns,
        "HALO": tile.halo,
        "MAX_STEPS": MAX_STEPS,
        "DYNAMIC_SHARED_BYTES": dynamic_shared_bytes(variant),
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
    if not paths:
        raise KernelError(f"the CUDA sources are missing, perhaps because {NOT_IN_BUNDLE}")
    main = "".join(f'#include "{name}.cu"\n' for name in kernel_names(variant))
    return {MAIN_SOURCE: main, **{path.name: path.read_text(encoding="utf-8") for path in paths}}

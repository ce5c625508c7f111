"""Chooses the height of the tiles for an image and a card.

A tile spends its first rows on its halo, so it should be tall. But the card runs its blocks in
waves, and the last wave should not leave most of it idle.
"""

from __future__ import annotations

import functools
import math

from ..params import Variant
from .source import MAX_STEPS, ROWS_PER_STEP, tile_for

THREADS_PER_SM = 384  # So many are resident, at up to 168 registers each.
MIN_HEIGHT = 20
# The estimated share of its full speed that an SM reaches with fewer threads than it can hold.
SPEED_WITH_THREADS = {128: 0.62, 192: 0.76, 256: 0.89}
# Only the first wave is sure to be spread evenly over the SMs, so in a near tie one wave wins.
RISK_OF_LATER_WAVES = 1.05


def warm_up_rows(variant: Variant) -> int:
    """What a tile costs beyond its own rows, in rows. It is fitted to counted instructions."""
    return 15 if variant.one_pass else 13


def resident_blocks(threads: int) -> int:
    return max(1, THREADS_PER_SM // threads)


def speed_of_sm(blocks: int, threads: int) -> float:
    """With so many blocks of so many threads running on it, as a share of its full speed."""
    return SPEED_WITH_THREADS.get(blocks * threads, 1.0)


def time_of_waves(variant: Variant, blocks: int, tile_height: int, sms: int) -> float:
    """How long the busiest SM takes, in units of one block's row at the SM's full speed."""
    threads = tile_for(variant).threads
    resident = resident_blocks(threads)
    full_waves, in_last_wave = divmod(math.ceil(blocks / sms), resident)
    tiles = full_waves * resident + in_last_wave / speed_of_sm(in_last_wave, threads)
    return tiles * (tile_height + warm_up_rows(variant))


def possible_heights(variant: Variant) -> list[int]:
    """The heights at which a tile and its halo fill a whole number of steps, in rising order."""
    halo_rows = 2 * tile_for(variant).halo
    heights = [steps * ROWS_PER_STEP - halo_rows for steps in range(MAX_STEPS + 1)]
    return [height for height in heights if height >= MIN_HEIGHT]


def useful_heights(variant: Variant, height: int) -> list[int]:
    """For each number of bands that an image can be cut into, the lowest tile that gives it."""
    lowest_for_bands: dict[int, int] = {}
    for candidate in possible_heights(variant):
        lowest_for_bands.setdefault(math.ceil(height / candidate), candidate)
    return list(lowest_for_bands.values())


@functools.lru_cache(maxsize=4096)
def tile_height(variant: Variant, strips: int, height: int, sms: int) -> int:
    """For an image that is cut into this many strips, over all its planes."""
    blocks_in_a_wave = sms * resident_blocks(tile_for(variant).threads)
    times = {}
    for candidate in useful_heights(variant, height):
        blocks = strips * math.ceil(height / candidate)
        times[candidate] = time_of_waves(variant, blocks, candidate, sms)
        if blocks > blocks_in_a_wave:
            times[candidate] *= RISK_OF_LATER_WAVES
    return min(times, key=times.__getitem__)

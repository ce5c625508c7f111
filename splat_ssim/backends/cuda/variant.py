"""The source, tile and definitions of the variant of cuda/ssim.cu for each kind of call."""

from typing import NamedTuple

from ..._resources import resource
from ..problem import FORMATS, Kind

MAIN_SOURCE = "ssim.cu"
FINISH_THREADS = 256


class Tile(NamedTuple):
    """A block's threads and the pixels that it finishes."""

    channels: int
    threads: int
    height: int

    @property
    def width(self) -> int:
        """Whole 32-byte sectors: one thread per column, less 8 on the left and 5 on the right."""
        return (self.threads // self.channels - 13) // 8 * 8


# Threads: the fewest that keep the side halo near a tenth of a tile (10 of 122 and of 82 columns).
# Height: a block reads 10 rows more than it finishes, so taller tiles request fewer bytes; but at
# 24 rows 800x800x3 is still 1.6 times the blocks that 128 SMs hold, and at 32 only 1.2 times.
# Try others with `python scripts/kernel_report.py --threads N --tile-height N`.
PLANAR_TILE = Tile(channels=1, threads=128, height=24)
INTERLEAVED_TILE = Tile(channels=3, threads=256, height=24)


def tile_for(kind: Kind) -> Tile:
    return INTERLEAVED_TILE if kind.interleaved else PLANAR_TILE


def defines(kind: Kind) -> list[str]:
    tile = tile_for(kind)
    values = {
        "X_FORMAT": FORMATS[kind.x],
        "Y_FORMAT": FORMATS[kind.y],
        "MASKED": int(kind.masked),
        "IS_MAP": int(kind.is_map),
        "GROUP": tile.channels,
        "THREADS": tile.threads,
        "TILE_W": tile.width,
        "TILE_H": tile.height,
    }
    return [f"-D{name}={value}" for name, value in values.items()]


def sources() -> dict[str, str]:
    """The kernel and its headers, by name."""
    paths = sorted(path for path in resource("cuda").iterdir() if path.suffix in (".cu", ".h"))
    return {path.name: path.read_text(encoding="utf-8") for path in paths}

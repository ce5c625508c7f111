"""Reads image files at their true range. Pixels come as stored: EXIF orientation is not applied."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from ._errors import UserError

SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp", ".ppm", ".pgm")
MAX_SIDE, MAX_PIXELS = 32_000, 160_000_000


def check_size(width: int, height: int, where: object) -> None:
    if min(width, height) < 1 or max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise UserError(
            f"{where}: the size {width}x{height} is outside the limits of 1 to {MAX_SIDE:,} "
            f"pixels a side and {MAX_PIXELS:,} in all"
        )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as image:
            check_size(*image.size, path)
            yield image
    except UserError:
        raise
    except (OSError, ValueError, SyntaxError, cv2.error, Image.DecompressionBombError) as error:
        raise UserError(f"{path}: not a readable image ({error})") from error


def image_size(path: Path) -> tuple[int, int]:
    """Width and height, from the header alone."""
    with _opened(path) as image:
        return image.size


def _is_deep(image: Image.Image, path: Path) -> bool:
    """More than 8 bits a sample, which Pillow would cut from a colour image."""
    if image.format == "PNG":
        with path.open("rb") as file:
            return file.read(25)[24] == 16
    bits = getattr(image, "tag_v2", {}).get(258, 8)
    return bool(np.max(bits) > 8) or image.mode[0] in "IF"


def read_image(path: Path) -> np.ndarray:
    """[H,W,3], or [H,W,4] if anything is transparent: uint8, uint16, or float32 as stored."""
    with _opened(path) as image:
        if _is_deep(image, path):
            deep = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
            if deep is None or deep.dtype not in (np.uint16, np.float32):
                raise ValueError("it is damaged, or its samples are not 8-bit, 16-bit or float32")
            deep = np.atleast_3d(deep)
            pixels = deep[
                ..., ([0, 0, 0], [0, 0, 0, 1], [2, 1, 0], [2, 1, 0, 3])[deep.shape[2] - 1]
            ]
        else:
            pixels = np.array(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    is_opaque = pixels.shape[2] == 4 and pixels[..., 3].min() == full_scale(pixels)
    return np.ascontiguousarray(pixels[..., :3] if is_opaque else pixels)


def full_scale(pixels: np.ndarray) -> int:
    return 1 if pixels.dtype.kind == "f" else int(np.iinfo(pixels.dtype).max)


def premultiplied(pixels: np.ndarray) -> np.ndarray:
    """float32 with white at 1, and the colours over black if there is an alpha."""
    unit = pixels.astype(np.float32) / full_scale(pixels)
    if unit.shape[2] == 4:
        unit[..., :3] *= unit[..., 3:]
    return unit


def to_bytes(unit: np.ndarray) -> np.ndarray:
    return (unit.clip(0, 1) * 255 + 0.5).astype(np.uint8)


def heat_map(dssim: np.ndarray) -> np.ndarray:
    """RGB bytes for an [H,W] map: black at 0, through red, to pale yellow at 1."""
    return cv2.applyColorMap(to_bytes(dssim), cv2.COLORMAP_INFERNO)[..., ::-1].copy()

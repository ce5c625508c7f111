"""Reads image files at their true range. Pixels come as stored: EXIF orientation is not applied."""

import contextlib
import importlib.util
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import imageio.v3
import numpy as np
from PIL import Image

from .errors import UserError, check_not_lfs_pointer

SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp", ".ppm", ".pgm")
HDR_SUFFIXES = (".exr", ".hdr", ".pfm")  # often kept beside a picture of the same name
MAX_SIDE, MAX_PIXELS = 32_000, 160_000_000
MAX_STRETCH = 0.02  # feed-forward solvers resize to a multiple of their patch: VGGT by 0.9 %
iio: Any = imageio.v3  # its annotations lack the plugins' own arguments
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB = range(3)  # TIFF's PhotometricInterpretation
ORIENTATION = 274  # TIFF's and EXIF's tag
# Pillow warns of an attack from 89 megapixels on, which phones exceed. `check_size` is our limit.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


class Header(NamedTuple):
    width: int
    height: int
    plugin: str  # imageio's. Pillow's would cut more than 8 bits of colour down to 8
    tags: dict[str, Any]

    @property
    def is_deep(self) -> bool:
        return self.plugin != "pillow"


def check_size(width: int, height: int, where: object) -> None:
    if min(width, height) < 1 or max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise UserError(
            f"{where}: the size {width}x{height} is outside the limits of 1 to {MAX_SIDE:,} "
            f"pixels a side and {MAX_PIXELS:,} in all"
        )


@contextlib.contextmanager
def _named_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (UserError, MemoryError):
        raise
    except Exception as error:  # each plugin has its own kinds
        cause = error.__cause__ or error
        raise UserError(
            f"{path}: not a readable image ({str(cause).partition(chr(10))[0]})"
        ) from error


def _header(path: Path) -> Header:
    with path.open("rb") as file:
        start = file.read(1024)
    check_not_lfs_pointer(start, path)
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        with iio.imopen(path, "r", plugin="tifffile") as tiff:
            tags = tiff.metadata(index=0)
        # Pillow knows more kinds of colour, but it would turn the pixels by their orientation.
        is_deep = np.max(tags.get("BitsPerSample", 1)) > 8
        plugin = "tifffile" if is_deep or _is_turned(path) else "pillow"
        return Header(tags["ImageWidth"], tags["ImageLength"], plugin, tags)
    netpbm = re.match(rb"P[2356]\s+(\d+)\s+(\d+)\s+(\d+)\s", re.sub(rb"#[^\r\n]*", b"", start))
    if netpbm and int(netpbm[3]) > 255:
        return Header(int(netpbm[1]), int(netpbm[2]), "opencv", {"white": int(netpbm[3])})
    is_exr = start.startswith(b"v/1\x01")
    if is_exr and not importlib.util.find_spec("av"):
        raise UserError(f"{path}: EXR files need imageio's plugin for them; run `pip install av`")
    if is_exr or start.startswith((b"#?RADIANCE", b"#?RGBE", b"PF\n", b"Pf\n")):
        unsized = Header(0, 0, "pyav" if is_exr else "opencv", {})  # these have no cheaper way
        height, width = _decoded(path, unsized).shape[:2]
        return unsized._replace(width=width, height=height)
    with Image.open(path) as image:
        (width, height), has_clear_colour = image.size, "transparency" in image.info
    if not start.startswith(b"\x89PNG"):
        return Header(width, height, "pillow", {})
    bits, is_grey = start[24], start[25] == 0
    if is_grey and has_clear_colour and bits != 8:  # The decoders would ignore it.
        raise ValueError(f"{bits}-bit grey with a transparent level; save it with an alpha channel")
    return Header(width, height, "opencv" if bits == 16 else "pillow", {})


def _is_turned(tiff: Path) -> bool:
    with Image.open(tiff) as image:
        return image.getexif().get(ORIENTATION, 1) != 1


def read_header(path: Path) -> Header:
    with _named_errors(path):
        header = _header(path)
    check_size(header.width, header.height, path)
    return header


def image_size(path: Path) -> tuple[int, int]:
    return read_header(path)[:2]


def has_proportions(size: tuple[int, int], model: tuple[int, int]) -> bool:
    """Whether an image of this width and height can be a resized copy of one of the model's."""
    (width, height), (model_width, model_height) = size, model
    rounding = model_width + model_height
    allowed = max(rounding, MAX_STRETCH * width * model_height)
    return abs(width * model_height - height * model_width) <= allowed


def _tiff(path: Path, tags: dict[str, Any]) -> np.ndarray:
    pixels = iio.imread(path, plugin="tifffile", index=..., page=0)
    if tags.get("PlanarConfiguration") == 2 and pixels.ndim == 3:
        pixels = np.moveaxis(pixels, 0, -1)
    meaning, bits = tags["PhotometricInterpretation"], int(np.max(tags["BitsPerSample"]))
    if meaning not in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB) or pixels.dtype.kind not in "uf":
        raise ValueError(
            "a deep or turned TIFF must be grey or RGB, and unsigned or floating-point"
        )
    colours, extras = 3 if meaning == RGB else 1, tags.get("ExtraSamples", ())
    pixels = np.atleast_3d(pixels).astype(np.float32) / (
        2**bits - 1 if pixels.dtype.kind == "u" else 1
    )
    if meaning == WHITE_IS_ZERO:
        pixels[..., 0] = 1 - pixels[..., 0]
    if meaning == BLACK_IS_ZERO and pixels.shape[2] > 2:
        raise ValueError(f"it is marked as grey, and has {pixels.shape[2]} samples a pixel")
    kind = int(np.ravel(extras)[0]) if np.size(extras) else 2 * (pixels.shape[2] > colours)
    pixels = pixels[..., : colours + (kind != 0)]
    return _straightened(pixels) if kind == 1 else pixels


def _straightened(pixels: np.ndarray) -> np.ndarray:
    """From colours that are stored multiplied by their alpha."""
    alpha = pixels[..., -1:]
    return np.dstack([pixels[..., :-1] / np.where(alpha > 0, alpha, 1), alpha])


def _decoded(path: Path, header: Header) -> np.ndarray:
    if header.plugin == "tifffile":
        return _tiff(path, header.tags)
    if header.plugin == "pyav":  # as the file has it: any conversion would clip at 1
        with iio.imopen(path, "r", plugin="pyav") as video:
            layout, planes = video.metadata()["video_format"], video.read(index=0, format=None)
        if not re.search("f(16|32)", layout):
            raise ValueError(f"av would give its pixels as {layout}; upgrade av, or save as float")
        planes = planes.view(np.float16) if "f16" in layout else planes  # it comes as its bits
        pixels = np.atleast_3d(planes) if planes.ndim == 2 else np.moveaxis(planes, 0, -1)
        if layout.startswith("gbr"):
            pixels = pixels[..., [2, 0, 1, 3][: pixels.shape[2]]]
        pixels = pixels.astype(np.float32)
        return _straightened(pixels) if pixels.shape[2] in (2, 4) else pixels
    if header.plugin == "opencv":  # from bytes: on Windows it cannot open every name
        pixels = iio.imread(path.read_bytes(), plugin="opencv", index=0, flags=cv2.IMREAD_UNCHANGED)
        return pixels / np.float32(header.tags["white"]) if "white" in header.tags else pixels
    return _by_pillow(path)


def _by_pillow(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        has_alpha = image.mode[-1] in "Aa" and image.mode != "LAB"
        may_be_clear = has_alpha or image.mode == "P" or "transparency" in image.info
        return np.array(image.convert("RGBA" if may_be_clear else "RGB"))


def read_image(path: Path) -> np.ndarray:
    """[H,W,3], or [H,W,4] if anything is transparent: uint8, uint16, or float32 with white at 1."""
    header = read_header(path)
    with _named_errors(path):
        pixels = np.atleast_3d(_decoded(path, header))
    height, width = pixels.shape[:2]
    if (width, height) != (header.width, header.height):
        raise UserError(
            f"{path}: its header says {header.width}x{header.height}, but its pixels decode to "
            f"{width}x{height}; save it again as PNG"
        )
    if pixels.shape[2] < 3:
        pixels = pixels[..., [0, 0, 0, 1][: pixels.shape[2] + 2]]
    is_opaque = pixels.shape[2] == 4 and pixels[..., 3].min() == full_scale(pixels)
    return np.ascontiguousarray(pixels[..., :3] if is_opaque else pixels)


def read_mask(path: Path, size: tuple[int, int]) -> np.ndarray:
    """Which pixels count, at this width and height.

    Dark or transparent is ignored, and so is any resized pixel that such a one touches.
    """
    pixels = read_image(path)
    level = pixels[..., :3].max(2).astype(np.float32)
    if pixels.shape[2] == 4:
        level = pixels[..., 3] * (level if np.ptp(level) else np.float32(1))
    counts = (level > level.max() / 2) != path.name.startswith("dynamic_mask_")
    return cv2.resize(counts.astype(np.float32), size, interpolation=cv2.INTER_AREA) > 0.999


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

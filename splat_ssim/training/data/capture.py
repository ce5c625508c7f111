"""A capture, whatever its format: OpenCV's camera axes, and pixel centres at half-integers."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._errors import UserError
from ..._imagefile import check_size

MAX_PHOTOS = 1_000_000
MAX_COORDINATE = 1e12
HOLD_OUT_EVERY = 8
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lens:
    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()  # OpenCV's: k1 k2 p1 p2 k3 k4 k5 k6, or a fisheye's k1..k4
    fisheye: bool = False

    @property
    def distorts(self) -> bool:
        return self.fisheye or any(self.distortion)

    def checked(self, where: object) -> "Lens":
        check_size(self.width, self.height, where)
        numbers = (self.fx, self.fy, self.cx, self.cy, *self.distortion)
        if not (all(abs(number) < 1e9 for number in numbers) and min(self.fx, self.fy) > 1e-3):
            raise UserError(f"{where}: expected finite parameters and a positive focal length")
        return self


@dataclass(frozen=True)
class Photo:
    name: str
    path: Path
    shrink: int  # what is left of --downscale for this file
    lens: Lens
    world_to_camera: np.ndarray  # [4,4]
    mask_path: Path | None = None
    held_out: bool | None = None  # None: the capture does not say

    @property
    def position(self) -> np.ndarray:
        return -self.world_to_camera[:3, :3].T @ self.world_to_camera[:3, 3]


@dataclass(frozen=True)
class Capture:
    source: Path
    train: list[Photo]
    test: list[Photo]
    points: np.ndarray  # [N,6]: position, then colour in 0..255; may be empty


def check_coordinates(values: np.ndarray, where: object) -> None:
    if not (np.abs(values) < MAX_COORDINATE).all():
        raise UserError(f"{where}: a number is not finite, or is beyond {MAX_COORDINATE:.0e}")


def check_photo_count(count: int, where: object) -> None:
    if not 0 < count <= MAX_PHOTOS:
        raise UserError(f"{where}: lists {count:,} photos; expected 1 to {MAX_PHOTOS:,}")


def assemble(source: Path, photos: list[Photo], missing: list[str], points: np.ndarray) -> Capture:
    """Splits the photos, and orders all so that the order in the files changes nothing."""
    if missing:
        listed = len(missing) + len(photos)
        cause = f"{source}: {len(missing)} of {listed} listed photos are missing"
        if not photos:
            raise UserError(f"{cause}, such as {missing[0]!r}")
        log.warning("%s and were skipped, such as %r", cause, missing[0])
    photos = sorted(photos, key=lambda photo: photo.name)
    if any(photo.held_out for photo in photos):
        held_out = [bool(photo.held_out) for photo in photos]
    else:
        held_out = [index % HOLD_OUT_EVERY == 0 for index in range(len(photos))]
    train = [photo for photo, held in zip(photos, held_out, strict=True) if not held]
    test = [photo for photo, held in zip(photos, held_out, strict=True) if held]
    if not train:
        raise UserError(f"{source}: no photo is left to train on once {len(test)} are held out")
    points = points[np.lexsort(points.T[::-1])]
    is_new = np.ones(len(points), bool)
    is_new[1:] = (points[1:, :3] != points[:-1, :3]).any(1)
    return Capture(source, train, test, points[is_new])

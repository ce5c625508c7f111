"""A capture, whatever its format: OpenCV's camera axes, and pixel centres at half-integers."""

import logging
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import UserError
from ...support.imagefile import SUFFIXES, check_size

MAX_PHOTOS = 1_000_000
MAX_COORDINATE = 1e12
HOLD_OUT_EVERY = 8
NOT_A_PHOTO = re.compile(r"^\.|mask|depth|normal|disp", re.IGNORECASE)  # though it lies beside one
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Reading:
    """How to read a capture."""

    downscale: int = 1
    test_every: int | None = None  # None: the capture's own split, else HOLD_OUT_EVERY
    model: Path | None = None
    images: Path | None = None
    finds_all_masks: bool = True  # False: only those in masks/, and those that the model names
    test_frames: bool = True  # whether to read that list of a transforms file
    skips_strays: bool = True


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
    r8: float = 0.0  # a fourth radial term, which Metashape has and OpenCV's polynomial lacks

    @property
    def distorts(self) -> bool:
        return self.fisheye or any(self.distortion) or bool(self.r8)

    @property
    def numbers(self) -> tuple[float, ...]:
        return self.fx, self.fy, self.cx, self.cy, self.r8, *self.distortion

    def checked(self, where: object) -> "Lens":
        check_size(self.width, self.height, where)
        if are_finite(self.numbers) and not (
            max(map(abs, self.numbers)) < 1e9 and min(self.fx, self.fy) > 1e-3
        ):
            raise UserError(f"{where}: expected parameters below 1e9 and a positive focal length")
        return self


@dataclass(frozen=True)
class Photo:
    name: str
    path: Path
    shrink: float  # what is left of --downscale for this file
    lens: Lens
    world_to_camera: np.ndarray  # [4,4]
    mask_path: Path | None = None
    held_out: bool | None = None  # None: the capture does not say

    @property
    def position(self) -> np.ndarray:
        return -self.world_to_camera[:3, :3].T @ self.world_to_camera[:3, 3]

    def sees(self, points: np.ndarray) -> np.ndarray:
        """Which of [N,3] points are in the picture, or within its size of it."""
        x, y, z = (points @ self.world_to_camera[:3, :3].T + self.world_to_camera[:3, 3]).T
        lens = self.lens
        return (abs(x) * lens.fx < 1.5 * lens.width * z) & (
            abs(y) * lens.fy < 1.5 * lens.height * z
        )


@dataclass(frozen=True)
class Capture:
    source: Path
    train: list[Photo]
    test: list[Photo]
    points: np.ndarray  # [N,6]: position, then colour in 0..255; may be empty

    @property
    def model(self) -> Path:
        """The COLMAP model's folder, or the transforms file."""
        return self.source if self.source.suffix.lower() == ".json" else self.source.parent

    @property
    def photo_folder(self) -> Path:
        return Path(os.path.commonpath([photo.path.resolve().parent for photo in self.train]))


def are_finite(values: Any, axis: int | None = None) -> Any:
    return (np.abs(values) < MAX_COORDINATE).all(axis)


def check_photo_count(count: int, where: object) -> None:
    if not 0 < count <= MAX_PHOTOS:
        raise UserError(f"{where}: lists {count:,} photos; expected 1 to {MAX_PHOTOS:,}")


def _finite(
    source: Path, photos: list[Photo], points: np.ndarray
) -> tuple[list[Photo], np.ndarray]:
    """A failed solve leaves a few numbers that are not."""
    is_good = [are_finite(p.world_to_camera) and are_finite(p.lens.numbers) for p in photos]
    if not all(is_good):
        cause = f"{source}: {is_good.count(False)} of {len(photos)} cameras are not finite"
        if not any(is_good):
            raise UserError(cause)
        log.warning("%s and were skipped, such as %r", cause, photos[is_good.index(False)].name)
    kept = points[are_finite(points, axis=1)]
    if len(kept) < len(points):
        log.warning(
            "%d of %d points are not finite and were skipped", len(points) - len(kept), len(points)
        )
    return [photo for photo, good in zip(photos, is_good, strict=True) if good], kept


def assemble(
    source: Path, photos: list[Photo], missing: list[str], points: np.ndarray, every: int | None
) -> Capture:
    """Splits the photos, and orders all so that the order in the files changes nothing."""
    if missing:
        listed = len(missing) + len(photos)
        cause = f"{source}: {len(missing)} of {listed} listed photos are missing"
        if not photos:
            raise UserError(f"{cause}, such as {missing[0]!r}; name their folder with --images")
        log.warning("%s and were skipped, such as %r", cause, missing[0])
    photos, points = _finite(source, sorted(photos, key=lambda photo: photo.name), points)
    if every is None and any(photo.held_out for photo in photos):
        held_out = [bool(photo.held_out) for photo in photos]
    else:
        every = HOLD_OUT_EVERY if every is None else every
        held_out = [every > 0 and index % every == 0 for index in range(len(photos))]
    train = [photo for photo, held in zip(photos, held_out, strict=True) if not held]
    test = [photo for photo, held in zip(photos, held_out, strict=True) if held]
    if not train:
        raise UserError(
            f"{source}: no photo is left to train on once {len(test)} are held out; "
            "pass --test-every 0"
        )
    points = points[np.lexsort(points.T[::-1])]
    is_new = np.ones(len(points), bool)
    is_new[1:] = (points[1:, :3] != points[:-1, :3]).any(1)
    return Capture(source, train, test, points[is_new])


def warn_if_few_are_posed(capture: Capture) -> None:
    """A solver that fails on most photos still writes a model, which trains to a ruin."""
    posed = {photo.path.with_suffix("") for photo in capture.train + capture.test}
    present = set(posed)
    for folder in {path.parent for path in posed}:
        for path in folder.iterdir():
            if path.suffix.lower() in SUFFIXES and not NOT_A_PHOTO.search(path.name):
                present.add(path.with_suffix(""))
    if 2 * len(posed) < len(present):
        log.warning(
            "%s has poses for only %d of the %d photos in %s. The solver has probably failed to "
            "match the rest, for too little overlap, blur or plain surfaces. Expect a poor result",
            *(capture.model, len(posed), len(present), capture.photo_folder),
        )

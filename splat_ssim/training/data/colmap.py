"""A COLMAP scene. Rigs and frames are not needed: the images file has every camera's own pose."""

import logging
from pathlib import Path

import numpy as np

from ...support.errors import UserError
from . import colmap_binary, colmap_text, ply
from .capture import Capture, Lens, Photo, Reading, are_finite, assemble, check_photo_count
from .files import Finder, clean_name

READERS = {".bin": colmap_binary, ".txt": colmap_text}
log = logging.getLogger(__name__)


def _file(model: Path, stem: str) -> Path | None:
    """The binary file if there is one, as COLMAP chooses."""
    paths = (model / f"{stem}{suffix}" for suffix in READERS)
    return next((path for path in paths if path.is_file()), None)


def _is_model(folder: Path) -> bool:
    return bool(_file(folder, "cameras") or _file(folder, "images"))


def _photo_count(model: Path) -> int:
    path = _file(model, "images")
    try:
        return sum(1 for _ in READERS[path.suffix].read_images(path)) if path else 0
    except UserError:  # reported if this is the one that is read
        return 0


def find_model(root: Path) -> Path | None:
    """A mapper that loses track leaves several, and the first need not be the fullest."""
    for parent in (root / "sparse", root, root / "colmap" / "sparse", root / "colmap"):
        others = sorted(parent.glob("*" if parent.name == "sparse" else "[0-9]"))
        folders = dict.fromkeys(
            [parent] if parent == root and _is_model(root) else [parent / "0", parent, *others]
        )
        models = list(filter(_is_model, folders))
        if len(models) > 1:
            counts = {model: _photo_count(model) for model in models}
            listed = ", ".join(f"{model.as_posix()} has {count}" for model, count in counts.items())
            models.sort(key=counts.__getitem__, reverse=True)
            log.warning(
                "using the model with the most photos, %s; --model chooses another (%s)",
                *(models[0].as_posix(), listed),
            )
        if models:
            return models[0]
    return None


def _points(root: Path, model: Path) -> np.ndarray:
    points = np.empty((0, 6))
    if path := _file(model, "points3D"):
        points = READERS[path.suffix].read_points(path)
    if len(points):
        return points
    for clouds in (model.glob("points3D.ply"), root.glob("points3D.ply"), model.glob("*.ply")):
        found = sorted(cloud for cloud in clouds if cloud.name != "splats.ply")
        if len(found) > 1:
            raise UserError(f"{model}: holds several PLY files; name the points points3D.ply")
        if found:
            return ply.read_points(found[0])
    return points


def read_colmap(root: Path, model: Path, reading: Reading) -> Capture:
    cameras, images = _file(model, "cameras"), _file(model, "images")
    if cameras is None or images is None:
        stem = "images" if cameras else "cameras"
        raise UserError(f"{model}: the model has no {stem}.bin or {stem}.txt")
    lenses: dict[int, Lens] = {}
    for camera_id, lens in READERS[cameras.suffix].read_cameras(cameras):
        if lenses.setdefault(camera_id, lens) != lens and are_finite(lens.numbers):
            raise UserError(f"{cameras}: two different cameras have the id {camera_id}")
    shots = list(READERS[images.suffix].read_images(images))
    check_photo_count(len(shots), images)

    names, photos, missing = [clean_name(shot.name) for shot in shots], [], []
    # The root may be the model's own folder, up to three below the scene's.
    above = (
        list(root.resolve().parents)[:3]
        if root == model or root.name in ("sparse", "colmap")
        else []
    )
    finder = Finder.for_photos([root, *above], ["images/", ""], names, reading)
    for shot, name, mask in zip(shots, names, finder.masks(names), strict=True):
        if shot.camera_id not in lenses:
            raise UserError(
                f"{images}: {name!r} has camera {shot.camera_id}, which {cameras} lacks"
            )
        if found := finder.photo(name):
            lens = lenses[shot.camera_id]
            photos.append(Photo(name, found.path, found.shrink, lens, shot.world_to_camera, mask))
        else:
            missing.append(f"images/{name}")
    return assemble(images, photos, missing, _points(finder.root, model), reading.test_every)

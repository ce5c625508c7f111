"""A COLMAP scene. Rigs and frames are not needed: the images file has every camera's own pose."""

from pathlib import Path

import numpy as np

from ..._errors import UserError
from . import colmap_binary, colmap_text, ply
from .capture import Capture, Lens, Photo, assemble, check_coordinates, check_photo_count
from .files import Finder, clean_name

READERS = {".bin": colmap_binary, ".txt": colmap_text}


def _file(model: Path, stem: str) -> Path | None:
    """The binary file if there is one, as COLMAP chooses."""
    paths = (model / f"{stem}{suffix}" for suffix in READERS)
    return next((path for path in paths if path.is_file()), None)


def find_model(root: Path) -> Path | None:
    for folder in (root / "sparse" / "0", root / "sparse", root):
        if _file(folder, "cameras") or _file(folder, "images"):
            return folder
    others = [folder for folder in sorted(root.glob("sparse/*")) if _file(folder, "cameras")]
    if len(others) > 1:
        raise UserError(f"{root / 'sparse'}: holds several models; rename the one you want to 0")
    return others[0] if others else None


def _points(root: Path, model: Path) -> np.ndarray:
    points = np.empty((0, 6))
    if path := _file(model, "points3D"):
        points = READERS[path.suffix].read_points(path)
        check_coordinates(points, path)
    if len(points):
        return points
    for clouds in (model.glob("points3D.ply"), root.glob("points3D.ply"), model.glob("*.ply")):
        found = sorted(cloud for cloud in clouds if cloud.name != "splats.ply")
        if len(found) > 1:
            raise UserError(f"{model}: holds several PLY files; name the points points3D.ply")
        if found:
            return ply.read_points(found[0])
    return points


def read_colmap(root: Path, model: Path, downscale: int) -> Capture:
    cameras, images = _file(model, "cameras"), _file(model, "images")
    if cameras is None or images is None:
        stem = "images" if cameras else "cameras"
        raise UserError(f"{model}: the model has no {stem}.bin or {stem}.txt")
    lenses: dict[int, Lens] = {}
    for camera_id, lens in READERS[cameras.suffix].read_cameras(cameras):
        if lenses.setdefault(camera_id, lens) != lens:
            raise UserError(f"{cameras}: two different cameras have the id {camera_id}")
    shots = list(READERS[images.suffix].read_images(images))
    check_photo_count(len(shots), images)

    finder, photos, missing = Finder(root, downscale), [], []
    names = [clean_name(shot.name) for shot in shots]
    for shot, name, mask in zip(shots, names, finder.masks(names), strict=True):
        if shot.camera_id not in lenses:
            raise UserError(
                f"{images}: {name!r} has camera {shot.camera_id}, which {cameras} lacks"
            )
        if found := finder.photo(f"images/{name}") or finder.photo(name):
            photos.append(Photo(name, *found, lenses[shot.camera_id], shot.world_to_camera, mask))
        else:
            missing.append(f"images/{name}")
    if not photos and (reduced := sorted(root.glob("images_[0-9]"))) and downscale == 1:
        factor = reduced[0].name[-1]
        raise UserError(
            f"{root}: no photos in images/; --downscale {factor} reads images_{factor}/"
        )
    return assemble(images, photos, missing, _points(root, model))

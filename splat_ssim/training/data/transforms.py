"""The transforms.json of Blender, instant-ngp and nerfstudio."""

import itertools
import json
import logging
import math
from collections import ChainMap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import UserError
from ...support.imagefile import image_size
from . import ply
from .capture import Capture, Lens, Photo, Reading, are_finite, assemble, check_photo_count
from .colmap_records import parameter_names
from .files import Finder, clean_name, read_text, with_usual_spellings

Json = dict[str, Any]
CLOUD_NAMES = ("points3d", "sparse_pc", "points", "point_cloud", "pointcloud", "cloud")
log = logging.getLogger(__name__)


def find_transforms(path: Path) -> list[Path]:
    """The training file, and the held-out ones if the scene is split into files."""
    if path.is_file() and path.name != "transforms_train.json":
        return [path] if path.suffix.lower() == ".json" else []
    folder = path.parent if path.is_file() else path
    if not (folder / "transforms_train.json").is_file():
        return list(folder.glob("transforms.json"))
    held_out = [*folder.glob("transforms_test.json"), *folder.glob("transforms_val.json")]
    return [folder / "transforms_train.json", *held_out]


def _load(path: Path) -> Json:
    try:
        document = json.loads(with_usual_spellings(read_text(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise UserError(f"{path}: not valid JSON: {error}") from error
    frames = document.get("frames") if isinstance(document, dict) else None
    if not isinstance(frames, list):
        raise UserError(f'{path}: expected an object with a list of "frames"')
    if not isinstance(document.get("test_frames"), list):
        document["test_frames"] = []
    for number, frame in enumerate(frames + document["test_frames"], start=1):
        if not (isinstance(frame, dict) and isinstance(frame.get("file_path"), str)):
            raise UserError(f'{path}, frame {number}: expected an object with a "file_path"')
    return document


def _focals(level: Json, width: int, height: int) -> list[float]:
    """Those of fx and fy that a frame or a file gives; a length comes before an angle."""
    found = []
    for axis, size in (("x", width), ("y", height)):
        if f"fl_{axis}" in level:
            found.append(float(level[f"fl_{axis}"]))
        elif f"camera_angle_{axis}" in level:
            found.append(size / 2 / math.tan(float(level[f"camera_angle_{axis}"]) / 2))
    return found


def _lens(levels: list[Json], photo_size: tuple[int, int], where: str) -> Lens:
    given = ChainMap(*levels)
    width, height = (
        round(float(given.get("w", photo_size[0]))),
        round(float(given.get("h", photo_size[1]))),
    )
    # A frame that gives one focal length does not inherit the other from the file.
    known = _focals(levels[0], width, height) or _focals(levels[1], width, height)
    if not known:
        raise UserError(f"{where}: no focal length; expected fl_x or camera_angle_x")
    model = given.get("camera_model", "OPENCV")
    parameter_names(model, where)
    fisheye = "FISHEYE" in model or bool(given.get("is_fisheye"))
    names = ("k1", "k2", "k3", "k4", "p1", "p2")
    values = given.get("distortion_params") or [given.get(name, 0) for name in names]
    k1, k2, k3, k4, p1, p2 = map(float, values)
    if fisheye and (p1 or p2):
        raise UserError(
            f"{where}: p1 and p2 on a fisheye cannot be undistorted; undistort the photos first"
        )
    distortion = (k1, k2, k3, k4) if fisheye else (k1, k2, p1, p2, k3)
    centre = float(given.get("cx", width / 2)), float(given.get("cy", height / 2))
    return Lens(
        width, height, known[0], known[-1], *centre, distortion, fisheye, 0 if fisheye else k4
    ).checked(where)


def _world_to_camera(matrix: Any, where: str) -> np.ndarray:
    """From camera-to-world with OpenGL's axes (y up, z backward), at any uniform scale."""
    pose = np.array(matrix, np.float64)
    if pose.shape not in ((4, 4), (3, 4)):
        raise UserError(f"{where}: expected a 4x4 transform_matrix, got shape {list(pose.shape)}")
    if not are_finite(pose):
        return np.full((4, 4), np.nan)
    u, sizes, vt = np.linalg.svd(pose[:3, :3] * [1, -1, -1])
    if not (sizes[2] > 0.98 * sizes[0] and np.linalg.det(u @ vt) > 0):
        raise UserError(f"{where}: transform_matrix is sheared or mirrored, not a camera's pose")
    result = np.eye(4)
    result[:3, :3] = (u @ vt).T
    result[:3, 3] = -result[:3, :3] @ pose[:3, 3]
    return result


def _named(finder: Finder, name: Any, where: object) -> Path:
    path = finder.other_file(name) if isinstance(name, str) else None
    if path is None:
        raise UserError(f"{where}: names the file {name!r}, which is missing")
    return path


def _listed(document: Json, *keys: str) -> set[str] | None:
    """The names under the first of nerfstudio's split lists that the file has."""
    lists = [document[key] for key in keys if isinstance(document.get(key), list)]
    return {clean_name(str(name)) for name in lists[0]} if lists else None


def _points(finder: Finder, path: Path, document: Json) -> np.ndarray:
    """From the file that is named, or from one beside it under a name that exporters use."""
    if cloud := document.get("ply_file_path"):
        return ply.read_points(_named(finder, cloud, path))
    beside = sorted(path.parent.glob("*.[pP][lL][yY]"))
    for name, file in itertools.product(CLOUD_NAMES, beside):
        if file.stem.lower() == name:
            log.warning("%s names no points: starting from those in %s", path, file.name)
            return ply.read_points(file)
    for file in beside:  # it may be a mesh, or in other coordinates
        if file.name != "splats.ply":
            log.warning(
                '%s is not used; to start from it, add "ply_file_path": "%s" to %s',
                file,
                file.name,
                path.name,
            )
    return np.empty((0, 6))


def _frames(files: list[Path], reading: Reading) -> Iterator[tuple[Path, Json, Json, bool]]:
    """Each frame that counts, after its file and document, and whether it is held out."""
    documents = [(files[0], _load(files[0]))]
    check_photo_count(len(documents[0][1]["frames"]), files[0])
    held_out = ((path, _load(path)) for path in files[1:])
    documents += itertools.islice((each for each in held_out if each[1]["frames"]), 1)
    for path, document in documents:
        train = _listed(document, "train_filenames")
        test = _listed(document, "test_filenames", "val_filenames") or set()
        extra = document["test_frames"] if reading.test_frames else []
        extra_names = {clean_name(frame["file_path"]) for frame in extra}
        for frame in document["frames"]:
            name = clean_name(frame["file_path"])
            if name not in extra_names and (train is None or name in train or name in test):
                yield path, document, frame, path != files[0] or name in test
        yield from ((path, document, frame, True) for frame in extra)


def read_transforms(files: list[Path], reading: Reading) -> Capture:
    frames, photos, missing = list(_frames(files, reading)), [], []
    check_photo_count(len(frames), files[0])
    names = [clean_name(frame["file_path"]) for _, _, frame, _ in frames]
    finder = Finder.for_photos([files[0].parent], [""], names, reading)
    listed = Finder(finder.root, [""], Reading())
    for (path, document, frame, held_out), name, mask in zip(
        frames, names, finder.masks(names), strict=True
    ):
        where, found = f"{path}, frame {name!r}", finder.photo(name)
        if found is None:
            missing.append(name)
            continue
        if frame.get("mask_path"):
            mask = _named(finder, frame["mask_path"], where)
        levels = [{k: v for k, v in d.items() if v is not None} for d in (frame, document)]
        # Without w and h, lengths are in pixels of the full-size photo.
        whole = finder.photo(name, [1]) or found
        if reading.images:  # whatever size these have, the file speaks of its own photos
            whole = listed.photo(name) or whole
        width, height = image_size(whole.path)
        try:
            lens = _lens(levels, (width * whole.reduced, height * whole.reduced), where)
            pose = _world_to_camera(frame.get("transform_matrix"), where)
        except UserError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:
            raise UserError(f"{where}: a camera's value is not usable: {error}") from error
        photos.append(Photo(name, found.path, found.shrink, lens, pose, mask, held_out))
    points = _points(finder, files[0], frames[0][1])
    return assemble(files[0], photos, missing, points, reading.test_every)

"""Reads a capture: a COLMAP model or a transforms.json, with its photos."""

from pathlib import Path

from ...support.errors import UserError
from .capture import Capture, Reading, warn_if_few_are_posed
from .colmap import find_model, read_colmap
from .transforms import find_transforms, read_transforms

__all__ = ["Reading", "read_capture"]


def _read(path: Path, reading: Reading) -> Capture:
    for each in (path, reading.model, reading.images):
        if each is not None and not each.exists():
            raise UserError(f"{each}: no such folder or file")
    place = reading.model or path
    if place.is_dir() and (model := find_model(place)):
        return read_colmap(path if path.is_dir() else path.parent, model, reading)
    if files := find_transforms(place):
        return read_transforms(files, reading)
    raise UserError(
        f"{place}: found neither a COLMAP model (cameras.bin or cameras.txt in sparse/0, sparse, "
        "colmap/sparse/0 or here) nor a transforms.json; name its folder with --model"
    )


def read_capture(path: Path, reading: Reading = Reading()) -> Capture:  # noqa: B008  (it is frozen)
    """`path` is a scene's folder, its model's, or its transforms file. COLMAP comes first."""
    capture = _read(path, reading)
    warn_if_few_are_posed(capture)
    return capture

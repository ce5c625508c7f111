"""Reads a capture: a COLMAP model or a transforms.json, with its photos."""

from pathlib import Path

from ..._errors import UserError
from .capture import Capture
from .colmap import find_model, read_colmap
from .transforms import find_transforms, read_transforms


def read_capture(path: Path, downscale: int = 1) -> Capture:
    """`path` is a scene's folder, or its transforms file. A folder's COLMAP model comes first."""
    if not path.exists():
        raise UserError(f"{path}: no such folder or file")
    if path.is_dir() and (model := find_model(path)):
        return read_colmap(path, model, downscale)
    if files := find_transforms(path):
        return read_transforms(files, downscale)
    raise UserError(
        f"{path}: found neither a COLMAP model (cameras.bin or cameras.txt in sparse/0, sparse or "
        "here) nor a transforms.json; pass the folder that holds the model and images/"
    )

"""Finds which photo a render shows, where a trainer has numbered its renders afresh.

Inria's render.py saves the views of a split as MODEL/SPLIT/ours_N/renders/00000.png and so on. The
model's cameras.json lists the photos' names in the same order, with the held-out ones first.
"""

import json
import re
from collections.abc import Collection
from pathlib import Path

from ..support.errors import UserError
from ..support.imagefile import SUFFIXES
from ..training.data.files import clean_name, read_text, without_suffix


def counts_from_zero(names: Collection[str]) -> bool:
    numbers = [int(name) for name in names if name.isdecimal()]
    return len(names) > 0 and sorted(numbers) == list(range(len(names)))


def _stems_in(folder: Path) -> list[str]:
    return [path.stem for path in folder.glob("[!.]*") if path.suffix.lower() in SUFFIXES]


def is_renumbered(folder: Path) -> bool:
    """Some forks keep the same folders, but name each render after its photo."""
    is_in_a_split = re.fullmatch(r"ours_\d+", folder.resolve().parent.name) is not None
    return is_in_a_split and counts_from_zero(_stems_in(folder))


def _camera_names(path: Path) -> list[str]:
    try:
        cameras = json.loads(read_text(path))
        return [without_suffix(clean_name(camera["img_name"])) for camera in cameras]
    except UserError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise UserError(f"{path}: expected a JSON list of cameras with an img_name") from error


def photo_names(folder: Path) -> dict[str, str] | None:
    """For a renumbered folder: each image's photo, without suffixes. None if that is unknown."""
    folder = folder.resolve()
    split = folder.parent.parent
    model = split.parent
    if split.name not in ("test", "train") or not (model / "cameras.json").is_file():
        return None
    names = _camera_names(model / "cameras.json")
    stems = _stems_in(folder)
    if split.name == "train":
        # The training views are the last ones, but only if none of their renders is missing.
        held_out = len(_stems_in(model / "test" / folder.parent.name / folder.name))
        names = names[held_out:] if held_out + len(stems) == len(names) else []
    if len(stems) > len(names):
        return None
    return {stem: names[int(stem)] for stem in stems}

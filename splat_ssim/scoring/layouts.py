"""Finds the renders and their targets in a result, as Inria's trainer or gsplat's saved it."""

import re
from pathlib import Path

from ..support.errors import UserError
from .pairs import Pair, Selection, matched, say

# gsplat's evaluation saves the target and the render side by side. Some versions name no step.
GSPLAT_NAME = re.compile(r"(?P<stage>val|test|train|compress)(_step(?P<step>\d+))?_\d{4,}\.png")


def _inrias_folder(path: Path) -> Path | None:
    """The folder with `renders` and `gt`: this one, or the last of `test/ours_N` or `ours_N`."""

    def iteration(folder: Path) -> int:
        return int("0" + re.sub(r"\D", "", folder.name))

    candidates = [path, *path.glob("test/ours_*"), *path.glob("ours_*")]
    whole = [each for each in candidates if (each / "renders").is_dir() and (each / "gt").is_dir()]
    return max(whole, key=iteration, default=None)


def _gsplats_files(folder: Path) -> list[Path]:
    """Those of one evaluation: the last of the held-out views, if there is one of those."""
    evaluations: dict[tuple[bool, int, str], list[Path]] = {}
    for path in sorted(folder.glob("*.png")):
        if match := GSPLAT_NAME.fullmatch(path.name):
            stage, step = match["stage"], int(match["step"] or 0)
            evaluations.setdefault((stage == "val", step, stage), []).append(path)
    return evaluations[max(evaluations)] if evaluations else []


def in_result(path: Path) -> Selection:
    if path.is_file() and GSPLAT_NAME.fullmatch(path.name):
        return Selection([Pair(path.stem, path, None)], [])
    if folder := _inrias_folder(path):
        say(f"note: scoring {folder / 'renders'} against {folder / 'gt'}")
        return matched(folder / "renders", folder / "gt")
    for folder in (path / "renders", path):
        if files := _gsplats_files(folder):
            say(f"note: scoring the two halves of {files[0]} and of {len(files) - 1} more")
            return Selection([Pair(file.stem, file, None) for file in files], [folder])
    raise UserError(
        f"{path}: found neither Inria's test/ours_N/renders and gt (its render.py writes them, "
        "after training with --eval) nor gsplat's renders/val_stepN_0000.png; "
        "name a second file or folder to compare it with"
    )

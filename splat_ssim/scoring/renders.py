"""Finds the renders and their targets in one trainer's result."""

import contextlib
import json
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ..support.errors import UserError
from ..support.imagefile import premultiplied, read_image
from . import own_runs
from .layouts import Folders, Strip, as_folders, as_strip
from .pairs import Pair, Selection, listed, matched, say

# Where the renders' folder may lie under the one that the user names.
HELD_OUT_PLACES = ("*", "ours_*/*", "test/*", "test/ours_*/*")
TRAINING_PLACES = ("train/*", "train/ours_*/*")
MOST_PANELS = 6


def _folders_with_renders(candidates: list[Path]) -> list[Folders]:
    """Those of the last iteration. Inria's render.py also leaves empty folders."""
    by_iteration = defaultdict(list)
    for folders in filter(None, map(as_folders, candidates)):
        if any(folders.renders.iterdir()):
            iteration = re.fullmatch(r"ours_(\d+)", folders.renders.parent.name)
            by_iteration[int(iteration[1]) if iteration else 0].append(folders)
    return by_iteration[max(by_iteration, default=0)]


def _under(path: Path, places: tuple[str, ...]) -> list[Path]:
    return [each for place in places for each in sorted(path.glob(place))]


def _of_folders(found: list[Folders]) -> Selection:
    if len(found) > 1:
        names = [str(each.renders) for each in found]
        raise UserError(listed("this result has several sets of renders; name one of them:", names))
    layout, renders, targets = found[0]
    say(f"note: scoring {renders} against {targets}")
    return matched(renders, targets)._replace(layout=layout)


def _count_panels(files: list[Path]) -> int:
    """Two, unless another count makes the first two panels far more alike."""
    errors: dict[int, float] = defaultdict(float)
    for file in files[:3]:
        pixels = premultiplied(read_image(file))
        for count in range(2, MOST_PANELS + 1):
            if pixels.shape[1] % count:
                errors[count] = np.inf
            else:
                target, render, *_ = np.split(pixels, count, axis=1)
                errors[count] += float(np.square(target - render).mean())
    best = min(errors, key=errors.__getitem__)
    return best if 2 * errors[best] < errors[2] else 2


def _of_strips(files: list[Path], strip: Strip) -> Selection:
    panels = _count_panels(files)
    if panels != 2:
        say(
            f"warning: {files[0]} seems to hold {panels} panels, and not two; "
            "the first two are taken for the target and the render"
        )
    pairs = [Pair(file.stem, file, None, panels) for file in files]
    return Selection(pairs, [], layout=strip.layout)


def _recorded_psnr(renders: Path, strip: Strip) -> float | None:
    """gsplat's trainer writes its own scores beside the folder of its renders."""
    path = renders.resolve().parent / "stats" / f"{strip.stage}_step{strip.step:04}.json"
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError):
        return float(json.loads(path.read_bytes())["psnr"])
    return None


def _of_strip_folder(folder: Path) -> Selection | None:
    """The files of one evaluation: the last of the held-out views, if there is one of those."""
    evaluations = defaultdict(list)
    for file in sorted(folder.glob("*.png")):
        if strip := as_strip(file):
            evaluations[strip].append(file)
    if not evaluations:
        return None
    last = max(evaluations, key=lambda strip: (strip.stage == "val", strip.step, strip.stage))
    files = evaluations[last]
    say(f"note: scoring the panels of {files[0]} and of {len(files) - 1} more")
    selection = _of_strips(files, last)
    return selection._replace(folders=[folder], recorded_psnr=_recorded_psnr(folder, last))


def in_result(path: Path) -> Selection:
    if path.is_file() and (strip := as_strip(path)):
        return _of_strips([path], strip)
    found = _folders_with_renders([path]) or _folders_with_renders(_under(path, HELD_OUT_PLACES))
    if found:
        return _of_folders(found)
    if own_runs.is_run(path):
        return own_runs.held_out_views(path)
    if selection := _of_strip_folder(path / "renders") or _of_strip_folder(path):
        return selection
    # Inria's render.py makes the held-out views' folders even if there is no such view.
    places = [path, *_under(path, HELD_OUT_PLACES + TRAINING_PLACES)]
    if folders := next(filter(None, map(as_folders, places)), None):
        above = folders.renders.resolve().parents
        model = next((each.parent for each in above if each.name in ("test", "train")), path)
        raise UserError(
            f"{path}: has no renders of held-out views. Inria's trainer holds views out only with "
            f"--eval. To score the training views, name {model / 'train'}"
        )
    raise UserError(
        f"{path}: found no renders of Inria's render.py, Mip-Splatting, gsplat, ns-eval, ns-render "
        "or our own trainer; name a second file or folder to compare it with"
    )

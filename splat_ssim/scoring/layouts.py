"""The ways in which trainers save their renders and targets."""

import re
from pathlib import Path
from typing import NamedTuple


class Layout(NamedTuple):
    trainer: str
    padding: str  # the border rule of the trainer's own evaluation
    renders: str  # a pattern for the name of the renders' folder, or of a file
    targets: str | None  # the folder beside that; None if each file holds both images


LAYOUTS = (
    Layout("Inria's trainer", "same", r"renders", "gt"),
    Layout("Mip-Splatting", "same", r"test_preds_(-?\d+)", r"gt_\1"),
    Layout("nerfstudio", "valid", r"rgb", "gt-rgb"),  # from ns-render
    Layout("nerfstudio", "valid", r"(?P<stage>eval)_img(?P<step>)_\d{4,}\.png", None),  # ns-eval
    Layout(
        "gsplat",
        "reflect",
        r"(?P<stage>val|test|train|compress)(?:_step(?P<step>\d+))?_\d{4,}\.png",
        None,
    ),
)


class Folders(NamedTuple):
    """A folder of renders, and that of their targets."""

    layout: Layout
    renders: Path
    targets: Path


class Strip(NamedTuple):
    """A file with the target and the render side by side. Forks add more panels after those."""

    layout: Layout
    stage: str
    step: int


def as_folders(renders: Path) -> Folders | None:
    """None unless this is a trainer's folder of renders, with the targets beside it."""
    for layout in LAYOUTS:
        match = re.fullmatch(layout.renders, renders.name)
        if match and layout.targets and renders.is_dir():
            targets = renders.with_name(match.expand(layout.targets))
            if targets.is_dir():
                return Folders(layout, renders, targets)
    return None


def is_target_folder(folder: Path) -> bool:
    siblings = (as_folders(sibling) for sibling in folder.parent.iterdir())
    return any(each and each.targets == folder for each in siblings)


def is_surely_a_strip(file: Path) -> bool:
    """Early versions of gsplat name no step, and a photo may well be called test_0001.png."""
    strip = as_strip(file)
    return strip is not None and (strip.step > 0 or strip.stage == "eval")


def as_strip(file: Path) -> Strip | None:
    for layout in LAYOUTS:
        match = re.fullmatch(layout.renders, file.name)
        if match and layout.targets is None:
            return Strip(layout, match["stage"], int(match["step"] or 0))
    return None

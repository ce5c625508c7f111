"""Pairs the renders of a run of our own trainer with the photos that it held out."""

from pathlib import Path

from ..support.errors import UserError
from ..training.evaluation import render_names
from ..training.results import CHECKPOINT, config_of, peek_at_checkpoint
from ..training.scene import read_scene
from .pairs import Pair, Selection, say


def is_run(folder: Path) -> bool:
    return (folder / CHECKPOINT).is_file()


def held_out_views(run: Path) -> Selection:
    """The capture is read again with the run's flags, so each target is as the trainer saw it."""
    checkpoint = peek_at_checkpoint(run)
    config = config_of(checkpoint)
    capture = read_scene(config, checkpoint)
    if not capture.test:
        raise UserError(f"{run}: the run held out no photo, so it has no renders to score")

    pairs = []
    names = render_names(photo.name for photo in capture.test)
    for photo, name in zip(capture.test, names, strict=True):
        render = run / "renders" / name
        if not render.is_file():
            raise UserError(
                f"{render}: no such file; the run has not finished, or its capture has changed"
            )
        pairs.append(Pair(render.stem, render, photo.path, photo=photo))
    say(f"note: scoring {run / 'renders'} against the held-out photos of {capture.source}")
    background = "white" if config.background == "white" else "black"
    return Selection(pairs, [run / "renders", capture.photo_folder], background=background)

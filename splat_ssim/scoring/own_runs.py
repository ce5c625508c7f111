"""Pairs the renders of a run of our own trainer with the photos that it held out."""

from pathlib import Path

from .._resources import resource
from ..support.errors import UserError
from ..training.config import PATHS
from ..training.data import Reading, read_capture
from ..training.evaluation import render_names
from ..training.results import CHECKPOINT, load_checkpoint
from .pairs import Pair, Selection, say


def is_run(folder: Path) -> bool:
    return (folder / CHECKPOINT).is_file()


def held_out_views(run: Path) -> Selection:
    """The capture is read again with the run's flags, so each target is as the trainer saw it."""
    checkpoint = load_checkpoint(run)
    config = checkpoint["config"]
    data, model, images = (config[name] and Path(config[name]) for name in PATHS)
    as_format_1 = checkpoint["reads_as_format_1"]
    reading = Reading(config["downscale"], config["test_every"], model, images, as_format_1)
    capture = read_capture(data or model or resource("data") / "demo", reading)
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
    background = "white" if config["background"] == "white" else "black"
    return Selection(pairs, [run / "renders", capture.photo_folder], background=background)

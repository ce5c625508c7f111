"""Tells what an earlier run wrote into a folder from what its user keeps there."""

import contextlib
import json
from pathlib import Path

from PIL import Image

from ..support.errors import UserError
from . import results
from .data.capture import Capture
from .evaluation import RENDER_KEY, render_names
from .results import CHECKPOINT, METRICS, SPLATS, TRACE
from .scene import read_quietly

EVENTS = "events.out.tfevents.*"
EMPTY_EVENTS = 200  # bytes: a header, and no figure


def _holds(path: Path, words: bytes) -> bool:
    return path.is_file() and words in path.read_bytes()


def _are_our_metrics(path: Path) -> bool:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return {"format_version", "loss_backend"} <= json.loads(path.read_bytes()).keys()
    return False


def _is_marked(path: Path) -> bool:
    """Our renders hold their own name, so that a copy under another is the user's."""
    with contextlib.suppress(OSError, ValueError, SyntaxError), Image.open(path) as image:
        return image.info.get(RENDER_KEY) == path.name
    return False


def _renders_in(folder: Path, capture: Capture) -> list[Path]:
    return [folder / "renders" / name for name in render_names(each.name for each in capture.test)]


def _written_by_a_run(folder: Path, capture: Capture) -> set[Path]:
    """Other programs use the same names, so each file is known by what it holds."""
    ours = {path for path in folder.glob("renders/*.png") if _is_marked(path)}
    with contextlib.suppress(UserError):
        saved = results.peek_at_checkpoint(folder)
        ours.add(folder / CHECKPOINT)
        if saved["has_unmarked_renders"]:
            with contextlib.suppress(UserError):  # If its scene has moved, that may be this run's.
                capture = read_quietly(results.config_of(saved), saved)
            ours.update(_renders_in(folder, capture))
    if _are_our_metrics(folder / METRICS):
        ours.add(folder / METRICS)
    if ours & {folder / CHECKPOINT, folder / METRICS}:  # A splat file holds no mark of its own.
        ours.add(folder / SPLATS)
    if _holds(folder / TRACE, b"splat_ssim/"):
        ours.add(folder / TRACE)
    for path in filter(Path.is_file, folder.glob(EVENTS)):
        if path.stat().st_size < EMPTY_EVENTS or _holds(path, b"train/gaussians"):
            ours.add(path)
    return ours


def check_unused(folder: Path) -> None:
    for pattern in (CHECKPOINT, SPLATS, METRICS, TRACE, EVENTS, "renders"):
        for path in folder.glob(pattern):
            resume = "--resume to continue its run, " if (folder / CHECKPOINT).exists() else ""
            raise UserError(
                f"{folder}: already holds {path.name}; pass {resume}--overwrite to replace an "
                "earlier run's results, or another --out"
            )


def take_over(folder: Path, capture: Capture, writes_trace: bool, keep_run: bool) -> None:
    """For --resume and --overwrite. It changes nothing if a file of the user's is in the way."""
    ours = _written_by_a_run(folder, capture)
    names = [CHECKPOINT, SPLATS, METRICS, *([TRACE] if writes_trace else [])]
    for path in [*(folder / name for name in names), *_renders_in(folder, capture)]:
        if path.exists() and path not in ours:
            raise UserError(
                f"{path}: this run would write over it, and it is not a file of an earlier run's, "
                "or is damaged; move it, or pass another --out"
            )
    results.remove_drafts(folder)
    if not keep_run:
        # The checkpoint and the metrics go last, because the splats are known by them.
        for path in sorted(ours, key=lambda path: path.name in (CHECKPOINT, METRICS)):
            path.unlink(missing_ok=True)

"""Finds the run that --resume is to continue, and refuses one that it cannot continue."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..support.errors import UserError
from ..support.folders import DEFAULT_PARENT
from . import results
from .config import FIXED_ON_RESUME, Config
from .identity import identity_of, what_differs
from .migration import Checkpoint
from .scene import read_quietly

log = logging.getLogger(__name__)


def _runs_newest_first() -> dict[Path, Checkpoint]:
    runs = {}
    paths = DEFAULT_PARENT.glob(f"*/{results.CHECKPOINT}")
    for path in sorted(paths, key=lambda path: path.stat().st_mtime, reverse=True):
        try:
            runs[path.parent] = results.peek_at_checkpoint(path.parent)
        except UserError as error:
            log.warning("--resume passes over %s", error)
    return runs


def _has_moved_here(saved: Checkpoint, config: Config) -> bool:
    """Whether the run's scene has gone from its place, and is the one that `config` names."""
    old_place = results.config_of(saved).place
    if old_place.exists():
        return False
    if saved["photo_sample"] is None and old_place.name != config.place.name:
        return False  # Such a checkpoint knows nothing else but the photos' names.
    with contextlib.suppress(UserError):
        return not what_differs(saved, identity_of(read_quietly(config, saved)))
    return False


def latest_run(config: Config, with_settings_of: Callable[[Checkpoint], Config]) -> Path:
    """The latest run that saved this scene's place, or else that of the scene before it moved.

    `with_settings_of` gives the user's flags on top of a run's own.
    """
    runs = _runs_newest_first()
    places = {folder: results.config_of(saved).place for folder, saved in runs.items()}
    for folder in runs:
        if places[folder] == config.place:
            return folder

    moved = [each for each in runs if _has_moved_here(runs[each], with_settings_of(runs[each]))]
    if len({places[folder] for folder in moved}) == 1:
        return moved[0]
    if moved:
        listed = " and ".join(map(str, moved))
        raise UserError(f"--resume: {listed} could each be this scene's run; name one with --out")
    scene = config.scene or "the demo"
    raise UserError(f"--resume: no run of {scene} in {DEFAULT_PARENT}/; name one with --out")


def _identity_of_run(saved: Checkpoint) -> dict[str, Any]:
    """If it has only the photos' names, its scene can tell the rest, unless that has gone."""
    if saved["photo_sample"] is None:
        with contextlib.suppress(UserError):
            at_old_place = identity_of(read_quietly(results.config_of(saved), saved))
            if at_old_place["photos"] == saved["photos"]:
                return at_old_place
    return saved


def check_settings(saved: Checkpoint, config: Config, ranks: int) -> None:
    for name in FIXED_ON_RESUME:
        before, now = saved["config"][name], getattr(config, name)
        if before != now:
            raise UserError(f"--resume: the run had --{name.replace('_', '-')} {before}, not {now}")
    if saved["ranks"] != ranks:
        raise UserError(f"--resume: the run had {saved['ranks']} processes, not {ranks}")
    if config.steps and saved["step"] > config.steps:
        raise UserError(
            f"--resume: the run is at step {saved['step']}, beyond --steps {config.steps}"
        )


def check_scene(saved: Checkpoint, identity: dict[str, Any], source: Path) -> None:
    if difference := what_differs(_identity_of_run(saved), identity):
        raise UserError(f"--resume: the {difference} of {source} differ from the run's")

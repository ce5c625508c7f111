"""The results folder: reading it, and writing to it so that nothing is lost."""

import contextlib
import os
import pickle
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch

from ..support.errors import UserError
from . import migration
from .config import PATHS, Config

CHECKPOINT_FORMAT, METRICS_FORMAT = 3, 2
CHECKPOINT, SPLATS, METRICS, TRACE = "checkpoint.pt", "splats.ply", "metrics.json", "trace.json"
DRAFT = re.compile(rf"({CHECKPOINT}|{SPLATS}|{METRICS}|renders/.*\.png)\.\d+\.tmp")


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """The old file stays whole until the new one is."""
    # `export` may write beside the trainer, so each process has a draft of its own.
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise UserError(f"{path}: could not be written, and is as it was: {cause}") from error
    finally:
        draft.unlink(missing_ok=True)


def save_splats(folder: Path, ply: bytes) -> Path:
    write_atomically(folder / SPLATS, lambda file: file.write(ply))
    return folder / SPLATS


def remove_drafts(folder: Path, unchanged_for: float = 0) -> None:
    """Removes what killed saves have left, if it is so many seconds old."""
    for path in [*folder.glob("*.tmp"), *folder.glob("renders/*.tmp")]:
        with contextlib.suppress(FileNotFoundError):  # A save that was under way has ended.
            is_old = not unchanged_for or time.time() - path.stat().st_mtime >= unchanged_for
            if DRAFT.fullmatch(path.relative_to(folder).as_posix()) and is_old:
                path.unlink()


def save_checkpoint(folder: Path, state: dict[str, Any]) -> None:
    contents = {"format_version": CHECKPOINT_FORMAT, **state}
    write_atomically(folder / CHECKPOINT, lambda file: torch.save(contents, file))


def load_checkpoint(folder: Path, device: str = "cpu") -> dict[str, Any]:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise UserError(f"{path}: no such file; expected a run's folder")
    try:
        state = torch.load(path, map_location=device, weights_only=True)
    except (
        RuntimeError,
        OSError,
        EOFError,
        KeyError,
        IndexError,
        ValueError,
        pickle.UnpicklingError,
    ) as error:
        raise UserError(f"{path}: damaged, or not a checkpoint of splat-ssim") from error
    if not isinstance(state, dict) or not {"format_version", "gaussians"} <= state.keys():
        raise UserError(f"{path}: not a checkpoint of splat-ssim")
    state = migration.upgraded(state)
    if state["format_version"] != CHECKPOINT_FORMAT:
        raise UserError(
            f"{path}: has format {state['format_version']}, and this release reads up to "
            f"{CHECKPOINT_FORMAT}; upgrade splat-ssim"
        )
    return state


def peek_at_checkpoint(folder: Path) -> dict[str, Any]:
    """Its tensors have no values, and so take no memory."""
    return load_checkpoint(folder, device="meta")


def config_of(saved: dict[str, Any]) -> Config:
    paths = {name: saved["config"][name] and Path(saved["config"][name]) for name in PATHS}
    return Config(**{**saved["config"], **paths})

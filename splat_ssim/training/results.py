"""The results folder: choosing it, and writing to it so that nothing is lost."""

import os
import pickle
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch

from .._errors import UserError
from .._folders import DEFAULT_PARENT, fresh_folder

FORMAT_VERSION = 1  # of checkpoint.pt and metrics.json
CHECKPOINT = "checkpoint.pt"
OUTPUTS = (
    CHECKPOINT,
    "splats.ply",
    "metrics.json",
    "trace.json",
    "renders",
    "events.out.tfevents.*",
)


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """The old file stays whole until the new one is."""
    draft = path.with_name(path.name + ".tmp")
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError
        raise UserError(f"{path}: could not be written, and is as it was: {error}") from error
    finally:
        draft.unlink(missing_ok=True)


def earlier_outputs(folder: Path, overwrite: bool) -> list[Path]:
    """What an earlier run left in the folder; an error unless that may be replaced."""
    found = [path for pattern in OUTPUTS for path in folder.glob(pattern)]
    if found and not overwrite:
        raise UserError(
            f"{folder}: holds an earlier run's {found[0].name}; pass --resume to continue it, "
            "--overwrite to replace it, or another --out"
        )
    return found


def claim_folder(out: Path | None, scene: str, overwrite: bool) -> Path:
    """An empty place for a new run: `out`, or a new folder named after the scene."""
    if out is None:
        return fresh_folder(scene)
    for path in earlier_outputs(out, overwrite):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    out.mkdir(parents=True, exist_ok=True)
    return out


def latest_run(scene: str) -> Path:
    name = re.compile(re.escape(scene) + r"(-\d+)?")
    found = [p for p in DEFAULT_PARENT.glob(f"*/{CHECKPOINT}") if name.fullmatch(p.parent.name)]
    if not found:
        raise UserError(f"--resume: no run of {scene} in {DEFAULT_PARENT}/; name one with --out")
    return max(found, key=lambda path: path.stat().st_mtime).parent


def save_checkpoint(folder: Path, state: dict[str, Any]) -> None:
    contents = {"format_version": FORMAT_VERSION, **state}
    write_atomically(folder / CHECKPOINT, lambda file: torch.save(contents, file))


def load_checkpoint(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise UserError(f"{path}: no such file, so there is nothing to resume")
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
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
    if not isinstance(state, dict) or "format_version" not in state:
        raise UserError(f"{path}: not a checkpoint of splat-ssim")
    if state["format_version"] != FORMAT_VERSION:
        raise UserError(
            f"{path}: has format {state['format_version']}, and this release reads format "
            f"{FORMAT_VERSION}; upgrade splat-ssim"
        )
    return state

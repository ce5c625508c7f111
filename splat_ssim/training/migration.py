"""Turns a checkpoint of an earlier format into one of today's. No other module knows of those."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import geometry
from .data.capture import Capture
from .data.files import read_text

Checkpoint = dict[str, Any]


def _from_format_1(state: Checkpoint) -> Checkpoint:
    """It has no extent. `with_extent` adds that once the scene has been read."""
    config = {"test_every": None, "model": None, "images": None, **state["config"]}
    return {**state, "config": config, "extent": None, "reads_as_format_1": True}


def _first_of_several_models(scene: str | None) -> str | None:
    for parent in ("sparse", ".", "colmap/sparse", "colmap") if scene else ():
        models = sorted({each.parent for each in Path(str(scene), parent).glob("[0-9]*/cameras.*")})
        if models:
            return str(models[0]) if len(models) > 1 else None
    return None


def _from_format_2(state: Checkpoint) -> Checkpoint:
    """A run that began with format 1 gets the settings with which it finds what it found then."""
    state = {"photo_sample": None, "reading": {}, "has_unmarked_renders": False, **state}
    if state.pop("reads_as_format_1"):
        model = state["config"]["model"] or _first_of_several_models(state["config"]["data"])
        state["config"] = {**state["config"], "model": model}
        state["reading"] = {"finds_all_masks": False, "test_frames": False, "skips_strays": False}
        state["has_unmarked_renders"] = True
    return state


def upgraded(state: Checkpoint) -> Checkpoint:
    for version, upgrade in ((1, _from_format_1), (2, _from_format_2)):
        if state["format_version"] == version:
            state = {**upgrade(state), "format_version": version + 1}
    return state


def with_extent(state: Checkpoint, capture: Capture) -> Checkpoint:
    """Works out the extent that a run of format 1 had."""
    if state["extent"]:
        return state
    if capture.source.suffix == ".json" and "ply_file_path" not in read_text(capture.source):
        capture = replace(capture, points=capture.points[:0])  # It used no cloud that was unnamed.

    def scale_of(capture: Capture) -> float:
        positions = geometry.positions_of(capture.train + capture.test)
        reach = np.linalg.norm(positions - positions.mean(0), axis=1).max()
        depths = np.linalg.norm(capture.points[:, :3] - positions.mean(0), axis=1)
        depth = np.median(depths) if len(depths) else 1.0
        return float(1.1 * (reach if reach > 1e-4 * depth else depth)) or 1.0

    origin = geometry.origin_for(capture, scale_of(capture))
    extent = geometry.Extent(scale_of(geometry.recentred(capture, origin)), 0.01, origin)
    return {**state, "extent": extent._asdict()}

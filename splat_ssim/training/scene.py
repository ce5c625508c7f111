"""Reads the capture that a run trains on."""

import logging
from typing import Any

from . import geometry
from .config import Config
from .data import Reading, read_capture
from .data.capture import Capture


def read_scene(config: Config, saved: dict[str, Any] | None = None) -> Capture:
    """With the checkpoint of an earlier run, this finds what that run found."""
    runs_own = saved["reading"] if saved else {}
    reading = Reading(config.downscale, config.test_every, config.model, config.images, **runs_own)
    capture = read_capture(config.scene or config.place, reading)
    return geometry.without_strays(capture) if reading.skips_strays else capture


def read_quietly(config: Config, saved: dict[str, Any]) -> Capture:
    """For a look at another run's scene, whose warnings would mislead."""
    logging.disable(logging.WARNING)
    try:
        return read_scene(config, saved)
    finally:
        logging.disable(logging.NOTSET)

"""Tells whether a capture is the one that a saved run trained on, wherever it lies now."""

import hashlib
from typing import Any

import numpy as np

from .data.capture import Capture

SAMPLED_PHOTOS = 64  # To read them all could take as long as a short run.


def identity_of(capture: Capture) -> dict[str, Any]:
    """The entries for a checkpoint. Names are not enough, because many scenes have the same."""
    names = repr([photo.name for photo in capture.train])
    sample = capture.train[:: len(capture.train) // SAMPLED_PHOTOS + 1]
    contents = hashlib.sha256()
    for photo in sample:
        contents.update(photo.path.read_bytes())
    positions = [photo.position.tolist() for photo in sample]
    return {
        "photos": hashlib.sha256(names.encode()).hexdigest(),
        "photo_sample": {"contents": contents.hexdigest(), "positions": positions},
    }


def what_differs(saved: dict[str, Any], now: dict[str, Any]) -> str:
    """Compares two identities, and gives "photos", "camera poses" or "" if they agree."""
    if saved["photos"] != now["photos"]:
        return "photos"
    before, after = saved["photo_sample"], now["photo_sample"]
    if before is None:  # A migrated checkpoint has only the names.
        return ""
    if before["contents"] != after["contents"]:
        return "photos"
    # A model that was converted between text and binary may differ in its last digits.
    positions = np.array(before["positions"])
    tolerance = 1e-3 * np.ptp(positions, axis=0).max() + 1e-6 * np.abs(positions).max()
    return "camera poses" if np.abs(positions - after["positions"]).max() > tolerance else ""

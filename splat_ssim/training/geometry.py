"""A capture's size and place in space."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..support.errors import UserError
from .data.capture import Capture, Photo

STRAY = 20  # times as far from the middle as the other cameras, and as what they see
log = logging.getLogger(__name__)


class Extent(NamedTuple):
    """The lengths that training needs, in the capture's unit."""

    scale: float  # learning rates and pruning are in this unit
    near: float  # the near plane
    origin: tuple[float, ...]  # taken off every position


def positions_of(photos: list[Photo]) -> np.ndarray:
    return np.stack([photo.position for photo in photos])


def _reach(positions: np.ndarray) -> float:
    """The furthest camera from the middle, unless that one is on its own."""
    typical = np.quantile(
        np.linalg.norm(positions - np.median(positions, 0), axis=1), 0.75, method="lower"
    )
    furthest = np.linalg.norm(positions - positions.mean(0), axis=1).max()
    return float(min(furthest, 3 * typical) or furthest)


def _some(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[:: max(1, len(rows) // count)]


def viewing_distance(capture: Capture) -> float:
    """How far the cameras are from the points, or else from where their axes meet."""
    photos = capture.train + capture.test
    positions, reach = positions_of(photos), _reach(positions_of(photos))
    if len(capture.points):
        offsets = _some(capture.points, 2000)[:, :3] - _some(positions, 100)[:, None]
        return float(np.median(np.linalg.norm(offsets, axis=2))) or reach or 1.0
    axes = np.stack([photo.world_to_camera[2, :3] for photo in photos])
    positions = positions - np.median(positions, 0)
    is_near = np.linalg.norm(positions, axis=1) <= 3 * reach
    across = (np.eye(3) - axes[:, :, None] * axes[:, None])[is_near]
    if np.linalg.eigvalsh(across.mean(0))[0] < 0.01:  # all look one way
        return reach or 1.0
    focus = np.linalg.solve(across.sum(0), np.einsum("nij,nj->i", across, positions[is_near]))
    depth = float(np.median(((focus - positions) * axes).sum(1)))
    is_turning = depth < -0.5 * reach  # they look away from the spot that they turn on
    return (20 * reach if is_turning else max(depth, reach)) or 1.0


def without_strays(capture: Capture) -> Capture:
    """A global mapper leaves a few cameras far from all the rest."""
    positions = positions_of(capture.train + capture.test)
    middle, limit = (
        np.median(positions, 0),
        STRAY * max(_reach(positions), viewing_distance(capture)),
    )

    def kept(photos: list[Photo]) -> list[Photo]:
        return [photo for photo in photos if np.linalg.norm(photo.position - middle) <= limit]

    rest = replace(capture, train=kept(capture.train), test=kept(capture.test))
    names = {photo.name for photo in rest.train + rest.test}
    strays = [photo.name for photo in capture.train + capture.test if photo.name not in names]
    if not rest.train:
        raise UserError(f"{capture.source}: every training camera is far from the held-out ones")
    if strays:
        listed = ", ".join(map(repr, strays[:10]))
        if len(strays) > 10:
            listed += ", ..."
        log.warning(
            "%d stray cameras lie far from all the rest, and were skipped: %s", len(strays), listed
        )
    return rest


def origin_for(capture: Capture, scale: float) -> tuple[float, ...]:
    """A georeferenced capture moves to the origin, where float32 can resolve it."""
    middle = positions_of(capture.train + capture.test).mean(0)
    return tuple(middle.tolist()) if np.linalg.norm(middle) >= 1000 * scale else (0.0, 0.0, 0.0)


def extent_of(capture: Capture) -> Extent:
    """The cameras' reach, as in gsplat; but a camera on a tripod has none, and still sees far."""
    distance = viewing_distance(capture)
    scale = 1.1 * max(_reach(positions_of(capture.train + capture.test)), distance / 2)
    return Extent(scale, 0.002 * distance, origin_for(capture, scale))


def recentred(capture: Capture, origin: tuple[float, ...]) -> Capture:
    if not any(origin):
        return capture
    shift = np.eye(4)
    shift[:3, 3] = origin

    def moved(photos: list[Photo]) -> list[Photo]:
        return [replace(photo, world_to_camera=photo.world_to_camera @ shift) for photo in photos]

    points = capture.points - [*origin, 0, 0, 0]
    return replace(capture, train=moved(capture.train), test=moved(capture.test), points=points)

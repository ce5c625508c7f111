"""A small ray tracer for the demo: a still life on a tiled floor. z is up."""

from collections.abc import Callable

import numpy as np
from numpy import ndarray as Array
from scipy.ndimage import map_coordinates

Hit = tuple[Array, Array]  # distance [N] (inf for a miss), normal [N,3]
Shape = Callable[[Array, Array], Hit]
LIGHTS = [((0.5, -0.6, 0.9), (0.62, 0.56, 0.46)), ((-0.7, 0.2, 0.8), (0.16, 0.2, 0.28))]
LATTICE = np.random.default_rng(7).random((32, 32, 32))


def unit(v: Array) -> Array:
    return v / np.linalg.norm(v, axis=-1, keepdims=True)


def noise(p: Array, octaves: int = 3) -> Array:
    """Smooth solid noise in [0, 1]."""
    layers = [
        map_coordinates(LATTICE, p.T * 2**k, order=1, mode="grid-wrap") / 2**k
        for k in range(octaves)
    ]
    return np.sum(layers, axis=0) / (2 - 2 ** (1 - octaves))


def mix(a: object, b: object, share: Array) -> Array:
    share = np.clip(share, 0, 1)[:, None]
    return np.asarray(a) * (1 - share) + np.asarray(b) * share


def floor(origin: Array, direction: Array) -> Hit:
    distance = -origin[:, 2] / direction[:, 2]
    return np.where(distance > 0, distance, np.inf), np.broadcast_to([0.0, 0, 1], origin.shape)


def sphere(x: float, y: float, z: float, radius: float) -> Shape:
    def hit(origin: Array, direction: Array) -> Hit:
        offset = origin - (x, y, z)
        along = (offset * direction).sum(1)
        inside = along**2 - (offset**2).sum(1) + radius**2
        distance = -along - np.sqrt(inside.clip(0))
        normal = (offset + distance[:, None] * direction) / radius
        return np.where((inside > 0) & (distance > 0), distance, np.inf), normal

    return hit


def box(centre: tuple[float, ...], half: tuple[float, ...], angle: float) -> Shape:
    c, s = np.cos(angle), np.sin(angle)
    turn = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])

    def hit(origin: Array, direction: Array) -> Hit:
        o, d = (origin - centre) @ turn, direction @ turn + 1e-12
        near, far = (-np.sign(d) * half - o) / d, (np.sign(d) * half - o) / d
        distance = near.max(1)
        normal = (-np.sign(d) * (near == distance[:, None])) @ turn.T
        return np.where((distance < far.min(1)) & (distance > 0), distance, np.inf), normal

    return hit


def tiles(p: Array) -> Array:
    cell, within = np.floor(p[:, :2] / 0.8), p[:, :2] / 0.8 % 1 - 0.5
    cream = mix((0.8, 0.72, 0.58), (0.6, 0.5, 0.38), 2 * noise(p * 3) - 0.6)
    teal = mix((0.03, 0.2, 0.24), (0.1, 0.38, 0.4), 2 * noise(p * 4) - 0.5)
    petals = 0.26 + 0.08 * np.cos(4 * np.arctan2(*within.T)) - np.hypot(*within.T)
    color = mix(mix(cream, (0.62, 0.2, 0.07), petals * 40), teal, cell.sum(1) % 2)
    color = mix(color, (0.3, 0.27, 0.23), (np.abs(within).max(1) - 0.465) * 60)
    return mix(color, (0.2, 0.26, 0.25), (np.hypot(*p[:, :2].T) - 2.6) / 2)  # fades far out


def marble(p: Array) -> Array:
    vein = np.abs(np.sin(5 * p[:, 0] + 3 * p[:, 2] + 9 * noise(p * 2.5)))
    return mix((0.05, 0.12, 0.4), (0.88, 0.88, 0.9), vein**0.7)


def wood(p: Array) -> Array:
    rings = np.sin(34 * np.hypot(p[:, 0] + 0.4, p[:, 2] + 0.2) + 7 * noise(p * (3, 0.8, 3)))
    return mix((0.3, 0.12, 0.04), (0.62, 0.35, 0.13), 0.55 + 0.45 * rings)


def beach_ball(p: Array) -> Array:
    palette = np.array([(0.8, 0.06, 0.05), (0.9, 0.9, 0.85), (0.9, 0.62, 0.03), (0.9, 0.9, 0.85)])
    angle = np.arctan2(p[:, 1] + 0.75, p[:, 0] - 0.75 + 0.5 * (p[:, 2] - 0.38))
    return palette[np.floor(angle / np.pi * 4).astype(int) % 4]


def melon(p: Array) -> Array:
    stripes = np.sin(9 * np.arctan2(p[:, 1] - 0.95, p[:, 0] - 0.65) + 4 * noise(p * 9))
    return mix((0.02, 0.14, 0.03), (0.35, 0.55, 0.14), 0.5 + stripes)


def orange(p: Array) -> Array:
    return mix((0.85, 0.25, 0.01), (0.95, 0.45, 0.03), 2 * noise(p * 14) - 0.5)


# Shape, colour and gloss.
THINGS: list[tuple[Shape, Callable[[Array], Array], float]] = [
    (floor, tiles, 0.03),
    (sphere(0, 0.05, 0.55, 0.55), marble, 0.3),
    (box((-1, -0.55, 0.25), (0.33, 0.45, 0.25), 0.5), wood, 0.06),
    (sphere(-1, -0.55, 0.69, 0.19), orange, 0.15),
    (sphere(0.75, -0.75, 0.38, 0.38), beach_ball, 0.25),
    (sphere(0.65, 0.95, 0.36, 0.36), melon, 0.2),
    (box((-0.7, 0.95, 0.4), (0.2, 0.2, 0.4), 1.1), marble, 0.1),
    (sphere(-0.1, -1.15, 0.18, 0.18), orange, 0.15),
]


def trace(origin: Array, direction: Array) -> tuple[Array, Array]:
    """The point that each ray meets, and its sRGB colour. Every ray must point downward."""
    hits = [shape(origin, direction) for shape, _, _ in THINGS]
    distances = np.stack([distance for distance, _ in hits])
    which = distances.argmin(0)
    point = origin + distances.min(0)[:, None] * direction
    normal, albedo, gloss = np.empty_like(point), np.empty_like(point), np.empty(len(point))
    for index, (_, texture, shine) in enumerate(THINGS):
        here = which == index
        normal[here], albedo[here], gloss[here] = hits[index][1][here], texture(point[here]), shine
    color = albedo * (0.26 + 0.12 * normal[:, 2:])
    for towards, power in LIGHTS:
        light = np.broadcast_to(unit(np.array(towards)), point.shape)
        blockers = [shape(point + 1e-4 * normal, light)[0] for shape, _, _ in THINGS[1:]]
        lit = np.isinf(blockers).all(0) * (normal * light).sum(1).clip(0)
        highlight = gloss * (normal * unit(light - direction)).sum(1).clip(0) ** 40
        color += (albedo + 3 * highlight[:, None]) * lit[:, None] * power
    return point, color.clip(0, 1) ** (1 / 2.2)

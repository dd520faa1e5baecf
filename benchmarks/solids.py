"""Volumes of clean solids. Places are (z, y, x) in x pixels, and each voxel holds the mean over its box."""

from collections.abc import Callable
from typing import Any

import numpy as np

Solid = Callable[..., np.ndarray]  # how far inside it some offsets from the middle lie
SIDE, HEIGHT = 60, 100
MIDDLE = np.array([28.3, 30.2, 29.6])
_FINE = 3  # samples along an x pixel


def unit(*vector: float) -> np.ndarray:
    return np.array(vector) / np.linalg.norm(vector)


def rendered(depth: Solid, z_step: int = 1, side: int = SIDE) -> np.ndarray:
    counts = side // z_step, side, side
    along = [
        ((np.arange(_FINE * count * step) + 0.5) / _FINE - step / 2 - middle).astype("f4")
        for count, step, middle in zip(counts, (z_step, 1, 1), MIDDLE, strict=True)
    ]
    fine = np.clip(depth(*np.ix_(*along)) * _FINE + 0.5, 0, 1).astype("f4")
    fine = np.broadcast_to(fine, tuple(map(len, along)))
    return HEIGHT * fine.reshape(counts[0], -1, side, _FINE, side, _FINE).mean((1, 3, 5))


def rod(
    width: float, direction: Any, half_length: float = np.inf, start: float | None = None, centre: Any = (0, 0, 0)
) -> Solid:
    """With round ends."""
    direction = np.float32(direction)

    def depth(*offsets: np.ndarray) -> np.ndarray:
        z, y, x = (offset - at for offset, at in zip(offsets, centre, strict=True))
        along = z * direction[0] + y * direction[1] + x * direction[2]
        beyond = along - along.clip(-half_length if start is None else start, half_length)
        return width / 2 - np.sqrt(np.maximum(z**2 + y**2 + x**2 - along**2, 0) + beyond**2)

    return depth


def ring(width: float, radius: float, axis: Any) -> Solid:
    def depth(z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        along = z * axis[0] + y * axis[1] + x * axis[2]
        return width / 2 - np.hypot(np.sqrt(np.maximum(z**2 + y**2 + x**2 - along**2, 0)) - radius, along)

    return depth


def ball(width: float, centre: Any = (0, 0, 0), stretch: Any = (1, 1, 1)) -> Solid:
    def depth(*offsets: np.ndarray) -> np.ndarray:
        terms = (((offset - at) / by) ** 2 for offset, at, by in zip(offsets, centre, stretch, strict=True))
        return width / 2 - np.sqrt(sum(terms))

    return depth


def shell(width: float, radius: float) -> Solid:
    return lambda z, y, x: width / 2 - np.abs(np.sqrt(z**2 + y**2 + x**2) - radius)


def slab(width: float, normal: Any) -> Solid:
    return lambda z, y, x: width / 2 - np.abs(z * normal[0] + y * normal[1] + x * normal[2])


def union(*solids: Solid) -> Solid:
    return lambda *offsets: np.maximum.reduce(np.broadcast_arrays(*(solid(*offsets) for solid in solids)))


def degrees_between(table: Any, direction: Any) -> np.ndarray:
    """Of each row's orientation and elevation, by the manual's formula."""
    around, up = (np.asarray(table[name], float) for name in ("orientation", "elevation"))
    own = np.stack([np.sin(up), np.cos(up) * np.sin(around), np.cos(up) * np.cos(around)], -1)
    return np.degrees(np.arccos(np.abs((own * direction).sum(-1)).clip(0, 1)))

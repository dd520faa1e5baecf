"""Random curves and shapes as dense (y, x) polylines, and the pixels that they cover."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from symfd_dask.sources.drawings.polygons import rasterise
from symfd_dask.tiling import corner_of, shape_of

STEP = 0.2  # pixels between the points of a polyline
_SUBPIXELS = 4
_STRIDE = np.linspace(0, 45, 6)  # from one knot of a wandering line to the next


def _resampled(points: np.ndarray) -> np.ndarray:
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])
    even = np.arange(0, along[-1], STEP)
    return np.stack([np.interp(even, along, axis) for axis in points.T], 1)


def spline(knots: np.ndarray, closed: bool = False) -> np.ndarray:
    knots = np.concatenate([knots, knots[:1]]) if closed else knots
    curve = CubicSpline(np.arange(len(knots)), knots, bc_type="periodic" if closed else "natural")
    return _resampled(curve(np.linspace(0, len(knots) - 1, 400 * len(knots))))


def tangents(line: np.ndarray) -> np.ndarray:
    return (np.arctan2(*np.gradient(line, axis=0).T) + np.pi / 2) % np.pi - np.pi / 2


def outline(rng: np.random.Generator, centre: np.ndarray, radius: float, corners: int, smooth: bool) -> np.ndarray:
    """A closed spline or polygon within about `radius` of its centre."""
    angles = (np.arange(corners) + rng.uniform(-0.25, 0.25, corners)) * 2 * np.pi / corners + rng.uniform(0, np.pi)
    radii = radius * rng.uniform(0.62, 1, corners)
    knots = centre + radii[:, None] * np.stack([np.sin(angles), np.cos(angles)], 1)
    return spline(knots, closed=True) if smooth else _resampled(np.concatenate([knots, knots[:1]]))


def wander(rng: np.random.Generator, size: int, avoid: KDTree, clearance: float, turn: float) -> np.ndarray | None:
    """The knots of an open spline that keeps clear of itself, the border and some points; None if boxed in."""
    knots, heading = rng.uniform(30, size - 30, (1, 2)), rng.uniform(0, 2 * np.pi)
    for _ in range(rng.integers(8, 26)):
        angles = heading + rng.uniform(-turn, turn, 12)
        paths = knots[-1] + _STRIDE[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])[:, None]
        free = (paths.min((1, 2)) > 20) & (paths.max((1, 2)) < size - 20)
        free &= (np.hypot(*(paths[:, -1:] - knots[:-1]).T) > _STRIDE[-1]).all(0)
        free &= avoid.query(paths, distance_upper_bound=clearance + 5)[0].min(1) > clearance + 4
        if not free.any():
            break
        knots, heading = np.vstack([knots, paths[free.argmax(), -1]]), angles[free.argmax()]
    return knots if len(knots) > 3 else None


def scatter(rng: np.random.Generator, size: int, count: int, spacing: float, margin: float) -> np.ndarray:
    """Up to `count` points at least `spacing` apart."""
    points = np.empty((0, 2))
    for point in rng.uniform(margin, size - 1 - margin, (200 * count, 2)):
        if len(points) < count and (np.hypot(*(points - point).T) >= spacing).all():
            points = np.vstack([points, point])
    return points


def coverage(shape: np.ndarray, size: int) -> np.ndarray:
    """The share of each pixel that lies inside a closed polyline."""
    box, shares = _box(shape, 1, (size, size)), np.zeros((size, size))
    ys, xs = (
        (np.arange(span.start * _SUBPIXELS, span.stop * _SUBPIXELS) + 0.5) / _SUBPIXELS - 0.5 for span in box
    )
    inside = rasterise([shape[:, ::-1]], ys, xs).reshape(len(ys) // _SUBPIXELS, _SUBPIXELS, -1, _SUBPIXELS)
    shares[box] = inside.sum(1, np.uint8).sum(2) / _SUBPIXELS**2
    return shares


def _box(points: np.ndarray, margin: float, shape: tuple[int, ...]) -> tuple[slice, ...]:
    low, high = (np.clip(at, 0, shape).astype(int) for at in (points.min(0) - margin, points.max(0) + margin + 1))
    return tuple(map(slice, low, high))


def distances(line: np.ndarray, reach: float, shape: tuple[int, ...]) -> tuple[Any, np.ndarray, np.ndarray]:
    """An index of the pixels around a line; their distances, infinite beyond `reach`; and their nearest points."""
    box = _box(line, reach + 1, shape)
    corner, near = np.array(corner_of(box)), np.zeros(shape_of(box), bool)
    if near.size:
        near[*(line.round().astype(int) - corner).clip(0, np.subtract(near.shape, 1)).T] = True
    pixels = np.argwhere(ndimage.maximum_filter(near, 2 * int(reach) + 5)) + corner
    distance, nearest = KDTree(line).query(pixels, distance_upper_bound=reach)
    return tuple(pixels.T), distance, nearest


def covered(distance: np.ndarray, width: float) -> np.ndarray:
    """The share of a pixel that a line or disc covers, by the distance from its middle."""
    return np.clip(width / 2 + 0.5 - distance, 0, 1)


def stroke(line: np.ndarray, width: float, size: int) -> np.ndarray:
    """The share of each pixel that a line of some width covers. Its ends are square."""
    (pixels, distance, nearest), image = distances(line, width / 2 + 0.5, (size, size)), np.zeros((size, size))
    image[pixels] = covered(distance, width) * ((nearest > 0) & (nearest < len(line) - 1))
    return image


def discs(centres: np.ndarray, widths: np.ndarray, heights: np.ndarray, size: int) -> np.ndarray:
    image = np.zeros((size, size))
    for centre, width, height in zip(centres, widths, heights, strict=True):
        rows, columns = (slice(max(int(at - width), 0), min(int(at + width) + 2, size)) for at in centre)
        y, x = np.ogrid[rows, columns]
        disc = height * covered(np.hypot(y - centre[0], x - centre[1]), width)
        image[rows, columns] = np.maximum(image[rows, columns], disc)
    return image


def surface(rng: np.random.Generator, size: int, smoothness: float = 18) -> np.ndarray:
    """A smooth random surface from 0 to 1."""
    field = ndimage.gaussian_filter(rng.normal(size=(size, size)), smoothness, mode="wrap")
    return np.clip(0.5 + field / field.std() / 5, 0, 1)

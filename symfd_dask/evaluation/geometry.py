"""Random curves and shapes as dense (y, x) polylines, and the pixels that they cover."""

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from symfd_dask.sources.masks.polygons import rasterise

STEP = 0.2  # pixels between the points of a polyline
_SUBPIXELS = 4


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


def wander(
    rng: np.random.Generator, size: int, avoid: np.ndarray, clearance: float, turn: float
) -> np.ndarray | None:
    """An open spline that keeps clear of itself, of the border and of some points; None if boxed in."""
    stride, others = 45.0, KDTree(avoid, balanced_tree=False)
    knots, heading = [rng.uniform(30, size - 30, 2)], rng.uniform(0, 2 * np.pi)
    for _ in range(rng.integers(8, 26)):
        for angle in heading + rng.uniform(-turn, turn, 12):
            path = knots[-1] + np.linspace(0, stride, 6)[:, None] * [np.sin(angle), np.cos(angle)]
            nearest = others.query(path, distance_upper_bound=clearance + 5)[0].min()
            free = nearest > clearance + 4 and 20 < path.min() <= path.max() < size - 20
            if free and all(np.hypot(*(path[-1] - knot)) > stride for knot in knots[:-1]):
                knots.append(path[-1])
                heading = angle
                break
        else:
            break
    return spline(np.array(knots)) if len(knots) > 3 else None


def scatter(rng: np.random.Generator, size: int, count: int, spacing: float, margin: float) -> np.ndarray:
    """Up to `count` points at least `spacing` apart."""
    points = np.empty((0, 2))
    for point in rng.uniform(margin, size - 1 - margin, (200 * count, 2)):
        if len(points) < count and (np.hypot(*(points - point).T) >= spacing).all():
            points = np.vstack([points, point])
    return points


def coverage(shape: np.ndarray, size: int) -> np.ndarray:
    """The share of each pixel that lies inside a closed polyline."""
    grid = (np.arange(size * _SUBPIXELS) + 0.5) / _SUBPIXELS - 0.5
    return rasterise([shape[:, ::-1]], grid, grid).reshape(size, _SUBPIXELS, size, _SUBPIXELS).mean((1, 3))


def distances(line: np.ndarray, size: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's distance to some points, infinite beyond `reach`, and the index of the nearest."""
    near = np.zeros((size, size), bool)
    near[*line.round().astype(int).clip(0, size - 1).T] = True
    near = ndimage.maximum_filter(near, 2 * int(reach) + 5)
    distance, nearest = np.full((size, size), np.inf), np.zeros((size, size), int)
    distance[near], nearest[near] = KDTree(line).query(np.argwhere(near))
    return distance, nearest


def stroke(line: np.ndarray, width: float, size: int) -> np.ndarray:
    """The share of each pixel that a line of some width covers. Its ends are square."""
    distance, nearest = distances(line, size, width / 2)
    return np.clip(width / 2 + 0.5 - distance, 0, 1) * ((nearest > 0) & (nearest < len(line) - 1))


def discs(centres: np.ndarray, widths: np.ndarray, heights: np.ndarray, size: int) -> np.ndarray:
    image = np.zeros((size, size))
    for centre, width, height in zip(centres, widths, heights, strict=True):
        rows, columns = (slice(max(int(at - width), 0), min(int(at + width) + 2, size)) for at in centre)
        y, x = np.ogrid[rows, columns]
        disc = height * np.clip(width / 2 + 0.5 - np.hypot(y - centre[0], x - centre[1]), 0, 1)
        image[rows, columns] = np.maximum(image[rows, columns], disc)
    return image


def surface(rng: np.random.Generator, size: int, smoothness: float = 18) -> np.ndarray:
    """A smooth random surface from 0 to 1."""
    field = ndimage.gaussian_filter(rng.normal(size=(size, size)), smoothness, mode="wrap")
    return np.clip(0.5 + field / field.std() / 5, 0, 1)

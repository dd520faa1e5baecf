"""Mean directions: in pixels, on the specimen, and from north."""

import math

import numpy as np

from symfd_dask.measures.maps import angles_of

Size = tuple[float, float]  # of a pixel, along y and x
_SQUARE = 1e-3  # sides that differ by less turn no angle by more than 0.03°


def is_oblong(size: Size | None) -> bool:
    """Whether shapes and directions on the specimen differ from those in pixels of this (y, x) size."""
    return size is not None and not math.isclose(*size, rel_tol=_SQUARE)


def tangent_of(axial: np.ndarray) -> np.ndarray:
    """The direction that sums of exp(2iθ) point to."""
    angle = np.angle(axial) / 2
    return np.where(axial == 0, np.nan, np.where(angle >= np.pi / 2 - 1e-6, -np.pi / 2, angle))


def azimuth_of(angle: np.ndarray, compass: tuple[float, ...], size: Size | None) -> np.ndarray:
    """In degrees clockwise from north. The angle is one in pixels or, if they are oblong, on the ground."""
    size_y, size_x = size if size and is_oblong(size) else (1, 1)
    along_x, along_y = np.cos(angle) / size_x, np.sin(angle) / size_y
    east, north = (along_x * right + along_y * down for right, down in (compass[:2], compass[2:]))
    return np.degrees(np.arctan2(east, north)).round(4) % 180


def direction_columns(
    axial: np.ndarray, physical: np.ndarray, compass: tuple[float, ...] | None, size: Size | None
) -> dict[str, np.ndarray]:
    """From sums of exp(2iθ) in pixels and, for oblong ones, on the specimen."""
    columns = {"orientation": (angle := tangent_of(axial))}
    if is_oblong(size):
        columns["orientation_physical"] = angle = tangent_of(physical)
    return columns if compass is None else columns | {"azimuth": azimuth_of(angle, compass, size)}


def products_of(directions: np.ndarray) -> np.ndarray:
    """zz, zy, zx, yy, yx and xx of rows of (z, y, x). In a volume they add up as exp(2iθ) does in a plane."""
    first, second = np.triu_indices(3)
    return directions[:, first] * directions[:, second]


def principal_axes(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of rows of `products_of`, ascending, and the direction of the last."""
    values, vectors = np.linalg.eigh(np.nan_to_num(products)[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
    return values, vectors[..., 2]


def mean_direction(products: np.ndarray) -> dict[str, np.ndarray]:
    """From sums of `products_of`. The alignment is 1 if all directions agree, and 0 if none is preferred."""
    values, directions = principal_axes(products)
    total = np.where(values[:, 2] > 0, values.sum(1), np.nan)
    orientation, elevation, _ = angles_of(directions)
    return {
        "orientation": orientation + 0 * total,
        "elevation": elevation + 0 * total,
        "alignment": np.minimum(1.5 * values[:, 2] / total - 0.5, 1),
    }

"""The shape and the intensities of each label."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.directions import direction_columns, is_oblong
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns
from symfd_dask.units import symbol

_STEPS = np.array([(0, 1), (1, 1), (1, 0), (1, -1)])  # the directions in which outlines are crossed


def shape_columns(labels: np.ndarray, centres: np.ndarray, settings: Settings) -> Columns:
    """Of the labels from 1 on; `centres` has a pixel near each."""
    return shapes_from(*tally_shapes(labels, centres), settings)


def shapes_from(moments: np.ndarray, crossings: np.ndarray, settings: Settings) -> Columns:
    area = moments[:, 0].astype(np.int64)
    with np.errstate(invalid="ignore", divide="ignore"):
        y, x, yy, xx, yx = moments[:, 1:].T / area
    # A pixel is a square, and has a spread of its own.
    spreads = yy - y**2 + 1 / 12, xx - x**2 + 1 / 12, yx - y * x
    table = _sizes(area, spreads, crossings, (1, 1))
    size = settings.pixel_size or (1.0, 1.0)
    physical = _sizes(area, spreads, crossings, size)
    table |= _ratios(table)
    table |= direction_columns(_axial(spreads, (1, 1)), _axial(spreads, size), settings.compass, size)
    if settings.pixel_size and settings.unit:
        unit = symbol(settings.unit)
        table |= {f"{name}_{unit}{'2' if name == 'area' else ''}": values for name, values in physical.items()}
    if is_oblong(size):
        table |= {f"{name}_physical": values for name, values in _ratios(physical).items()}
    return table


def _axial(spreads: tuple[np.ndarray, ...], size: tuple[float, float]) -> np.ndarray:
    return spreads[1] * size[1] ** 2 - spreads[0] * size[0] ** 2 + 2j * spreads[2] * size[0] * size[1]


def _ratios(sizes: Columns) -> Columns:
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "eccentricity": np.sqrt(1 - (sizes["minor_axis"] / sizes["major_axis"]) ** 2),
            "circularity": np.minimum(4 * np.pi * sizes["area"] / sizes["perimeter"] ** 2, 1),
        }


def _sizes(
    area: np.ndarray, spreads: tuple[np.ndarray, ...], crossings: np.ndarray, size: tuple[float, float]
) -> Columns:
    """The axes are those of the ellipse with the same second moments."""
    yy, xx, yx = spreads[0] * size[0] ** 2, spreads[1] * size[1] ** 2, spreads[2] * size[0] * size[1]
    excess = np.hypot((yy - xx) / 2, yx)
    # Crofton's formula: half of the crossings, times the lines' spacing and their share of the half turn.
    steps = _STEPS * size
    angles = np.arctan2(*steps.T)
    shares = (np.roll(angles, -1) - np.roll(angles, 1)) % np.pi / 2
    return {
        "area": area * size[0] * size[1],
        "perimeter": (crossings * (shares * size[0] * size[1] / np.hypot(*steps.T) / 2)).sum(1),
        "major_axis": 4 * np.sqrt((yy + xx) / 2 + excess),
        "minor_axis": 4 * np.sqrt((yy + xx) / 2 - excess),
    }


@kernel
def tally_shapes(labels: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's sums of 1, y, x, yy, xx and yx about its centre, and how often lines cross its outline.

    Pixels of the negative label belong to it, but are left for another tile to count.
    """
    height, width = labels.shape
    moments, crossings = np.zeros((len(centres), 6)), np.zeros((len(centres), len(_STEPS)))
    for row in range(height):
        for column in range(width):
            label = labels[row, column]
            if not 0 < label <= len(centres):
                continue
            y, x = row - centres[label - 1, 0], column - centres[label - 1, 1]
            for index, value in enumerate((1, y, x, y * y, x * x, y * x)):
                moments[label - 1, index] += value
            for index in range(len(_STEPS)):  # a line leaves a shape as often as it enters
                y, x = row + _STEPS[index, 0], column + _STEPS[index, 1]
                crossings[label - 1, index] += 2 * (
                    y == height or not 0 <= x < width or abs(labels[y, x]) != label
                )
    return moments, crossings


def mean_intensities(owners: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Of the values that are not missing, by their owners from 0 on."""
    if values.dtype.kind == "f":
        owners, values = owners[known := np.isfinite(values)], values[known]
    with np.errstate(invalid="ignore"):
        return np.bincount(owners, values, count) / np.bincount(owners, minlength=count)


def beside(outside: np.ndarray) -> np.ndarray:
    """The pixels that share a side with any of `Workspace.read_outside`."""
    return outside[:-2, 1:-1] | outside[2:, 1:-1] | outside[1:-1, :-2] | outside[1:-1, 2:]

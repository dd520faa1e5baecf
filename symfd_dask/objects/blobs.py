"""Blobs from linked pixels: one centroid for each component, or for each of its peaks."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.pixels import ROW, Pixels, first_pixels, neighbours, root

# Two peaks are two blobs if they are this many widths apart and the measure dips between them.
_MIN_SEPARATION = 0.5
_MIN_DIP = 0.02


def locate_blobs(pixels: Pixels, separate: bool) -> dict[str, np.ndarray]:
    """The table of complete blobs."""
    linked = neighbours(pixels.keys, pixels.links)
    measure, _, width, height = np.ascontiguousarray(pixels.values.T)
    if separate:
        owners = _basins(pixels.keys, linked, measure, width, np.argsort(-measure, kind="stable"))
    else:
        owners = first_pixels(linked)
    labels = np.unique(owners, return_inverse=True)[1]
    area, (rows, columns) = np.bincount(labels), np.divmod(pixels.keys, ROW)
    y, x = np.bincount(labels, rows) / area, np.bincount(labels, columns) / area
    peak = np.zeros(len(area), np.float32)
    np.maximum.at(peak, labels, measure)
    # Width and height are true only at a blob's centre: take them from the pixel nearest to it.
    central = np.lexsort((np.hypot(rows - y[labels], columns - x[labels]), labels))[np.cumsum(area) - area]
    return {
        "y": y,
        "x": x,
        "measure": peak,
        "width": width[central],
        "height": height[central],
    }


@kernel
def _basins(
    keys: np.ndarray, linked: np.ndarray, measure: np.ndarray, width: np.ndarray, descending: np.ndarray
) -> np.ndarray:
    """A watershed from the top down: for each pixel, the index of its peak."""
    parents, rank = np.arange(len(keys)), np.empty(len(keys), np.int64)
    for position, pixel in enumerate(descending):
        rank[pixel] = position
    for pixel in descending:
        highest = pixel
        for other in linked[pixel]:
            if other >= 0 and rank[other] < rank[highest]:
                highest = other
        parents[pixel] = highest
        for other in linked[pixel]:
            if other < 0 or rank[other] > rank[pixel]:
                continue
            upper, lower = root(parents, pixel), root(parents, np.int64(other))
            if rank[lower] < rank[upper]:
                upper, lower = lower, upper
            apart = np.hypot(keys[upper] // ROW - keys[lower] // ROW, keys[upper] % ROW - keys[lower] % ROW)
            if measure[lower] - measure[pixel] < _MIN_DIP or apart < _MIN_SEPARATION * width[upper]:
                parents[lower] = upper
    for pixel in range(len(keys)):
        parents[pixel] = root(parents, pixel)
    return parents

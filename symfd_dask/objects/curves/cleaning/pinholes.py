"""Filling the loops of a skeleton that are narrower than their lines, or have no background inside."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.cleaning.sketch import CONTRAST, SIGN, WIDTH, Sketch
from symfd_dask.objects.pixels import root

_PINHOLE, _LARGEST_HOLE = 0.8, 2.0  # the square roots of areas, in the widths of the lines around them
_HOLE_DEPTH = 0.2  # in their contrast; a larger hole is filled unless the image falls that far in it


def fill_pinholes(sketch: Sketch) -> None:
    pixels = sketch.pixels
    # The background is in runs, from each pixel of the skeleton to the next. They go on around the ends of rows.
    starts, stops = np.append(0, pixels + 1), np.append(pixels, sketch.states.size)
    starts, stops = starts[stops > starts], stops[stops > starts]
    holes = _connected(starts, stops, sketch.stride)
    areas = np.bincount(holes, stops - starts)
    is_small = (areas[holes] <= (_LARGEST_HOLE * sketch.settings.widths[1]) ** 2) & (holes != holes[0])
    starts, stops, holes = starts[is_small], stops[is_small], np.unique(holes[is_small], return_inverse=True)[1]
    if not len(holes):
        return
    counts = stops - starts
    inside = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
    holes = np.repeat(holes, counts)
    beside = inside[:, None] + (1, -sketch.stride, -1, sketch.stride)
    is_rim = sketch.flat.take(beside).view(bool)
    rim, of_rim = beside[is_rim], np.repeat(holes, is_rim.sum(1))
    width, sign, contrast, level = (
        np.bincount(of_rim, values) / np.bincount(of_rim)
        for values in (*(sketch.traits(rim, trait) for trait in (WIDTH, SIGN, CONTRAST)), sketch.relief.take(rim))
    )
    sign = np.where(sign < 0, -1.0, 1.0)
    size, lowest = np.sqrt(np.bincount(holes)), np.full(len(width), np.inf)
    np.minimum.at(lowest, holes, sketch.relief.take(inside) * sign[holes])
    is_shallow = (size < _LARGEST_HOLE * width) & (sign * level - lowest < _HOLE_DEPTH * contrast)
    inside = inside[((size < np.maximum(_PINHOLE * width, 2)) | is_shallow)[holes]]
    _inherit(sketch.flat, sketch.origins, sketch.stride, inside)
    sketch.add(inside)


@kernel
def _connected(starts: np.ndarray, stops: np.ndarray, stride: int) -> np.ndarray:
    """For each run, the index of one that stands for its area."""
    parents, above = np.arange(len(starts)), 0
    for run in range(len(starts)):
        while stops[above] <= starts[run] - stride:
            above += 1
        other = above
        while other < run and starts[other] < stops[run] - stride:
            parents[root(parents, run)] = root(parents, other)
            other += 1
    for run in range(len(starts)):
        parents[run] = root(parents, run)
    return parents


@kernel
def _inherit(states: np.ndarray, origins: np.ndarray, stride: int, pixels: np.ndarray) -> None:
    """Turn pixels on in reading order, each with the maps of the one above it."""
    for pixel in pixels:
        origins[pixel], states[pixel] = origins[pixel - stride] - stride, 1

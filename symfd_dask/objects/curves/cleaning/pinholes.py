"""Filling the loops of a skeleton that are narrower than their lines, or have no background inside."""

import numpy as np

from symfd_dask.arrays import in_ranges
from symfd_dask.compiled import lean_kernel
from symfd_dask.objects.curves.cleaning.branches import FREE
from symfd_dask.objects.curves.cleaning.sketch import CONTRAST, SIGN, WIDTH, Sketch
from symfd_dask.objects.pixels import connect_runs

_PINHOLE, _LARGEST_HOLE = 0.8, 2.0  # the square roots of areas, in the widths of the lines around them
_SADDLE = 1.6  # likewise, in typical widths
_HOLE_DEPTH = 0.2  # in their contrast; a larger hole is filled unless the image falls that far in it


def fill_pinholes(sketch: Sketch) -> None:
    pixels = sketch.pixels
    # The background is in runs, from each pixel of the skeleton to the next. They go on around the ends of rows.
    starts, stops = np.append(0, pixels + 1), np.append(pixels, sketch.states.size)
    starts, stops = starts[stops > starts], stops[stops > starts]
    holes = connect_runs(starts, stops, sketch.stride, False)
    areas = np.bincount(holes, stops - starts)
    is_small = (areas[holes] <= (_LARGEST_HOLE * sketch.settings.widths[1]) ** 2) & (holes != holes[0])
    starts, stops, holes = starts[is_small], stops[is_small], np.unique(holes[is_small], return_inverse=True)[1]
    if not len(holes):
        return
    runs, inside = in_ranges(starts, stops)
    holes = holes[runs]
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
    is_filled = is_shallow | (size < np.maximum(_PINHOLE * width, 2))
    # Where four areas meet like a chessboard's, the image has no slope, and edges go around.
    if sketch.is_of_edges:
        is_filled |= (size < _SADDLE * sketch.settings.typical_width) & (_count_forks(sketch, inside, holes) >= 4)
    inside = inside[is_filled[holes]]
    _inherit(sketch.flat, sketch.origins, sketch.stride, inside)
    sketch.add(inside)


def _count_forks(sketch: Sketch, inside: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Around each hole. `holes` has that of each of the ascending pixels `inside`."""
    forks = np.setdiff1d(sketch.branches().junctions, FREE)
    pairs = []
    for step in (np.arange(-2, 3)[:, None] * sketch.stride + np.arange(-2, 3)).ravel():
        at = np.searchsorted(inside, forks + step).clip(None, len(inside) - 1)
        [near] = np.nonzero(inside[at] == forks + step)
        pairs.append(holes[at[near]] * len(forks) + near)
    return np.bincount(np.unique(np.concatenate(pairs)) // max(len(forks), 1), minlength=holes.max() + 1)


@lean_kernel
def _inherit(states: np.ndarray, origins: np.ndarray, stride: int, pixels: np.ndarray) -> None:
    """Turn pixels on in reading order, each with the maps of the one above it."""
    for pixel in pixels:
        origins[pixel], states[pixel] = origins[pixel - stride] - stride, 1

"""Labels: objects' centres, and their discs or balls at the measured width."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.simd import element, put
from symfd_dask.objects.steps import Workspace
from symfd_dask.tiling import Tile, widened


class Discs(NamedTuple):
    """One for each blob or curve pixel."""

    places: np.ndarray  # rows of ([z,] y, x)
    radius: np.ndarray


def paint_labels(workspace: Workspace, tile: Tile, groups: Sequence[tuple[Discs, int | None]]) -> None:
    """Write a tile's labels "centres" and, if widths are known, "filled".

    A group's number is the id before its first disc's, or None to paint all of its discs as 1.
    Where discs with ids overlap, a pixel goes to the one that it lies deepest in.
    """
    numbered, settings = any(earlier is not None for _, earlier in groups), workspace.settings
    # A plane is painted as a volume that is one voxel deep.
    lacking = 3 - len(tile.shape)
    centres = np.zeros((1,) * lacking + tile.shape, np.uint32 if numbered else np.uint8)
    filled, depth = np.zeros_like(centres), np.zeros(centres.shape if numbered else (0, 0, 0), np.float32)
    corner, steps = (0,) * lacking + tile.corner, (1.0,) * lacking + settings.steps
    for (places, radii), earlier in groups:
        is_near = np.ones(len(radii), bool)
        for along, span in zip(places.T, widened(tile.window, settings.margins(settings.max_radius)), strict=True):
            is_near &= (along >= span.start) & (along < span.stop)
        [near] = np.nonzero(is_near)
        own = np.zeros((len(near), 3))
        own[:, lacking:], radii = places.take(near, 0), radii[near].astype(np.float64)
        # Even the thinnest feature covers the pixel that holds its centre.
        radii = np.where(radii > 0.75, np.minimum(radii, settings.max_radius - 1), 0.75)
        labels = near + (earlier or 0) + 1 if numbered else np.ones_like(near)
        _paint(own, radii, labels, corner, steps, centres, filled, depth)
    workspace.write_labels("centres", tile, centres.reshape(tile.shape))
    if "filled" in workspace.extractor.labels:
        workspace.write_labels("filled", tile, filled.reshape(tile.shape))


@lean_kernel
def _paint(
    places: np.ndarray,
    radii: np.ndarray,
    labels: np.ndarray,
    corner: tuple[int, ...],
    steps: tuple[float, ...],
    centres: np.ndarray,
    filled: np.ndarray,
    depth: np.ndarray,
) -> None:
    (front, top, left), (planes, height, width) = corner, centres.shape
    for index in range(len(places)):
        z, y, x, radius, label = places[index, 0], places[index, 1], places[index, 2], radii[index], labels[index]
        plane, row, column = math.floor(z + 0.5) - front, math.floor(y + 0.5) - top, math.floor(x + 0.5) - left
        if 0 <= plane < planes and 0 <= row < height and 0 <= column < width:
            at = (plane * height + row) * width + column
            put(centres, at, max(label, element(centres, at) + 0))
            put(filled, at, element(filled, at) + 0 or label)
        for plane in range(*_spanned(z, radius / steps[0], front, planes)):
            deep = (plane + front - z) * steps[0]
            for row in range(*_spanned(y, radius / steps[1], top, height)):
                aside = deep**2 + ((row + top - y) * steps[1]) ** 2
                if deep and aside > radius**2:
                    continue
                first, last = _spanned(x, np.sqrt(max(radius**2 - aside, 0.0)), left, width)
                start = (plane * height + row) * width
                if not depth.size:
                    for column in range(first, last):
                        put(filled, start + column, 1)
                    continue
                for column in range(first, last):
                    inside = 1 + radius - np.sqrt(aside + (column + left - x) ** 2)
                    if inside > element(depth, start + column):
                        put(depth, start + column, inside)
                        put(filled, start + column, label)


@lean_helper
def _spanned(middle: float, reach: float, start: int, size: int) -> tuple[int, int]:
    """The range of indices within reach, in an array that begins at `start`."""
    return max(math.ceil(middle - reach) - start, 0), min(math.floor(middle + reach) + 1 - start, size)

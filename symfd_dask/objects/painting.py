"""Labels: objects' centres, and their discs or balls at the measured width."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.steps import Workspace
from symfd_dask.tiling import Tile


class Discs(NamedTuple):
    """One for each blob or curve pixel."""

    places: np.ndarray  # rows of ([z,] y, x)
    radius: np.ndarray


def paint_labels(workspace: Workspace, tile: Tile, groups: Sequence[tuple[Discs, int | None]]) -> None:
    """Write a tile's labels "centres" and, if widths are known, "filled".

    A group's number is the id before its first disc's, or None to paint all of its discs as 1.
    Where discs with ids overlap, a pixel goes to the one that it lies deepest in.
    """
    numbered = any(earlier is not None for _, earlier in groups)
    # A plane is painted as a volume that is one voxel deep.
    lacking = 3 - len(tile.shape)
    centres = np.zeros((1,) * lacking + tile.shape, np.uint32 if numbered else np.uint8)
    filled, depth = np.zeros_like(centres), np.zeros(centres.shape if numbered else (0, 0, 0), np.float32)
    corner, steps = (0,) * lacking + tile.corner, (1.0,) * lacking + workspace.settings.steps
    for (places, radii), earlier in groups:
        places = np.pad(places.astype(np.float64), [(0, 0), (lacking, 0)])
        _paint(places, radii, earlier or 0, corner, steps, workspace.settings.max_radius, centres, filled, depth)
    workspace.write_labels("centres", tile, centres.reshape(tile.shape))
    if "filled" in workspace.extractor.labels:
        workspace.write_labels("filled", tile, filled.reshape(tile.shape))


@kernel
def _paint(
    places: np.ndarray,
    radii: np.ndarray,
    earlier: int,
    corner: tuple[int, ...],
    steps: tuple[float, ...],
    max_radius: int,
    centres: np.ndarray,
    filled: np.ndarray,
    depth: np.ndarray,
) -> None:
    (front, top, left), (planes, height, width) = corner, centres.shape
    for index in range(len(places)):
        z, y, x = places[index, 0], places[index, 1], places[index, 2]
        # Even the thinnest feature covers the pixel that holds its centre.
        radius = min(radii[index], max_radius - 1) if radii[index] > 0.75 else 0.75
        if x + radius < left or x - radius > left + width:
            continue
        label = earlier + index + 1 if depth.size else 1
        own = int(np.floor(z + 0.5)) - front, int(np.floor(y + 0.5)) - top, int(np.floor(x + 0.5)) - left
        if 0 <= own[0] < planes and 0 <= own[1] < height and 0 <= own[2] < width:
            centres[own] = max(label, centres[own])
            filled[own] = filled[own] or label
        for plane in _spanned(z, radius / steps[0], front, planes):
            deep = (plane - z) * steps[0]
            for row in _spanned(y, radius / steps[1], top, height):
                aside = np.hypot(deep, (row - y) * steps[1])
                if deep and aside > radius:
                    continue
                for column in _spanned(x, np.sqrt(max(radius**2 - aside**2, 0)), left, width):
                    at = plane - front, row - top, column - left
                    if depth.size:
                        inside = 1 + radius - np.hypot(aside, column - x)
                        if inside <= depth[at]:
                            continue
                        depth[at] = inside
                    filled[at] = label


@helper
def _spanned(middle: float, reach: float, start: int, size: int) -> range:
    return range(max(int(np.ceil(middle - reach)), start), min(int(np.floor(middle + reach)) + 1, start + size))

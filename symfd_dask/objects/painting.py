"""Labels: objects' centres, and their discs at the measured width."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.steps import Workspace
from symfd_dask.tiling import Tile


class Discs(NamedTuple):
    """One for each blob or curve pixel."""

    y: np.ndarray
    x: np.ndarray
    radius: np.ndarray


def paint_labels(workspace: Workspace, tile: Tile, groups: Sequence[tuple[Discs, int | None]]) -> None:
    """Write a tile's labels "centres" and, if widths are known, "filled".

    A group's number is the id before its first disc's, or None to paint all of its discs as 1.
    Where discs with ids overlap, a pixel goes to the one that it lies deepest in.
    """
    numbered = any(earlier is not None for _, earlier in groups)
    centres = np.zeros(tile.shape, np.uint32 if numbered else np.uint8)
    filled = np.zeros_like(centres)
    depth = np.zeros(tile.shape if numbered else (0, 0), np.float32)
    for discs, earlier in groups:
        _paint(
            *discs,
            earlier or 0,
            tile.corner[0],
            tile.corner[1],
            workspace.settings.max_radius,
            centres,
            filled,
            depth,
        )
    workspace.write_labels("centres", tile, centres)
    if "filled" in workspace.extractor.labels:
        workspace.write_labels("filled", tile, filled)


@kernel
def _paint(
    ys: np.ndarray,
    xs: np.ndarray,
    radii: np.ndarray,
    earlier: int,
    top: int,
    left: int,
    max_radius: int,
    centres: np.ndarray,
    filled: np.ndarray,
    depth: np.ndarray,
) -> None:
    bottom, right = top + centres.shape[0], left + centres.shape[1]
    for index in range(len(ys)):
        y, x = ys[index], xs[index]
        # Even the thinnest feature covers the pixel that holds its centre.
        radius = min(radii[index], max_radius - 1) if radii[index] > 0.75 else 0.75
        if y + radius < top or y - radius > bottom or x + radius < left or x - radius > right:
            continue
        label = earlier + index + 1 if depth.size else 1
        row, column = int(np.floor(y + 0.5)), int(np.floor(x + 0.5))
        if top <= row < bottom and left <= column < right:
            centres[row - top, column - left] = max(label, centres[row - top, column - left])
        for row in range(max(int(np.ceil(y - radius)), top), min(int(np.floor(y + radius)) + 1, bottom)):
            half = np.sqrt(max(radius**2 - (row - y) ** 2, 0))
            for column in range(max(int(np.ceil(x - half)), left), min(int(np.floor(x + half)) + 1, right)):
                if depth.size:
                    inside = 1 + radius - np.hypot(row - y, column - x)
                    if inside <= depth[row - top, column - left]:
                        continue
                    depth[row - top, column - left] = inside
                filled[row - top, column - left] = label

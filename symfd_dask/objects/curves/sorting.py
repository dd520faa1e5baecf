"""Getting each end of a curve to the band in which it lies, and to those nearby, in batches of bounded size.

An end is named `band << 40 | number`, after the band that holds its curve's row of the table, and a batch after
its first end. A band with too many ends for one task's memory takes them a rectangle at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from symfd_dask.objects.curves.geometry import reach
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import Workspace
from symfd_dask.objects.tables import Columns, joined_columns, taken
from symfd_dask.tiling import Tiling

BAND_SHIFT = 40
END_BYTES = 550  # while it is linked
_MOST_ENDS = 200_000  # that a band takes at once, with those of its surroundings
_STRIP = 256  # pixels; a rectangle is a row of tiles high, and whole strips wide
_BATCH_ENDS, _RECTANGLE_ENDS = 50_000, 60_000


class Sender:
    """For the partitions of one band, in the order of their ids."""

    def __init__(self, workspace: Workspace, band: int) -> None:
        self._workspace, self._band, self._next = workspace, band, band << BAND_SHIFT
        self._waiting: list[Columns] = []
        self._homes: list[np.ndarray] = []
        self._cells: dict[int, list[np.ndarray]] = {band: [np.empty((0, 4), np.int64)]}

    def add(self, row: int, ends: Columns) -> None:
        """`row` is the partition's row of tiles."""
        self._waiting.append(ends | {"plane": np.full(len(ends["y"]), row // self._workspace.tiling.down)})
        if sum(len(ends_of_one["y"]) for ends_of_one in self._waiting) >= _BATCH_ENDS:
            self._send()

    def close(self) -> None:
        """Tell each band its batches, as rows of (batch, row of tiles, strip, how many ends lie there)."""
        self._send()
        self._workspace.save(f"homes-{self._band}", {"bands": np.unique(np.concatenate(self._homes))})
        for other, cells in self._cells.items():
            self._workspace.save(f"ends-{other}/{self._band}", {"cells": np.concatenate(cells)})

    def _send(self) -> None:
        if not self._waiting:
            return
        workspace, batch, ends = self._workspace, self._next, joined_columns(self._waiting)
        tiling, margin = workspace.tiling, reach(workspace.settings)
        ends["name"] = batch + np.arange(len(ends["y"]))
        above, ends["row"], below = (
            ends["plane"] * tiling.down
            + ((ends[workspace.settings.axes[0]] + shift) // tiling.sides[0]).clip(0, tiling.down - 1)
            for shift in (-margin, 0, margin)
        )
        first, homes, last = map(workspace.bands.band_of, (above, ends["row"], below))
        self._waiting, self._next = [], batch + len(homes)
        self._homes.append(np.flatnonzero(np.bincount(homes)))
        for other in range(first.min(initial=self._band), last.max(initial=self._band) + 1):
            if len(near := np.flatnonzero((first <= other) & (other <= last))):
                workspace.save(f"batch-{other}-{batch}", batched := taken(ends, near))
                cells, counts = np.unique(batched["row"] << 32 | batched["x"] // _STRIP, return_counts=True)
                listed = np.column_stack([np.full(len(cells), batch), *np.divmod(cells, 1 << 32), counts])
                self._cells.setdefault(other, []).append(listed)


class Rectangle(NamedTuple):
    rows: range  # of tiles
    strips: range
    batches: list[int]  # that have ends in it, or within reach
    ends: int  # at most

    def load(self, workspace: Workspace, band: int) -> tuple[Columns, np.ndarray]:
        """The ends within reach, by name; and which are its own, which alone have `sums`."""
        tiling, margin, pieces = workspace.tiling, reach(workspace.settings), []
        for batch in self.batches:
            ends = workspace.load(f"batch-{band}-{batch}")
            ends["inside"] = _within(ends["row"], self.rows) & _within(ends["x"] // _STRIP, self.strips)
            sums = ends.pop("sums")[ends["inside"]]
            ys = ends["plane"] * tiling.down * tiling.sides[0] + ends[workspace.settings.axes[0]]
            wanted = _within(
                ys, range(self.rows.start * tiling.sides[0], self.rows.stop * tiling.sides[0]), margin
            )
            wanted &= _within(ends["x"], range(self.strips.start * _STRIP, self.strips.stop * _STRIP), margin)
            pieces.append(taken(ends, np.flatnonzero(wanted)) | {"sums": sums})
        ends = joined_columns(pieces)
        return ends, np.flatnonzero(ends.pop("inside"))


def rectangles_of(workspace: Workspace, band: int) -> list[Rectangle]:
    senders = workspace.numbers(f"ends-{band}")
    cells = np.concatenate([workspace.load(f"ends-{band}/{sender}")["cells"] for sender in senders])
    (batches, rows, strips, counts), margin = cells.T, reach(workspace.settings)
    rectangles = []
    for own_rows, own_strips in _cut(workspace.bands.rows(band), rows, strips, counts):
        near = _within(rows, own_rows, -(-margin // workspace.tiling.sides[0]))
        near &= _within(strips, own_strips, -(-margin // _STRIP))
        rectangles.append(
            Rectangle(own_rows, own_strips, np.unique(batches[near]).tolist(), int(counts[near].sum()))
        )
    return rectangles


def ends_at_once(tiling: Tiling, settings: Settings, density: float) -> float:
    """The most that a rectangle loads, at so many ends to a pixel."""
    margin, (height, *rest, width) = 2 * reach(settings), tiling.extent
    everywhere, density = math.prod(tiling.shape) * density, density * math.prod(rest)
    own_width = _STRIP + _RECTANGLE_ENDS / density / min(tiling.sides[0], height)
    rectangle = min(tiling.sides[0] + margin, height) * min(own_width + margin, width) * density
    return max(rectangle, min(_MOST_ENDS, everywhere))


def _within(values: np.ndarray, span: range, margin: int = 0) -> np.ndarray:
    return (span.start - margin <= values) & (values < span.stop + margin)


def _cut(own_rows: range, rows: np.ndarray, strips: np.ndarray, counts: np.ndarray) -> list[tuple[range, range]]:
    """Rows of tiles and strips. Fibres and nodes are numbered by them, so they depend on the ends alone."""
    if counts.sum() <= _MOST_ENDS:
        return [(own_rows, range(strips.max() + 1))] if len(counts) else []
    rectangles = []
    for row in own_rows:
        by_strip = np.bincount(strips[rows == row], counts[rows == row])
        filled = np.flatnonzero(by_strip)
        shares = (np.cumsum(by_strip) - by_strip)[filled] // _RECTANGLE_ENDS
        for strips_of_one in filter(len, np.split(filled, np.flatnonzero(np.diff(shares)) + 1)):
            rectangles.append((range(row, row + 1), range(strips_of_one[0], strips_of_one[-1] + 1)))
    return rectangles

"""Curves as SWC: trees of points with radii, each point after its parent.

A tree has no loops, so each loop is opened at one end of its weakest curve. The curves are held in memory, and
their points wait in a temporary file.
"""

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from symfd_dask._version import __version__
from symfd_dask.results.exports.tables import frames
from symfd_dask.results.store import Store
from symfd_dask.units import counted, length_factor, symbol

_ROW_BYTES = 4 * 8  # x, y, z and the radius
_SMOOTHING = 1.5  # σ in points; a chain of voxels is longer than its line
_NO_PARENT = -1


def write_swc(store: Store, path: str, wanted_unit: str | None) -> None:
    scale, unit = _scale(store)
    if wanted_unit:
        scale, unit = scale * length_factor(unit, wanted_unit), wanted_unit
    columns = ["points", "measure", "width", "start_node", "end_node", "start_kind", "end_kind"]
    places = [f"{end}_{axis}" for end in ("start", "end") for axis in store.axes]
    curves = pd.concat([frame[columns + places] for frame in frames(store, "curves")], ignore_index=True)
    with tempfile.TemporaryFile() as held, open(path, "w", encoding="ascii") as file:
        for frame in frames(store, "points"):
            points = frame[frame["curve"] > 0]
            held.write((points.reindex(columns=[*"xyz", "width"], fill_value=0).to_numpy(float) * scale).tobytes())
        file.write(f"# symfd-dask {__version__}, in {unit}\n# id type x y z radius parent\n")
        trees = _Trees(curves, held, scale)
        file.writelines(trees.lines())
    if trees.opened:
        warnings.warn(f"SWC holds only trees, so it has {counted(trees.opened, 'loop')} cut open.", stacklevel=4)


def _scale(store: Store) -> tuple[np.ndarray, str]:
    """Of x, y, z and the width in the exported tables."""
    place = store.placement
    if store.axes == "yx":
        size_y, size_x = place.full_pixel_size or (1, 1)
        unit = symbol(place.unit) if place.full_pixel_size and place.unit else "pixels"
        return np.array([size_x, size_y, 0, np.sqrt(size_y * size_x) / 2]), unit
    pixel = store.voxel_size or place.downsample[1]
    z, y, x = np.multiply(store.steps, pixel) / (place.z_downsample, *place.downsample)
    return np.array([x, y, z, x / 2]), symbol(str(place.unit)) if store.voxel_size else "x pixels"


class _Trees:
    def __init__(self, curves: pd.DataFrame, held: IO[bytes], scale: np.ndarray) -> None:
        self._held, self._written, self.opened = held, 0, 0
        self._counts, self._widths = curves["points"].to_numpy(), curves["width"].to_numpy()
        self._firsts = np.cumsum(self._counts) - self._counts
        # These have a column for each end.
        self._nodes = curves[["start_node", "end_node"]].to_numpy()
        self._at_junction = (curves[["start_kind", "end_kind"]] == "junction").to_numpy()
        ends = curves.reindex(
            columns=[f"{end}_{axis}" for end in ("start", "end") for axis in "xyz"], fill_value=0
        )
        self._places = ends.to_numpy(float).reshape(-1, 2, 3) * scale[:3]
        self._is_whole = _spanning(self._nodes, curves["measure"].to_numpy()) | ~self._at_junction.all(1)

    def lines(self) -> Iterator[str]:
        """A tree starts at its widest free end, if it has one."""
        meeting = defaultdict(list)
        for curve, end in np.argwhere(self._at_junction).tolist():
            meeting[self._nodes[curve, end]].append((curve, end))
        is_done = np.zeros(len(self._counts), bool)
        for root in np.lexsort((-self._widths, self._at_junction.all(1))).tolist():
            waiting = [(root, int(self._at_junction[root, 0]), _NO_PARENT)]
            while waiting:
                curve, end, parent = waiting.pop()
                if is_done[curve]:
                    continue
                is_done[curve], rows = True, self._rows(curve, end)
                if self._at_junction[curve, end] and parent == _NO_PARENT:
                    yield from self._chain(rows[:1], parent)
                    parent = self._written
                    waiting += [(*other, parent) for other in meeting[self._nodes[curve, end]]]
                rows = rows[int(self._at_junction[curve, end]) :]
                self.opened += not (self._is_whole[curve] and self._nodes[curve].all())
                yield from self._chain(rows if self._is_whole[curve] else rows[:-1], parent)
                if self._at_junction[curve, 1 - end] and self._is_whole[curve]:
                    waiting += [(*other, self._written) for other in meeting[self._nodes[curve, 1 - end]]]

    def _rows(self, curve: int, end: int) -> np.ndarray:
        """From one of its ends on, with its junctions."""
        self._held.seek(int(self._firsts[curve]) * _ROW_BYTES)
        rows = np.frombuffer(self._held.read(int(self._counts[curve]) * _ROW_BYTES)).reshape(-1, 4)
        before, after = (
            np.append(self._places[curve, at], rows[-at, 3])[None][: int(self._at_junction[curve, at])]
            for at in (0, 1)
        )
        rows = np.vstack([before, rows, after])
        reach = int(4 * _SMOOTHING)  # an odd reflection keeps the ends in place
        padded = np.pad(rows[:, :3], [(reach, reach), (0, 0)], "reflect", reflect_type="odd")
        rows[:, :3] = ndimage.gaussian_filter1d(padded, _SMOOTHING, 0)[reach:-reach]
        return rows[::-1] if end else rows

    def _chain(self, rows: np.ndarray, parent: int) -> Iterator[str]:
        for x, y, z, radius in rows.round(9).tolist():
            self._written += 1
            yield f"{self._written} 0 {x:.8g} {y:.8g} {z:.8g} {radius:.5g} {parent}\n"
            parent = self._written


def _spanning(nodes: np.ndarray, measures: np.ndarray) -> Any:
    """Which curves make a forest that joins all nodes, of the strongest."""
    order = np.argsort(-measures, kind="stable")
    pairs, firsts = np.unique(np.sort(nodes[order]), return_index=True, axis=0)
    size = int(nodes.max(initial=0)) + 1
    ranks = minimum_spanning_tree(sparse.csr_matrix((firsts + 1.0, pairs.T), (size, size))).data.astype(int) - 1
    return np.isin(np.arange(len(nodes)), order[ranks])

"""Areas as runs of pixels along rows, so that their cost follows their outlines, however many overlap."""

import math
from typing import NamedTuple

import numpy as np

from symfd_dask.arrays import in_ranges


class Runs(NamedTuple):
    """In a window. A pixel's place is `row * stride + column`; with a spare column, no run leaves its row."""

    owners: np.ndarray  # the area that each belongs to
    starts: np.ndarray
    stops: np.ndarray
    shape: tuple[int, ...]

    @classmethod
    def of(cls, labels: np.ndarray) -> "Runs":
        """Those of each value but 0, in reading order. A volume's planes count as further rows."""
        labels = labels.reshape(-1, labels.shape[-1])
        padded = np.zeros(len(labels) * (labels.shape[1] + 1) + 1, labels.dtype)
        padded[1:].reshape(len(labels), -1)[:, :-1] = labels
        changes = np.flatnonzero(padded[1:] != padded[:-1])
        [starts] = np.nonzero(padded[changes + 1])
        return cls(
            padded[changes[starts] + 1].astype(np.int64), changes[starts], changes[starts + 1], labels.shape
        )

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Runs":
        shape = math.prod(shape[:-1]), shape[-1]
        starts = np.arange(shape[0]) * (shape[1] + 1)
        return cls(np.zeros(shape[0], np.int64), starts, starts + shape[1], shape)

    @classmethod
    def stacked(cls, planes: "list[Runs]") -> "Runs":
        (height, width), size = planes[0].shape, planes[0].shape[0] * planes[0].stride
        moved = [(runs.owners, runs.starts + at * size, runs.stops + at * size) for at, runs in enumerate(planes)]
        owners, starts, stops = map(np.concatenate, zip(*moved, strict=True))
        return cls(owners, starts, stops, (len(planes) * height, width))

    @property
    def stride(self) -> int:
        return self.shape[1] + 1

    def take(self, chosen: np.ndarray) -> "Runs":
        return Runs(self.owners[chosen], self.starts[chosen], self.stops[chosen], self.shape)

    def merged(self) -> "Runs":
        """Each owner's union, sorted by owner and place."""
        size = self.shape[0] * self.stride
        order = np.argsort(self.owners * size + self.starts, kind="stable")
        offsets = self.owners[order] * size
        starts, reached = self.starts[order] + offsets, np.maximum.accumulate(self.stops[order] + offsets)
        [firsts] = np.nonzero(starts > np.append(-1, reached[:-1])[: len(starts)])
        stops = reached[np.append(firsts[1:], len(starts))[: len(firsts)] - 1]
        return Runs(
            self.owners[order[firsts]], starts[firsts] - offsets[firsts], stops - offsets[firsts], self.shape
        )

    def united(self) -> "Runs":
        return self._replace(owners=np.zeros_like(self.owners)).merged()

    def within(self, other: "Runs") -> "Runs":
        """What lies in runs that are in reading order, and do not overlap."""
        ours, theirs = in_ranges(
            np.searchsorted(other.stops, self.starts, "right"), np.searchsorted(other.starts, self.stops)
        )
        starts = np.maximum(self.starts[ours], other.starts[theirs])
        stops = np.minimum(self.stops[ours], other.stops[theirs])
        return Runs(self.owners[ours], starts, stops, self.shape)

    def without(self, other: "Runs") -> "Runs":
        if not len(other.owners):
            return self
        cut = other.united()
        starts, stops = np.append(-1, cut.stops), np.append(cut.starts, self.shape[0] * self.stride)
        return self.within(Runs(np.zeros_like(starts), starts, stops, self.shape))

    def holding(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a run and one of these pixels in it, as indices into the two."""
        places = rows * self.stride + columns
        order = np.argsort(places, kind="stable")
        runs, found = in_ranges(*np.searchsorted(places[order], [self.starts, self.stops]))
        return runs, order[found]

    def painted(self) -> np.ndarray:
        """The pixels of any of them."""
        whole, size = self.united(), self.shape[0] * self.stride
        lengths = np.diff(np.column_stack([whole.starts, whole.stops]).ravel(), prepend=0, append=size)
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths).reshape(self.shape[0], self.stride)[:, :-1]

    def borders(self) -> tuple[np.ndarray, np.ndarray]:
        """The straight pieces of the outlines: each one's owner, and its ends as (x, y) of pixel corners."""
        runs = self.merged()
        owners, sides = np.tile(runs.owners, 2), np.repeat([0, 1], len(runs.owners))
        rows, columns = np.divmod(np.concatenate([runs.starts, runs.stops]), self.stride)
        # Between two rows, the ends of the runs of both open and close a border in turn.
        level = np.column_stack([np.tile(owners, 2), np.tile(columns, 2), np.concatenate([rows, rows + 1])])
        level = level[np.lexsort(level.T[[1, 2, 0]])].reshape(-1, 2, 3)
        level = level[level[:, 0, 1] < level[:, 1, 1]]
        ends = np.column_stack([sides, owners, columns, rows])
        ends = ends[np.lexsort(ends.T[::-1])]
        breaks = np.ones(len(ends) + 1, bool)
        breaks[1:-1] = (np.diff(ends, axis=0) != (0, 0, 0, 1)).any(1)
        upright = np.stack([ends[breaks[:-1], 1:], ends[breaks[1:], 1:] + (0, 0, 1)], 1)
        pieces = np.concatenate([level, upright])
        return pieces[:, 0, 0], pieces[:, :, 1:]

    def polygons(self, corner: tuple[int, ...] = (0, 0)) -> tuple[np.ndarray, np.ndarray]:
        """The owners, each with a valid shapely geometry of exactly its pixels. `corner` is (y, x)."""
        import shapely

        runs = self.merged()
        owners, pieces = runs.borders()
        order = np.argsort(owners, kind="stable")
        present, local = np.unique(owners[order], return_inverse=True)
        if not len(present):
            return present, np.empty(0, object)
        lines = shapely.multilinestrings(shapely.linestrings(pieces[order] + corner[::-1]), indices=local)
        faces, of = shapely.get_parts(shapely.polygonize(lines[:, None]), return_index=True)
        # The outlines enclose the holes too.
        x, y = (shapely.get_coordinates(shapely.point_on_surface(faces)).astype(np.int64) - corner[::-1]).T
        size = self.shape[0] * self.stride
        places = present[of] * size + y * self.stride + x
        at = np.searchsorted(runs.owners * size + runs.starts, places, "right") - 1
        inside = (at >= 0) & (places < (runs.owners * size + runs.stops)[at])
        return present, shapely.multipolygons(faces[inside], indices=of[inside])

"""The pixels inside polygons: those whose centres they hold, by the even-odd rule."""

import math

import numpy as np
import shapely

from symfd_dask.arrays import in_ranges
from symfd_dask.sources.drawings.shapes import Shape, bounds_of
from symfd_dask.sources.runs import Runs

_FEWEST_IN_A_STRIP = 256  # points


class Polygons:
    """Any number of them, of which a window costs only those near it."""

    def __init__(self, shapes: list[Shape]) -> None:
        self._edges = _edges([ring for drawn in shapes for ring in drawn.rings])
        self._firsts = np.cumsum([0, *(sum(map(len, drawn.rings)) for drawn in shapes)])
        self._planes = np.array([drawn.plane or (-1, -1) for drawn in shapes]).reshape(-1, 2)
        self._tree = shapely.STRtree(shapely.box(*bounds_of(shapes).T))

    def runs(self, plane: tuple[int, int] | None, ys: np.ndarray, xs: np.ndarray) -> Runs:
        """On a grid with ascending coordinates. The owners are the shapes' indices."""
        return _crossed(*self._edges_of(self._near(plane, ys, xs)), ys, xs)

    def holding(
        self, plane: tuple[int, int] | None, ys: np.ndarray, xs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a shape and one of these points in it, as indices into the two."""
        # A point is tested against all edges in its row, so among many shapes the points go in narrow strips.
        strips = min(math.isqrt(len(self._near(plane, ys, xs))), len(xs) // _FEWEST_IN_A_STRIP)
        crossed = []
        for strip in np.array_split(np.argsort(xs), max(strips, 1)):
            points = strip[np.argsort(ys[strip])]
            edges, owners = self._edges_of(self._near(plane, ys[points], xs[points]))
            which, rows, crossings = _crossings(edges, ys[points])
            crossed.append((owners[which] * len(ys) + points[rows])[crossings <= xs[points[rows]]])
        pairs, counts = np.unique(np.concatenate(crossed), return_counts=True)
        return np.divmod(pairs[counts % 2 == 1], len(ys))

    def _near(self, plane: tuple[int, int] | None, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """The shapes that may hold some points."""
        near = self._tree.query(shapely.box(xs.min(), ys.min(), xs.max(), ys.max()))
        return near[(self._planes[near, 0] < 0) | (self._planes[near] == (plane or -1)).all(1)]

    def _edges_of(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges, and each one's shape."""
        which, edges = in_ranges(self._firsts[shapes], self._firsts[shapes + 1])
        return self._edges[edges], shapes[which]


def paint_polygon(mask: np.ndarray, rings: list[np.ndarray], ys: np.ndarray, xs: np.ndarray, value: int) -> None:
    """Set the pixels of `mask`, whose coordinates are `ys` and `xs`, that lie inside."""
    (left, top), (right, bottom) = rings[0].min(0), rings[0].max(0)
    box = slice(*np.searchsorted(ys, [top, bottom])), slice(*np.searchsorted(xs, [left, right]))
    mask[box][rasterise(rings, ys[box[0]], xs[box[1]])] = value


def rasterise(rings: list[np.ndarray], ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """Which points of a grid with ascending coordinates lie inside."""
    edges = _edges(rings)
    return _crossed(edges, np.zeros(len(edges), np.int64), ys, xs).painted()


def _edges(rings: list[np.ndarray]) -> np.ndarray:
    """Rows of (x, y) at the start and then at the end."""
    points, bounds = np.concatenate([np.empty((0, 2)), *rings]), np.cumsum([0, *map(len, rings)])
    following = np.arange(1, len(points) + 1)
    following[bounds[1:] - 1] = bounds[:-1]
    return np.hstack([points, points[following]])


def _crossings(edges: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of edges with rows at ascending `ys`: the edge, the row and the x of each."""
    which, rows = in_ranges(*np.sort(np.searchsorted(ys, edges[:, 1::2]).T, 0))
    x0, y0, x1, y1 = edges[which].T
    return which, rows, x0 + (ys[rows] - y0) * (x1 - x0) / (y1 - y0)


def _crossed(edges: np.ndarray, owners: np.ndarray, ys: np.ndarray, xs: np.ndarray) -> Runs:
    which, rows, crossings = _crossings(edges, ys)
    places = rows * (len(xs) + 1) + np.searchsorted(xs, crossings)
    size = max(len(ys), 1) * (len(xs) + 1)
    owners, places = np.divmod(np.sort(owners[which] * size + places), size)
    runs = Runs(owners[::2], places[::2], places[1::2], (len(ys), len(xs)))
    return runs.take(runs.starts < runs.stops)

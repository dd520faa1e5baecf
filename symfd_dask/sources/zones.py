"""The parts of an image that a summary has a row for: all of it, named regions, or the cells of a grid."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.sources.drawings.placing import drawn_plane, placed_polygons
from symfd_dask.sources.drawings.polygons import Polygons
from symfd_dask.sources.drawings.shapes import annotations
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.sources.placement import Placement
from symfd_dask.sources.runs import Runs
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Plane, Window, pixels_at, shape_of
from symfd_dask.units import micrometres_per, parse_length


class Zones:
    """The whole image as one zone. A summary has a row for each zone of each plane, plane by plane.

    With the `steps` of a voxel, zones are parts of a volume, and windows have three slices.
    """

    own_planes: np.ndarray | None = None  # if each zone lies in one plane, and has one row: its number

    def __init__(self, placement: Placement, shape: tuple[int, ...], steps: tuple[float, ...] = (1, 1)) -> None:
        self.placement, self.shape, self.steps = placement, shape, steps
        self.planes, self.extent = shape[: -len(steps)], shape[-len(steps) :]

    def __len__(self) -> int:
        return 1

    @property
    def row_count(self) -> int:
        return len(self) if self.own_planes is not None else len(self) * math.prod(self.planes)

    def rows_of(self, plane: Plane, zones: np.ndarray) -> np.ndarray:
        return zones if self.own_planes is not None else self.number_of(plane) * len(self) + zones

    def by_row(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of each row's plane, and its zone."""
        if self.own_planes is not None:
            return self.own_planes, np.arange(len(self))
        return np.divmod(np.arange(self.row_count), len(self))

    def number_of(self, plane: Plane) -> int:
        return int(np.ravel_multi_index(plane, self.planes)) if plane else 0

    def columns(self) -> dict[str, Any]:
        """What tells the zones apart in a table."""
        return {"region": ["all"]}

    def runs(self, plane: Plane, window: Window) -> Runs:
        """The zones' pixels in a window. Those of one zone do not overlap."""
        return Runs.whole(shape_of(window))

    def holding(self, plane: Plane, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a zone and one of these places in it. They have a row for each axis."""
        window, (*others, across) = pixels_at(places, self.extent)
        runs = self.runs(plane, window)
        holders, items = runs.holding(np.asarray(np.ravel_multi_index(others, shape_of(window)[:-1])), across)
        return runs.owners[holders], items

    def sketch(self, plane: Plane, step: int) -> Runs | None:
        """For a picture: the regions of a whole plane, in pixels that are `step` times as large."""
        return None


class Grid(Zones):
    """Cells counted from the result's corner. A pixel belongs to the cell that holds its centre."""

    def __init__(
        self, size: Any, placement: Placement, shape: tuple[int, ...], steps: tuple[float, ...] = (1, 1)
    ) -> None:
        super().__init__(placement, shape, steps)
        self.sides: tuple[float, ...] = _cell_sides(size, placement)  # in pixels, along each axis
        if len(steps) == 3:  # a layer is at least one plane
            self.sides = tuple(max(round(self.sides[1] / step, 6), 1) for step in steps)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(self._cells(size - 1, axis)) + 1 for axis, size in enumerate(self.extent))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def _cells(self, pixels: Any, axis: int) -> np.ndarray:
        return np.floor((pixels + 0.5) / self.sides[axis]).astype(np.int64)

    def _ends(self, cells: Any, axis: int) -> np.ndarray:
        return np.minimum(np.add.outer((0, 1), cells) * self.sides[axis], self.extent[axis])

    def columns(self) -> dict[str, Any]:
        cells, axes = np.unravel_index(np.arange(len(self)), self.counts), slice(-len(self.counts), None)
        pattern = "".join(["l{}", "r{}", "c{}"][axes])
        middles = (self._ends(along, axis).mean(0) - 0.5 for axis, along in enumerate(cells))
        return (
            {"region": [pattern.format(*cell) for cell in itertools.product(*map(range, self.counts))]}
            | dict(zip(("layer", "row", "column")[axes], cells, strict=True))
            | dict(zip("zyx"[axes], middles, strict=True))
        )

    def runs(self, plane: Plane, window: Window) -> Runs:
        *others, columns = (
            self._cells(np.arange(span.start, span.stop), axis) for axis, span in enumerate(window)
        )
        rows = np.ravel_multi_index(np.ix_(*others), self.counts[:-1]).ravel()
        cells, lefts = np.unique(columns, return_index=True)
        firsts = np.arange(len(rows)) * (len(columns) + 1)
        starts, stops = (
            np.add.outer(firsts, ends).ravel() for ends in (lefts, np.append(lefts[1:], len(columns)))
        )
        return Runs(np.add.outer(rows * self.counts[-1], cells).ravel(), starts, stops, (len(rows), len(columns)))


def _cell_sides(size: Any, placement: Placement) -> tuple[float, float]:
    side, physical = parse_length(size, "grid") if isinstance(size, str) else (size, False)
    if not physical:
        return (check.number("grid", side, 1, also=" pixels"),) * 2
    micrometres = micrometres_per(placement.unit)
    if not (placement.pixel_size and micrometres):
        raise InputError(f"grid is {size!r}, but the result's pixel size is not known. Give it in pixels.")
    height, width = (round(side / (pixel * micrometres), 6) for pixel in placement.pixel_size)
    if not 1 <= min(height, width) < math.inf:
        raise InputError(f"grid is {size!r}, which is {min(height, width):.3g} pixels; it must be one or more.")
    return height, width


class Regions(Zones):
    def __init__(self, names: list[str], whole: Zones) -> None:
        super().__init__(whole.placement, whole.shape, whole.steps)
        self._names = names

    def __len__(self) -> int:
        return len(self._names)

    def columns(self) -> dict[str, Any]:
        return {"region": self._names}

    def runs(self, plane: Plane, window: Window) -> Runs:
        return self._runs(plane, window, 1)

    def sketch(self, plane: Plane, step: int, window: Window | None = None) -> Runs:
        """Or of a window of such pixels."""
        return self._runs(plane, window or tuple(slice(0, -(-size // step)) for size in self.shape[-2:]), step)

    def _runs(self, plane: Plane, window: Window, step: int) -> Runs:
        raise NotImplementedError


class DrawnRegions(Regions):
    """Polygons of one name are one region. QuPath's class Ignore* is cut out of all."""

    def __init__(self, location: str, whole: Zones) -> None:
        shapes = annotations(placed_polygons(location, whole.placement, whole.shape))
        names = [None if drawn.ignored else drawn.name for drawn in shapes]
        zones = {name: zone for zone, name in enumerate(filter(None, dict.fromkeys(names)))}
        if not zones:
            raise InputError(f"Every polygon of {redact(location)} has the class Ignore*, so it has no region.")
        if len(zones) == 1 and len({drawn.texts for drawn in shapes if not drawn.category}) > 1:
            warnings.warn(
                f"All polygons of {redact(location)} go by {next(iter(zones))!r}, and so are one region. "
                "If another attribute tells them apart, call that one 'name'.",
                stacklevel=2,
            )
        super().__init__(list(zones), whole)
        self.shapes, self._polygons = shapes, Polygons(shapes)
        self.zones = np.array([-1 if name is None else zones[name] for name in names])  # of each polygon
        self._have_parts = np.count_nonzero(self.zones >= 0) > len(zones)
        self.differ_by_plane = any(drawn.plane for drawn in shapes)

    def holding(self, plane: Plane, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the polygons themselves, also between the pixels' centres."""
        pairs, count = [], places.shape[1]
        for own, items in self.by_plane(plane, places):
            ys, xs = (self.placement.to_full(places[axis - 2, items], axis) for axis in (0, 1))
            shapes, inside = self._polygons.holding(own, ys, xs)
            kept = ~np.isin(inside, inside[self.zones[shapes] < 0])
            pairs.append(np.unique(self.zones[shapes[kept]] * count + items[inside[kept]]))
        return np.divmod(np.concatenate(pairs), count)

    def by_plane(self, plane: Plane, places: np.ndarray) -> Iterator[tuple[tuple[int, int] | None, np.ndarray]]:
        """Each plane of the drawing that some places lie on, and their indices."""
        if not self.differ_by_plane:
            yield None, np.arange(places.shape[1])
            return
        depths = np.floor(places[:-2].T + 0.5).astype(int).clip(0, np.array(self.extent[:-2], int) - 1)
        for depth in np.unique(depths, axis=0).tolist():
            yield (
                drawn_plane(self.placement, (*plane, *depth), self.shape),
                np.flatnonzero((depths == depth).all(1)),
            )

    def _runs(self, plane: Plane, window: Window, step: int) -> Runs:
        if len(window) == 3:
            return Runs.stacked(
                [self._runs((*plane, z), window[1:], step) for z in range(window[0].start, window[0].stop)]
            )
        ys, xs = self.placement.coarser((step, step)).centres(window)
        runs = self._polygons.runs(drawn_plane(self.placement, plane, self.shape), ys, xs)
        runs = runs._replace(owners=self.zones[runs.owners])
        inside = runs.take(runs.owners >= 0)
        return (inside.merged() if self._have_parts else inside).without(runs.take(runs.owners < 0))


class LabelledRegions(Regions):
    def __init__(self, image: LabelImage, labels: np.ndarray, whole: Zones) -> None:
        super().__init__(image.names_of(labels), whole)
        self._image, self._labels = image, labels

    def _runs(self, plane: Plane, window: Window, step: int) -> Runs:
        runs = self._image.sketch(plane, step, window)
        return runs._replace(owners=np.searchsorted(self._labels, runs.owners))

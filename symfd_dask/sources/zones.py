"""The parts of an image that a summary has a row for: all of it, named regions, or the cells of a grid."""

import copy
import math
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import contourpy
import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.sources.masks.geojson import Shape
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.sources.masks.placing import annotations, bounds_of, drawn_plane, placed_polygons, touching
from symfd_dask.sources.masks.polygons import paint_polygon
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Window
from symfd_dask.units import micrometres_per, parse_length

Outline = list[list[np.ndarray]]  # polygons, each as rings of (x, y) in full-resolution pixels


class Layer(NamedTuple):
    """Zones that do not overlap, in a part of a window."""

    part: Window  # as an index into the window
    pixels: np.ndarray  # 0 for none, and otherwise 1 + an index into `zones`
    zones: np.ndarray


class Zones:
    """The whole image as one zone."""

    def __init__(self, placement: Placement, shape: tuple[int, ...]) -> None:
        self.placement, self.shape = placement, shape

    def __len__(self) -> int:
        return 1

    def columns(self) -> dict[str, Any]:
        """What tells the zones apart in a table."""
        return {"region": ["all"]}

    def layers(self, plane: tuple[int, ...], window: Window) -> Iterator[Layer]:
        shape = [part.stop - part.start for part in window]
        yield Layer(np.s_[0:, 0:], np.broadcast_to(np.uint8(1), shape), np.zeros(1, int))

    def outline(self, zone: int) -> Outline | None:
        return self._box((0, self.shape[-2]), (0, self.shape[-1]))

    def sketches(self, plane: tuple[int, ...], side: int) -> list[Outline]:
        """What a picture of about `side` pixels shows of each zone, if anything."""
        return []

    def _box(self, rows: Any, columns: Any) -> Outline:
        (top, bottom), (left, right) = (
            self.placement.to_full(np.subtract(ends, 0.5), axis) for axis, ends in enumerate((rows, columns))
        )
        return [[np.array([(left, top), (right, top), (right, bottom), (left, bottom)])]]


class Grid(Zones):
    """Cells counted from the result's corner. A pixel belongs to the cell that holds its centre."""

    def __init__(self, size: Any, placement: Placement, shape: tuple[int, ...]) -> None:
        super().__init__(placement, shape)
        self.sides = _cell_sides(size, placement)  # (y, x), in pixels
        self.down, self.across = (int(self._cells(shape[axis - 2] - 1, axis)) + 1 for axis in range(2))

    def __len__(self) -> int:
        return self.down * self.across

    def _cells(self, pixels: Any, axis: int) -> np.ndarray:
        return np.floor((pixels + 0.5) / self.sides[axis]).astype(np.int64)

    def _ends(self, cells: Any, axis: int) -> np.ndarray:
        return np.minimum(np.add.outer((0, 1), cells) * self.sides[axis], self.shape[axis - 2])

    def columns(self) -> dict[str, Any]:
        rows, columns = np.divmod(np.arange(len(self)), self.across)
        names = [f"r{row}c{column}" for row in range(self.down) for column in range(self.across)]
        y, x = (self._ends(cells, axis).mean(0) - 0.5 for axis, cells in enumerate((rows, columns)))
        return {"region": names, "row": rows, "column": columns, "y": y, "x": x}

    def layers(self, plane: tuple[int, ...], window: Window) -> Iterator[Layer]:
        rows, columns = (self._cells(np.arange(part.start, part.stop), axis) for axis, part in enumerate(window))
        down, across = (np.arange(cells[0], cells[-1] + 1) for cells in (rows, columns))
        pixels = np.add.outer((rows - rows[0]) * len(across) + 1, columns - columns[0])
        yield Layer(np.s_[0:, 0:], pixels, np.add.outer(down * self.across, across).ravel())

    def outline(self, zone: int) -> Outline:
        return self._box(*(self._ends(cell, axis) for axis, cell in enumerate(divmod(zone, self.across))))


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


class DrawnRegions(Zones):
    """Polygons of one name are one region. QuPath's class Ignore* is cut out of all."""

    def __init__(self, location: str, placement: Placement, shape: tuple[int, ...]) -> None:
        super().__init__(placement, shape)
        polygons = annotations(placed_polygons(location, placement, shape))
        by_name: dict[str, list[Shape]] = {}
        for polygon in (polygon for polygon in polygons if not polygon.ignored):
            by_name.setdefault(polygon.name, []).append(polygon)
        if not by_name:
            raise InputError(f"Every polygon of {redact(location)} has the class Ignore*, so it has no region.")
        self._names, self._regions = list(by_name), list(by_name.values())
        self._polygons = [polygon for region in self._regions for polygon in region]
        self._owners = np.repeat(np.arange(len(self)), list(map(len, self._regions)))
        self._polygons += [polygon for polygon in polygons if polygon.ignored]
        self._bounds = bounds_of(self._polygons)

    def __len__(self) -> int:
        return len(self._names)

    def columns(self) -> dict[str, Any]:
        return {"region": self._names}

    def layers(self, plane: tuple[int, ...], window: Window) -> Iterator[Layer]:
        (ys, xs), drawn = self.placement.centres(window), drawn_plane(self.placement, plane, self.shape)
        near = np.flatnonzero(touching(self._bounds, ys[0], ys[-1], xs[0], xs[-1]))
        near = near[[self._polygons[index].plane in (None, drawn) for index in near]]
        own, ignored = near[near < len(self._owners)], near[near >= len(self._owners)].tolist()
        zones, firsts = np.unique(self._owners[own], return_index=True)
        for zone, members in zip(zones, np.split(own, firsts[1:]), strict=False):
            (left, top), (right, bottom) = self._bounds[members, :2].min(0), self._bounds[members, 2:].max(0)
            part = slice(*np.searchsorted(ys, [top, bottom])), slice(*np.searchsorted(xs, [left, right]))
            pixels = np.zeros((len(ys[part[0]]), len(xs[part[1]])), np.uint8)
            for polygon in (self._polygons[index] for index in [*members, *ignored]):
                paint_polygon(pixels, polygon.rings, ys[part[0]], xs[part[1]], not polygon.ignored)
            yield Layer(part, pixels, np.array([zone]))

    def outline(self, zone: int) -> Outline:
        return [polygon.rings for polygon in self._regions[zone]]

    def sketches(self, plane: tuple[int, ...], side: int) -> list[Outline]:
        shown = None, drawn_plane(self.placement, plane, self.shape)
        sketches, ignored = [], self._polygons[len(self._owners) :]
        for region in self._regions:
            (left, top), (right, bottom) = (box := bounds_of(region))[:, :2].min(0), box[:, 2:].max(0)
            cut_out = compress(ignored, touching(self._bounds[len(self._owners) :], top, bottom, left, right))
            sketches.append([polygon.rings for polygon in (*region, *cut_out) if polygon.plane in shown])
        return sketches


class LabelledRegions(Zones):
    def __init__(
        self, image: LabelImage, labels: np.ndarray, placement: Placement, shape: tuple[int, ...]
    ) -> None:
        super().__init__(placement, shape)
        self._image, self._labels = image, labels

    def __len__(self) -> int:
        return len(self._labels)

    def columns(self) -> dict[str, Any]:
        return {"region": self._image.names_of(self._labels)}

    def layers(self, plane: tuple[int, ...], window: Window) -> Iterator[Layer]:
        values = self._image.inside(plane, window)
        if (inside := values != 0).any():
            zones = np.searchsorted(self._labels, values[inside])
            present = np.bincount(zones) > 0
            pixels = np.zeros(values.shape, np.int64)
            pixels[inside] = np.cumsum(present)[zones]
            yield Layer(np.s_[0:, 0:], pixels, np.flatnonzero(present))

    def outline(self, zone: int) -> None:
        return None

    def sketches(self, plane: tuple[int, ...], side: int) -> list[Outline]:
        step, image = math.ceil(max(self.shape[-2:]) / side), copy.copy(self._image)
        image.placement = image.placement.coarser((step, step))
        rows, columns = (slice(0, -(-size // step)) for size in self.shape[-2:])
        labels = np.pad(image.inside(plane, (rows, columns)), 1)
        ys, xs = self.placement.coarser((step, step)).centres(
            (slice(-1, rows.stop + 1), slice(-1, columns.stop + 1))
        )
        rings: Any = (contourpy.contour_generator(xs, ys, labels == label).lines(0.5) for label in self._labels)
        return [[own] for own in rings]

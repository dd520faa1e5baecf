"""A mask of GeoJSON polygons."""

import hashlib
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.masks.placing import bounds_of, drawn_plane, placed_polygons, touching
from symfd_dask.sources.masks.polygons import paint_polygon
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.locations import redact
from symfd_dask.tiling import Tiling, Window, overlap

_SEARCH_TILE = 2048


class PolygonMask:
    def __init__(self, location: str, placement: Placement, shape: tuple[int, ...]) -> None:
        self.placement, self._shape, self.locations = placement, shape, [location]
        self._polygons = placed_polygons(location, placement, shape)
        self._bounds = bounds_of(self._polygons)
        self._only_ignored = all(polygon.ignored for polygon in self._polygons)
        if not self._holds_a_pixel():
            raise InputError(f"The polygons of {redact(location)} leave no pixel of the image inside.")

    def _holds_a_pixel(self) -> bool:
        height, width = self.placement.full_shape
        whole = slice(0, height), slice(0, width)
        starts: list[Any] = [(None, (0, 0, width, height))] * self._only_ignored
        starts += [
            (polygon.plane, box)
            for polygon, box in zip(self._polygons, self._bounds, strict=True)
            if not polygon.ignored
        ]
        for plane, (left, top, right, bottom) in starts:
            rows, columns = overlap(whole, (slice(int(top), int(bottom) + 1), slice(int(left), int(right) + 1)))
            size = max(rows.stop - rows.start, 0), max(columns.stop - columns.start, 0)
            for tile in Tiling(size, _SEARCH_TILE):
                ys, xs = (
                    np.arange(part.start, part.stop) + at.start + 0.5
                    for part, at in zip(tile.window, (rows, columns), strict=True)
                )
                if self._inside(plane, ys, xs).any():
                    return True
        return False

    def record(self) -> dict[str, Any]:
        content = b"".join(ring.round(3).tobytes() for polygon in self._polygons for ring in polygon.rings)
        roles = [(polygon.plane, polygon.ignored) for polygon in self._polygons]
        content += repr(roles).encode() if any(map(any, roles)) else b""
        return {"kind": "polygons", "checksum": hashlib.sha256(content).hexdigest()[:32]}

    def inside(self, plane: tuple[int, ...], window: Window) -> np.ndarray:
        return self.inside_at(plane, *self.placement.centres(window))

    def inside_at(self, plane: tuple[int, ...], ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """At a grid of full-resolution coordinates."""
        return self._inside(drawn_plane(self.placement, plane, self._shape), ys, xs)

    def _inside(self, plane: tuple[int, int] | None, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        mask = np.full((len(ys), len(xs)), self._only_ignored)
        near = (
            self._polygons[index] for index in np.flatnonzero(touching(self._bounds, ys[0], ys[-1], xs[0], xs[-1]))
        )
        for polygon in sorted(near, key=lambda polygon: polygon.ignored):
            if polygon.plane in (None, plane):
                paint_polygon(mask, polygon.rings, ys, xs, not polygon.ignored)
        return mask

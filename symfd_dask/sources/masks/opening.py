"""Masks that limit a run. Each says which pixels of a window of a plane are wanted."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.drawings.placing import drawn_plane, placed_polygons, planes_as_drawn
from symfd_dask.sources.drawings.polygons import Polygons
from symfd_dask.sources.drawings.shapes import annotations
from symfd_dask.sources.formats.opening import is_image
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.image_mask import ImageMask, inside_window
from symfd_dask.sources.placement import Placement
from symfd_dask.sources.runs import Runs
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.tiling import Plane, Window

TISSUE = "tissue"
_ROWS_AT_ONCE = 4096


class PolygonMask:
    def __init__(self, location: str, placement: Placement, shape: tuple[int, ...]) -> None:
        self.placement, self._shape, self.locations = placement, shape, [location]
        self._shapes = annotations(placed_polygons(location, placement, shape))
        self._polygons = Polygons(self._shapes)
        self._ignored = np.array([polygon.ignored for polygon in self._shapes])
        if not any(len(runs.owners) for runs in self._whole_image()):
            raise InputError(f"The polygons of {redact(location)} leave no pixel of the image inside.")
        if all((runs.stops - runs.starts).sum() == np.prod(runs.shape) for runs in self._whole_image()):
            warnings.warn(
                f"The mask {redact(location)} covers the whole image, so it masks nothing.", stacklevel=2
            )

    def _whole_image(self) -> Iterator[Runs]:
        ys, xs = (np.arange(size) + 0.5 for size in self.placement.full_shape)
        by_plane = any(polygon.plane for polygon in self._shapes)
        for plane in planes_as_drawn(self.placement, self._shape) if by_plane else [(0, 0)]:
            for top in range(0, len(ys), _ROWS_AT_ONCE):
                yield self._runs(plane, ys[top : top + _ROWS_AT_ONCE], xs)

    def record(self) -> dict[str, Any]:
        content = b"".join(ring.round(3).tobytes() for polygon in self._shapes for ring in polygon.rings)
        roles = [(polygon.plane, polygon.ignored) for polygon in self._shapes]
        content += repr(roles).encode() if any(map(any, roles)) else b""
        return {"kind": "polygons", "checksum": hashlib.sha256(content).hexdigest()[:32]}

    def inside(self, plane: Plane, window: Window) -> np.ndarray:
        return inside_window(self, plane, window)

    def inside_at(self, plane: Plane, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """At a grid of full-resolution coordinates."""
        return np.ascontiguousarray(self._runs(drawn_plane(self.placement, plane, self._shape), ys, xs).painted())

    def _runs(self, plane: tuple[int, int], ys: np.ndarray, xs: np.ndarray) -> Runs:
        runs = self._polygons.runs(plane, ys, xs)
        ignored = self._ignored[runs.owners]
        inside = Runs.whole(runs.shape) if self._ignored.all() else runs.take(~ignored).united()
        return inside.without(runs.take(ignored))


Mask = ImageMask | PolygonMask


def means_tissue(source: Any) -> bool:
    """In other letter cases, a file of that name comes first."""
    return isinstance(source, str) and (
        source == TISSUE or (source.strip().lower() == TISSUE and not os.path.exists(source))
    )


def open_mask(source: Any, image: Image) -> Mask:
    if isinstance(source, str | os.PathLike) and not is_image(normalise(source)):
        return PolygonMask(normalise(source), image.placement, image.shape)
    mask = ImageMask(source, image.placement, image.shape)
    mask.check_coverage()
    return mask

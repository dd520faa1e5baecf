"""Masks that limit a run. Each says which pixels of a tile are wanted, in every plane."""

import hashlib
import math
import os
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.io.image import Image, open_image
from symfd_dask.io.locations import normalise, redact
from symfd_dask.io.placement import Placement
from symfd_dask.io.polygons import Polygon, rasterise, read_polygons
from symfd_dask.tiling import Window

TISSUE = "tissue"
_SHAPE_TOLERANCE = 0.02


def _centres(placement: Placement, window: Window) -> list[np.ndarray]:
    return [placement.to_full(np.arange(part.start, part.stop), axis) for axis, part in enumerate(window)]


class ImageMask:
    """Non-zero pixels of an image that covers the whole source, at any resolution."""

    def __init__(self, source: Any, placement: Placement) -> None:
        opened = source if isinstance(source, Image) else open_image(source, channel=0)
        own_colour = opened._layout.colour and opened is not source
        self._image = opened._with_channel("luminance") if own_colour else opened
        self._placement, self.locations = placement, opened._source.locations
        *planes, height, width = opened.shape
        full_height, full_width = placement.full_shape
        if math.prod(planes) > 1:
            raise InputError(f"The mask has {math.prod(planes)} planes; it must have one, which serves them all.")
        slack = _SHAPE_TOLERANCE + 1 / min(height, width)
        if abs(math.log(height * full_width / (width * full_height))) > slack:
            raise InputError(
                f"The mask is {height} × {width}, which is not the shape of the whole image, "
                f"{full_height} × {full_width}, at any resolution."
            )

    def record(self) -> dict[str, Any]:
        return {"kind": "image"} | {key: value for key, value in self._image._record().items() if key != "path"}

    def inside(self, window: Window) -> np.ndarray:
        pairs = zip(self._image.shape[-2:], self._placement.full_shape, strict=True)
        rows, columns = (
            np.minimum((centres * (size / full)).astype(int), size - 1)
            for centres, (size, full) in zip(_centres(self._placement, window), pairs, strict=True)
        )
        plane, span = (0,) * len(self._image.plane_axes), slice(int(columns[0]), int(columns[-1]) + 1)
        # A mask finer than the image is read in bands, to bound the memory.
        bands = np.array_split(rows, min(1 + (rows[-1] - rows[0]) * (span.stop - span.start) // 2**23, len(rows)))
        parts = []
        for band in bands:
            values = self._image._read(plane, slice(int(band[0]), int(band[-1]) + 1), span)
            parts.append(((values != 0) & (values == values))[band - band[0]].take(columns - columns[0], 1))
        return np.concatenate(parts)


class PolygonMask:
    """Polygons in full-resolution pixels or, over a GeoTIFF, in its map coordinates."""

    def __init__(self, location: str, placement: Placement) -> None:
        self._placement, self.locations = placement, [location]
        polygons = read_polygons(location)
        readings = [polygons]
        if geo := placement.georeference:
            readings.insert(0, [[geo.to_pixels(ring) for ring in polygon] for polygon in polygons])
        height, width = placement.full_shape
        for self._polygons in readings:
            self._bounds = np.array([[*polygon[0].min(0), *polygon[0].max(0)] for polygon in self._polygons])
            if self._touching(0, height, 0, width):
                return
        space = "the image's own map coordinates" if geo else "full-resolution pixels"
        raise InputError(f"No polygon of {redact(location)} lies on the image. Coordinates must be in {space}.")

    def _touching(self, top: float, bottom: float, left: float, right: float) -> list[Polygon]:
        near = (self._bounds[:, :2] <= (right, bottom)).all(1) & (self._bounds[:, 2:] >= (left, top)).all(1)
        return [self._polygons[index] for index in np.flatnonzero(near)]

    def record(self) -> dict[str, Any]:
        content = b"".join(ring.round(3).tobytes() for polygon in self._polygons for ring in polygon)
        return {"kind": "polygons", "checksum": hashlib.sha256(content).hexdigest()[:32]}

    def inside(self, window: Window) -> np.ndarray:
        ys, xs = _centres(self._placement, window)
        mask = np.zeros((len(ys), len(xs)), bool)
        for polygon in self._touching(ys[0], ys[-1], xs[0], xs[-1]):
            (left, top), (right, bottom) = polygon[0].min(0), polygon[0].max(0)
            rows, columns = slice(*np.searchsorted(ys, [top, bottom])), slice(*np.searchsorted(xs, [left, right]))
            mask[rows, columns] |= rasterise(polygon, ys[rows], xs[columns])
        return mask


Mask = ImageMask | PolygonMask


def open_mask(source: Any, placement: Placement) -> Mask:
    if isinstance(source, str | os.PathLike) and redact(os.fspath(source)).lower().endswith((".geojson", ".json")):
        return PolygonMask(normalise(source), placement)
    return ImageMask(source, placement)

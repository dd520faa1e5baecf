"""What every reader of drawings gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

QUPATH, IMAGEJ = "QuPath", "ImageJ"
_KINDS = {"Polygon": "polygon", "LineString": "line", "LinearRing": "line", "Point": "point"}


@dataclass(frozen=True)
class Shape:
    rings: list[np.ndarray]  # of (x, y) rows: a polygon's outline and then its holes, a line, or a point
    kind: str = "polygon"  # or "line", or "point"
    plane: tuple[int, int] | None = None  # QuPath's (t, z)
    name: str = ""  # of the region that it is part of
    category: str = ""  # its class
    texts: tuple[str, ...] = ()  # that and every other text of its feature, in lower case
    detected: bool = False  # one of QuPath's detections, rather than an annotation
    position: tuple[int, int, int] = (0, 0, 0)  # ImageJ's frame, slice and number in a plain stack; 0 is any

    @property
    def ignored(self) -> bool:
        return "ignore*" in (text.partition(":")[0].strip().lower() for text in (self.category, self.name))


@dataclass(frozen=True)
class Drawing:
    name: str
    shapes: list[Shape]
    system: str | None = None  # its coordinate system
    program: str | None = None  # that it was drawn in, if that counts in pixels


def parts_of(geometry: Any) -> Iterator[tuple[str, list[np.ndarray]]]:
    """The kind and the rings of each part of a shapely geometry."""
    import shapely

    if geometry is None or geometry.is_empty:
        return
    if geometry.geom_type not in _KINDS:
        for member in geometry.geoms:
            yield from parts_of(member)
        return
    rings = shapely.get_rings(geometry) if geometry.geom_type == "Polygon" else [geometry]
    yield _KINDS[geometry.geom_type], [shapely.get_coordinates(ring) for ring in rings]


def annotations(shapes: list[Shape]) -> list[Shape]:
    """An export of all of QuPath's objects has its cells among the annotations, which alone count then."""
    if all(drawn.detected or drawn.ignored for drawn in shapes):
        return shapes
    return [drawn for drawn in shapes if not drawn.detected]


def bounds_of(shapes: list[Shape]) -> np.ndarray:
    """Rows of (left, top, right, bottom)."""
    if not shapes:
        return np.empty((0, 4))
    outlines = [drawn.rings[0] for drawn in shapes]
    points, starts = np.concatenate(outlines), np.cumsum([0, *map(len, outlines[:-1])])
    return np.hstack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)])


def touching(bounds: np.ndarray, top: float, bottom: float, left: float, right: float) -> np.ndarray:
    return np.logical_and((bounds[:, :2] <= (right, bottom)).all(1), (bounds[:, 2:] >= (left, top)).all(1))

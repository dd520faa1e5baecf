"""What every reader of drawings gives: shapes, with their names, classes and types."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

QUPATH, IMAGEJ = "QuPath", "ImageJ"
_KINDS = {"Polygon": "polygon", "LineString": "line", "LinearRing": "line", "Point": "point"}
_NAME_KEYS = ("name", "region", "label", "title", "classification", "class")
_NOT_NAMES = (
    "objecttype", "object_type", "id", "color", "colour", "fill", "stroke", "measurements", "metadata",
    "childobjects",
)  # fmt: skip
# A shapefile cuts its columns' names to ten letters, and some programs flatten what is nested.
_SPELLINGS = {
    "classifica": "classification", "measuremen": "measurements", "object_typ": "object_type",
    "childobjec": "childobjects", "children": "childobjects",
} | {f"classification{joint}{key}": "classification" for joint in "._" for key in ("name", "names")}  # fmt: skip
_TYPES = {
    "annotation": "annotation", "tmacore": "annotation", "tma_core": "annotation", "root": "annotation",
    "detection": "detection", "cell": "detection", "tile": "detection",
}  # fmt: skip
_FIRST_TYPE_ID = re.compile(r"(?:path)?(\w+)object")  # QuPath 0.2 has the type as the id
_NAME_IN_TEXT = re.compile(
    r"""(?:^|[{,])\s*(["']?)names?\1\s*[:=]\s*(?:array\()?(\[[^\]]*|"[^"]*|'[^']*|[^,}]*)"""
)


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


class Attributes(NamedTuple):
    name: str
    category: str
    texts: tuple[str, ...]
    object_type: str | None  # "annotation" or "detection", if QuPath has written it
    children: Any


def read_attributes(properties: dict[str, Any], identifier: Any, number: int) -> Attributes:
    """Of the feature with this id, and this place in its file. Each detection is a region of its own."""
    values = {}
    for key, value in properties.items():
        if value is not None:
            values[_SPELLINGS.get(spelled := key.strip().lower(), spelled)] = value
    category = values["classification"] = _class_of(values.get("classification"))
    object_type = _object_type(values, identifier)
    if object_type == "detection":
        measurements = _unpacked(values.get("measurements"))
        blob = measurements.get("blob") if isinstance(measurements, dict) else values.get("blob")
        name = _first_text(values, ["name"]) or str(blob or f"{category or 'detection'} {number}")
    else:
        others = [key for key, value in values.items() if isinstance(value, str) and key not in _NOT_NAMES]
        keys = [*_NAME_KEYS, *others, *([] if object_type else ["id"])]
        name = _first_text(values, keys) or f"region {number}"
    texts = tuple(value.strip().lower() for value in values.values() if isinstance(value, str))
    # JSON's escapes need not give valid Unicode.
    name = name.encode("utf-8", "backslashreplace").decode()
    return Attributes(name, category, texts, object_type, _unpacked(values.get("childobjects")))


def _first_text(values: dict[str, Any], keys: list[str]) -> str:
    given = (values[key] for key in keys if isinstance(values.get(key), str | int | float))
    return next(filter(None, (str(value).strip(" \t\r\n\0\u00a0") for value in given)), "")


def _object_type(values: dict[str, Any], identifier: Any) -> str | None:
    if named := values.get("objecttype") or values.get("object_type"):
        return _TYPES.get(str(named).lower(), "annotation")
    match = _FIRST_TYPE_ID.fullmatch(str(identifier or values.get("id")).lower())
    return _TYPES.get(match[1]) if match else None


def _unpacked(value: Any) -> Any:
    """A GIS has no nested columns, and keeps them as text."""
    if not (isinstance(value, str) and value.lstrip().startswith(("{", "["))):
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError):
        return value


def _class_of(named: Any) -> str:
    named = _unpacked(named)
    if isinstance(named, str) and (match := _NAME_IN_TEXT.search(named)):  # as Python prints it, or cut short
        words = match[2].removeprefix("[").split(",") if match[2].startswith("[") else [match[2]]
        named = [word.strip(" \"'") for word in words]
    if isinstance(named, dict):
        named = named.get("name") or named.get("names")
    return ": ".join(map(str, named)) if isinstance(named, list) else str(named or "")

"""Shapes from GeoJSON, as QuPath and GIS programs save it."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.drawings.shapes import QUPATH, Drawing, Shape, read_attributes
from symfd_dask.storage.text import decode_text

# In these a character's second byte may be a backslash, which breaks a string if it is read alone.
_TWO_BYTE_CODE_PAGES = ("cp932", "gb18030", "cp950")
_KINDS = {"polygon": "polygon", "linestring": "line", "point": "point"}
_MEMBERS = {"type", "features", "geometry", "geometries", "root"}  # the last holds QuPath's hierarchy


def parse_json(content: bytes, name: str) -> Any:
    try:
        return json.loads(decode_text(content), strict=False)
    except (ValueError, RecursionError) as error:
        problem = error
    for code_page in () if content.isascii() else _TWO_BYTE_CODE_PAGES:
        try:
            return json.loads(content.decode(code_page), strict=False)
        except (ValueError, RecursionError):
            continue
    raise InputError(f"{name} is not valid JSON: {problem}.")


def read_geojson(document: Any, name: str, nuclei: bool) -> Drawing:
    """QuPath's cells may give their `nuclei`."""
    if isinstance(document, dict) and not _MEMBERS & set(document):
        raise InputError(f"{name} is JSON, but not GeoJSON: it has no features. Export GeoJSON, or a mask.")
    reader = _Reader(name, nuclei)
    try:
        reader.read(document, {})
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, RecursionError):
        form = "rings of " if reader.kind == "polygon" else ""
        raise InputError(
            f"{name} has a {reader.kind} whose coordinates are not {form}finite [x, y] pairs."
        ) from None
    return Drawing(name, reader.shapes, _system(document, name), QUPATH if reader.from_qupath else None)


class _Reader:
    def __init__(self, name: str, nuclei: bool) -> None:
        self._name, self._nuclei, self._count = name, nuclei, 0
        self.shapes, self.kind, self.from_qupath = list[Shape](), "polygon", False

    def read(self, node: Any, inherited: dict[str, Any]) -> None:
        """A collection, a feature with its children, a bare geometry, or a list of those."""
        if isinstance(node, list):
            for item in node:
                self.read(item, inherited)
        if not isinstance(node, dict):
            return
        properties = stated if isinstance(stated := node.get("properties"), dict) else inherited
        geometry = (self._nuclei and node.get("nucleusGeometry")) or node.get("geometry") or node
        attributes = read_attributes(properties, node.get("id"), self._count + 1)
        for member in _geometries(geometry):
            self._count += 1
            self.from_qupath |= bool(attributes.object_type) or "plane" in member
            plane, detected = _plane(member.get("plane"), self._name), attributes.object_type == "detection"
            for rings in self._parts(member):
                self.shapes.append(Shape(rings, self.kind, plane, *attributes[:3], detected))
        self.read([node.get("features"), node.get("root")], properties)
        self.read(attributes.children if properties is stated else None, {})

    def _parts(self, geometry: dict[str, Any]) -> Iterator[list[np.ndarray]]:
        named = str(geometry.get("type")).strip().lower()
        if not (kind := _KINDS.get(named.removeprefix("multi"))):
            return
        self.kind = kind
        for member in geometry["coordinates"] if named.startswith("multi") else [geometry["coordinates"]]:
            if member is not None and len(member):
                rings = {"polygon": member, "line": [member], "point": [[member]]}[kind]
                yield [_ring(ring, 3 if kind == "polygon" else 1) for ring in rings]


def _geometries(node: Any) -> Iterator[dict[str, Any]]:
    if not isinstance(node, dict):
        return
    if "coordinates" in node:
        yield node
    for member in node.get("geometries") or ():
        yield from _geometries(member | {"plane": node["plane"]} if "plane" in node else member)


def _ring(points: Any, least: int) -> np.ndarray:
    ring = np.array([point[:2] for point in points], float)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < least or not np.isfinite(ring).all():
        raise ValueError
    return ring


def _plane(plane: Any, name: str) -> tuple[int, int] | None:
    if plane is None:
        return None
    indices = (
        [str(plane.get(axis, 0)).strip().removesuffix(".0") for axis in "tz"] if isinstance(plane, dict) else [""]
    )
    if not all(index.isdecimal() for index in indices):
        raise InputError(f"{name} has a plane whose z and t are not whole numbers: {plane!r}.")
    return int(indices[0]), int(indices[1])


def _system(document: Any, name: str) -> str | None:
    member = document.get("crs") if isinstance(document, dict) else None
    if member is None or isinstance(member, str):
        return member
    properties = member.get("properties") if isinstance(member, dict) else None
    if not isinstance(properties, dict) or not (properties.get("name") or properties.get("code")):
        raise InputError(f"{name} has a crs member that names no coordinate system.")
    return str(properties.get("name") or f"EPSG:{properties['code']}")

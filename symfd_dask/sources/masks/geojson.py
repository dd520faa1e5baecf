"""Shapes from GeoJSON, as QuPath and GIS programs save it."""

import gzip
import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.storage.files import is_clutter
from symfd_dask.storage.locations import redact
from symfd_dask.storage.text import decode_text, read_small_file
from symfd_dask.units import format_bytes

MAX_GEOJSON_BYTES = 256 * 10**6
# In these a character's second byte may be a backslash, which breaks a string if it is read alone.
_TWO_BYTE_CODE_PAGES = ("cp932", "gb18030", "cp950")
_KINDS = {"polygon": "polygon", "linestring": "line", "point": "point"}
_NAME_KEYS = ("name", "region", "label", "title", "classification", "class")
_NOT_NAMES = ("objecttype", "object_type", "id", "color", "colour", "fill", "stroke")


@dataclass(frozen=True)
class Shape:
    rings: list[np.ndarray]  # of (x, y) rows: a polygon's outline and then its holes, a line, or a point
    kind: str = "polygon"  # or "line", or "point"
    plane: tuple[int, int] | None = None  # QuPath's (t, z)
    name: str = ""  # its feature's name, class, first text or id, or else its number in the file
    category: str = ""  # its class
    texts: tuple[str, ...] = ()  # that and every other text of its feature, in lower case
    detected: bool = False  # one of QuPath's detections, rather than an annotation

    @property
    def ignored(self) -> bool:
        return self.category.partition(":")[0].strip().lower() == "ignore*"


@dataclass(frozen=True)
class Drawing:
    name: str
    shapes: list[Shape]
    system: str | None  # as its crs member names it
    from_qupath: bool
    lines: int  # how many were passed over


def read_drawing(
    source: str | dict[str, Any] | list[Any], kinds: tuple[str, ...] = ("polygon",), nuclei: bool = False
) -> Drawing:
    """The shapes of some kinds, from a file or from what it would hold. QuPath's cells may give their `nuclei`."""
    name, document = "The GeoJSON", source
    if isinstance(source, str):
        name = redact(source)
        document = _parse(_unpacked(read_small_file(source, MAX_GEOJSON_BYTES), name), name)
    if isinstance(document, dict) and not {"type", "features", "geometry", "geometries"} & set(document):
        raise InputError(f"{name} is JSON, but not GeoJSON: it has no features. Export GeoJSON, or a mask.")
    shapes, lines, from_qupath, kind = [], 0, False, "polygon"
    try:
        for number, (named, geometry, properties) in enumerate(_geometries(document, {}, nuclei), 1):
            from_qupath |= "objectType" in properties or "object_type" in properties or "plane" in geometry
            kind = _KINDS.get(named.removeprefix("multi"), "")
            if kind not in kinds:
                lines += kind == "line"
                continue
            category = _class_of(properties)
            texts = (category, *(value for value in properties.values() if isinstance(value, str)))
            parts = geometry["coordinates"] if named.startswith("multi") else [geometry["coordinates"]]
            for part in (part for part in parts if part is not None and len(part)):
                rings = {"polygon": part, "line": [part], "point": [[part]]}[kind]
                shape = Shape(
                    [_ring(ring, 3 if kind == "polygon" else 1) for ring in rings],
                    kind=kind,
                    plane=_plane(geometry.get("plane"), name),
                    name=_name_of(properties) or f"region {number}",
                    category=category,
                    texts=tuple(text.strip().lower() for text in texts),
                    detected=properties.get("objectType") in ("detection", "cell", "tile"),
                )
                shapes.append(shape)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, IndexError, RecursionError):
        form = "rings of " * (kind == "polygon")
        raise InputError(f"{name} has a {kind} whose coordinates are not {form}finite [x, y] pairs.") from None
    return Drawing(name, shapes, _system(document, name), from_qupath, lines)


def _unpacked(content: bytes, name: str) -> bytes:
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_GEOJSON_BYTES + 1)
        elif content.startswith(b"PK\3\4"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            members = [
                item
                for item in archive.namelist()
                if item.lower().endswith("json") and not any(map(is_clutter, item.split("/")))
            ]
            if len(members) != 1:
                raise InputError(f"{name} is a zip file with {len(members)} GeoJSON files; it must have one.")
            content = archive.open(members[0]).read(MAX_GEOJSON_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy or save it again.") from None
    if len(content) > MAX_GEOJSON_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {format_bytes(MAX_GEOJSON_BYTES)}.")
    return content


def _parse(content: bytes, name: str) -> Any:
    text = decode_text(content)
    if not text.lstrip().startswith(("{", "[")):
        raise InputError(f"{name} is neither an image of a known format nor GeoJSON.")
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError) as error:
        problem = error
    for code_page in () if content.isascii() else _TWO_BYTE_CODE_PAGES:
        try:
            return json.loads(content.decode(code_page), strict=False)
        except (ValueError, RecursionError):
            continue
    raise InputError(f"{name} is not valid JSON: {problem}.")


def _geometries(
    node: Any, properties: dict[str, Any], nuclei: bool
) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    if isinstance(node, list):  # QuPath can save a bare list of features
        for item in node:
            yield from _geometries(item, properties, nuclei)
    elif isinstance(node, dict):
        properties = own if isinstance(own := node.get("properties"), dict) else properties
        if "coordinates" in node:
            yield str(node.get("type")).strip().lower(), node, properties
        parts = [
            part | {"plane": node["plane"]} if "plane" in node else part for part in node.get("geometries") or ()
        ]
        geometry = (nuclei and node.get("nucleusGeometry")) or node.get("geometry")
        yield from _geometries([node.get("features"), geometry, parts], properties, nuclei)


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


def _class_of(properties: dict[str, Any]) -> str:
    named = properties.get("classification")
    if isinstance(named, dict):
        named = named.get("name") or ": ".join(map(str, named.get("names") or []))
    return str(named or "")


def _name_of(properties: dict[str, Any]) -> str:
    """As valid Unicode, which JSON's escapes need not give."""
    values = {key.strip().lower(): value for key, value in properties.items()}
    values["classification"] = _class_of(properties)
    texts = [key for key, value in values.items() if isinstance(value, str) and key not in _NOT_NAMES]
    keys = (key for key in (*_NAME_KEYS, *texts, "id") if isinstance(values.get(key), str | int | float))
    names = (str(values[key]).strip(" \t\r\n\0\u00a0") for key in keys)
    return next(filter(None, names), "").encode("utf-8", "backslashreplace").decode()


def _system(document: Any, name: str) -> str | None:
    member = document.get("crs") if isinstance(document, dict) else None
    if member is None or isinstance(member, str):
        return member
    properties = member.get("properties") if isinstance(member, dict) else None
    if not isinstance(properties, dict) or not (properties.get("name") or properties.get("code")):
        raise InputError(f"{name} has a crs member that names no coordinate system.")
    return str(properties.get("name") or f"EPSG:{properties['code']}")

"""GeoJSON, as QuPath and GIS programs import it."""

import json
import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from symfd_dask.results.exports.tables import system_name
from symfd_dask.results.metadata import Json
from symfd_dask.results.store import Store
from symfd_dask.sources.drawings.shapes import parts_of
from symfd_dask.sources.placement import Placement

_COORDINATES = re.compile(r"(start_|end_|map_)+[yx]")  # which the geometry has
_OF_THE_FILE = ("image", "map_crs")


def write_features(features: Iterable[Json], placement: Placement, path: str) -> None:
    header: dict[str, Any] = {"type": "FeatureCollection"}
    if system := system_name(placement, short=False):
        # EPSG:4326 itself would put the latitude first.
        urn = (
            "urn:ogc:def:crs:OGC:1.3:CRS84"
            if system == "EPSG:4326"
            else system.replace("EPSG:", "urn:ogc:def:crs:EPSG::")
        )
        header["crs"] = {"type": "name", "properties": {"name": urn if system.startswith("EPSG:") else system}}
    if placement.flipped_elsewhere:
        warnings.warn("The GeoJSON is mirrored to fit QuPath, which shows an MRC file upside down.", stacklevel=4)
    with open(path, "w", encoding="utf-8") as file:
        file.write(json.dumps(header)[:-1] + ', "features": [')
        for number, feature in enumerate(features):
            file.write((",\n" if number else "\n") + json.dumps(feature, allow_nan=False))
        file.write("\n]}\n")


def positions(place: Placement, y: Any, x: Any) -> np.ndarray:
    """GeoJSON's (x, y): on the ground or, as in QuPath, in pixels from the image's corner."""
    y, x = np.asarray(y) + 0.5, np.asarray(x) + 0.5
    if place.flipped_elsewhere:
        y = place.full_shape[0] - y
    return np.stack(place.georeference.to_map(y, x), -1) if place.georeference else np.stack([x, y], -1).round(3)


def _anticlockwise(ring: np.ndarray) -> np.ndarray:
    """As RFC 7946 wants an outline, whichever way the georeference turns the image."""
    x, y = (ring - ring[0]).T
    return ring if np.dot(x[:-1], y[1:]) >= np.dot(x[1:], y[:-1]) else ring[::-1]


def polygons(place: Placement, rings_of_each: list[list[np.ndarray]]) -> Json:
    """Each part has an outline and then its holes, as rows of (y, x) in full-resolution pixels."""

    def closed(ring: np.ndarray, is_hole: bool) -> list[Any]:
        ring = ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
        return _anticlockwise(positions(place, *ring.T))[:: -1 if is_hole else 1].tolist()

    coordinates = [[closed(ring, number > 0) for number, ring in enumerate(rings)] for rings in rings_of_each]
    if len(coordinates) == 1:
        return {"type": "Polygon", "coordinates": coordinates[0]}
    return {"type": "MultiPolygon", "coordinates": coordinates}


def area(place: Placement, geometry: Any) -> Json:
    """Of a shapely geometry whose (x, y) count the corners of the result's own pixels."""

    def in_full(ring: np.ndarray) -> np.ndarray:
        return np.column_stack([place.to_full(ring[:, 1 - axis] - 0.5, axis) for axis in (0, 1)]) - 0.5

    return polygons(place, [list(map(in_full, rings)) for _, rings in parts_of(geometry)])


def line(place: Placement, vertices: np.ndarray) -> Json:
    """Of rows of (y, x); a point, if it has no length."""
    coordinates = positions(place, *vertices.T).tolist()
    if coordinates.count(coordinates[0]) == len(coordinates):
        return {"type": "Point", "coordinates": coordinates[0]}
    return {"type": "LineString", "coordinates": coordinates}


def plane_of(store: Store, row: Json) -> dict[str, int]:
    """Its t and z, where it has them."""
    place = store.placement
    return place.folded_plane(tuple(row[axis] for axis in place.plane_axes), place.uncut(store.shape))


def feature(store: Store, row: Json, geometry: Json, properties: Json) -> Json:
    """The row's numbers become its measurements, and its texts properties."""
    numbers = {
        name: float(f"{value:.7g}") if isinstance(value, float) else int(value)
        for name, value in row.items()
        if isinstance(value, int | float) and math.isfinite(value) and not _COORDINATES.fullmatch(name)
    }
    if store.plane_axes:
        geometry = geometry | {"plane": {"c": -1, "z": 0, "t": 0} | plane_of(store, row)}
    texts = {name: value for name, value in row.items() if isinstance(value, str) and name not in _OF_THE_FILE}
    flat = numbers if store.placement.georeference else {}  # a GIS reads only flat properties
    return {
        "type": "Feature",
        "geometry": geometry,
        "properties": texts | properties | {"measurements": numbers} | flat,
    }

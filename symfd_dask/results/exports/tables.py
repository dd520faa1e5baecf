"""A result's tables as CSV, Parquet or GeoJSON, in the coordinates of the full-resolution source."""

import json
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from symfd_dask.errors import install_hint
from symfd_dask.objects.curves import smooth_line
from symfd_dask.results.store import Store
from symfd_dask.results.tables import read_parts
from symfd_dask.sources import projections
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.text import spreadsheet_safe
from symfd_dask.units import symbol

_CIRCLE = np.linspace(0, 2 * np.pi, 25) % (2 * np.pi)  # its last angle is its first
_ENDS = ("", "start_", "end_")


def _at_full_resolution(frame: pd.DataFrame, place: Placement) -> pd.DataFrame:
    """Pixel columns in full-resolution pixels, whose centres are whole numbers, and map coordinates."""
    changed: dict[str, Any] = {}
    for prefix in (prefix for prefix in _ENDS if f"{prefix}y" in frame):
        y, x = (place.to_full(frame[prefix + name].astype(float), axis) for axis, name in enumerate("yx"))
        changed |= {f"{prefix}y": y - 0.5, f"{prefix}x": x - 0.5}
        if place.georeference:
            changed[f"{prefix}map_x"], changed[f"{prefix}map_y"] = place.georeference.to_map(y, x)
    if place.full_pixel_size and place.unit and "y" in frame:
        for name, size in zip("yx", place.full_pixel_size, strict=True):
            changed[f"{name}_{symbol(place.unit)}"] = changed[name] * size
    factor = math.sqrt(math.prod(place.downsample))
    powers = {"width": 1, "length": 1, "curvature": -1}
    return frame.assign(
        **changed, **{name: frame[name] * factor**power for name, power in powers.items() if name in frame}
    )


def _frames(store: Store, table: str) -> Iterator[pd.DataFrame]:
    return (_at_full_resolution(frame, store.placement) for frame in read_parts(store, table))


def _system(store: Store, short: bool) -> str | None:
    """The name of a map's coordinate system, or a warning that the export cannot give it."""
    if (place := store.placement.georeference) is None:
        return None
    if (name := projections.name_of(place, short)) is None:
        remedy = "Assign it in your GIS." if projections.is_installed() else install_hint("formats")
        warnings.warn(
            f"The export is in the source's map coordinates, whose system it cannot name. {remedy}", stacklevel=5
        )
    return name


def _named_frames(store: Store, table: str) -> Iterator[pd.DataFrame]:
    system = _system(store, short=True)
    for frame in _frames(store, table):
        yield (
            frame.assign(map_crs=pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [system]))
            if system
            else frame
        )


def write_csv(store: Store, path: str, table: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_named_frames(store, table)):
            header = [spreadsheet_safe(name) for name in frame]  # an axis may have any name
            if "map_crs" in frame:
                frame["map_crs"] = frame["map_crs"].cat.rename_categories(spreadsheet_safe)
            frame.to_csv(file, header=False if number else header, index=False)


def write_parquet(store: Store, path: str, table: str) -> None:
    parts = (pa.Table.from_pandas(frame, preserve_index=False) for frame in _named_frames(store, table))
    first = next(parts)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for part in parts:
            writer.write_table(part)


def write_geojson(store: Store, path: str, outlines: bool) -> None:
    header: dict[str, Any] = {"type": "FeatureCollection"}
    if system := _system(store, short=False):
        # EPSG:4326 itself would put the latitude first.
        urn = (
            "urn:ogc:def:crs:OGC:1.3:CRS84"
            if system == "EPSG:4326"
            else system.replace("EPSG:", "urn:ogc:def:crs:EPSG::")
        )
        header["crs"] = {"type": "name", "properties": {"name": urn if system.startswith("EPSG:") else system}}
    features = _blobs(store, outlines) if store.manifest.feature == "blobs" else _curves(store)
    with open(path, "w", encoding="utf-8") as file:
        file.write(json.dumps(header)[:-1] + ', "features": [')
        for number, feature in enumerate(features):
            file.write("," * bool(number) + "\n" + json.dumps(feature, allow_nan=False))
        file.write("\n]}\n")


def _positions(place: Placement, y: Any, x: Any) -> np.ndarray:
    """GeoJSON's (x, y): on the map or, as in QuPath, in pixels from the image's corner."""
    y, x = np.asarray(y) + 0.5, np.asarray(x) + 0.5
    return np.stack(place.georeference.to_map(y, x), -1) if place.georeference else np.stack([x, y], -1).round(3)


def _anticlockwise(ring: np.ndarray) -> np.ndarray:
    """As RFC 7946 wants an outline, whichever way the map turns the image."""
    x, y = (ring - ring[0]).T
    return ring if np.dot(x[:-1], y[1:]) >= np.dot(x[1:], y[:-1]) else ring[::-1]


def _feature(store: Store, row: dict[str, Any], kind: str, coordinates: Any) -> dict[str, Any]:
    numbers = {
        name: float(f"{value:.7g}") if isinstance(value, float) else int(value)
        for name, value in row.items()
        if not isinstance(value, str) and math.isfinite(value) and not name.endswith(("_y", "_x"))
    }
    geometry: dict[str, Any] = {"type": kind, "coordinates": coordinates}
    axes = store.placement.plane_axes
    if axes:
        geometry["plane"] = {"c": -1, "z": 0, "t": 0} | store.placement.folded_plane(
            tuple(row[axis] for axis in axes), store.shape
        )
    properties = {
        "objectType": "detection",
        "classification": {"name": store.manifest.feature.removesuffix("s").capitalize()},
        "measurements": numbers,
    }
    # A GIS reads only flat properties.
    return {
        "type": "Feature",
        "geometry": geometry,
        "properties": properties | (numbers if store.placement.georeference else {}),
    }


def _blobs(store: Store, outlines: bool) -> Iterator[dict[str, Any]]:
    for frame in _frames(store, "points"):
        for row in frame.to_dict("records"):
            if outlines and "width" in row:
                y, x = (
                    row[name] + row["width"] / 2 * wave(_CIRCLE) for name, wave in (("y", np.sin), ("x", np.cos))
                )
                yield _feature(store, row, "Polygon", [_anticlockwise(_positions(store.placement, y, x)).tolist()])
            else:
                yield _feature(store, row, "Point", _positions(store.placement, row["y"], row["x"]).tolist())


def _curves(store: Store) -> Iterator[dict[str, Any]]:
    # A part of the points holds whole curves, and belongs to the next part of the curves.
    traced = (frame[frame["curve"] > 0] for frame in _frames(store, "points"))
    for curves, points in zip(_frames(store, "curves"), (frame for frame in traced if len(frame)), strict=False):
        lines = np.split(points[["y", "x"]].to_numpy(float), np.cumsum(curves["points"]))
        for row, line in zip(curves.to_dict("records"), lines, strict=False):
            start, end = ([[row[f"{at}y"], row[f"{at}x"]]] * (row[f"{at}kind"] == "junction") for at in _ENDS[1:])
            smooth = smooth_line(np.vstack([*start, line, *end]), row["end_kind"] == "loop")
            vertices = _positions(store.placement, *smooth.T).tolist()
            yield _feature(
                store, row, *(("LineString", vertices) if len(vertices) > 1 else ("Point", vertices[0]))
            )

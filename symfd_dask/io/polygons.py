"""Polygons from GeoJSON, and the pixels inside them."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.io.locations import redact
from symfd_dask.io.text import decode_text, read_small_file

MAX_GEOJSON_BYTES = 256 * 10**6
Polygon = list[np.ndarray]  # rings of (x, y) rows: the outline, then any holes


def read_polygons(location: str) -> list[Polygon]:
    name = redact(location)
    text = decode_text(read_small_file(location, MAX_GEOJSON_BYTES))
    try:
        polygons = [[_ring(ring) for ring in rings] for rings in _walk(json.loads(text)) if rings]
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None
    except (ValueError, TypeError, KeyError, IndexError, RecursionError):
        raise InputError(f"{name} has a polygon whose coordinates are not rings of finite [x, y] pairs.") from None
    if not polygons:
        raise InputError(f"{name} holds no Polygon or MultiPolygon, so it would mask everything.")
    return polygons


def _walk(node: Any) -> Iterator[list[Any]]:
    if isinstance(node, list):  # QuPath can save a bare list of features
        for item in node:
            yield from _walk(item)
    elif isinstance(node, dict):
        kind = str(node.get("type")).strip().lower()
        if kind == "polygon":
            yield node["coordinates"]
        elif kind == "multipolygon":
            yield from node["coordinates"]
        else:
            yield from _walk([node.get(key) for key in ("features", "geometry", "geometries")])


def _ring(points: Any) -> np.ndarray:
    ring = np.array([point[:2] for point in points], float)
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError
    return ring


def rasterise(polygon: Polygon, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """Which points of a grid with ascending coordinates lie inside, by the even-odd rule."""
    starts, ends = np.concatenate(polygon), np.concatenate([np.roll(ring, -1, 0) for ring in polygon])
    low, high = np.sort([np.searchsorted(ys, points[:, 1]) for points in (starts, ends)], 0)
    counts = high - low
    edges = np.repeat(np.arange(len(starts)), counts)
    rows = np.arange(len(edges)) - np.repeat(np.cumsum(counts) - counts - low, counts)
    (x0, y0), (x1, y1) = starts[edges].T, ends[edges].T
    crossings = np.zeros((len(ys), len(xs) + 1), bool)
    np.logical_xor.at(crossings, (rows, np.searchsorted(xs, x0 + (ys[rows] - y0) * (x1 - x0) / (y1 - y0))), True)
    return np.logical_xor.accumulate(crossings, 1)[:, :-1]

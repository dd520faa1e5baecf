"""A result's objects with their geometry, one after another."""

import math
import pickle
import tempfile
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import IO, Any

import numpy as np
import pandas as pd
import shapely

from symfd_dask.objects.curves.lines import Lines
from symfd_dask.objects.tables import from_frame
from symfd_dask.results.exports.geojson import area, feature, line, polygons
from symfd_dask.results.exports.tables import frames, in_the_source
from symfd_dask.results.metadata import Json
from symfd_dask.results.store import Store
from symfd_dask.sources.placement import Placement
from symfd_dask.sources.runs import Runs

_CIRCLE = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_CLASSES = {"fibres": "Fibre", "nodes": "Node", "meshes": "Mesh"}
_LONGEST_KINK = 40  # vertices; a longer loop is a fibre that really crosses itself
_Shapes = Iterator[tuple[int, Json]]  # an object's id, and its geometry


class _Rows:
    """A table's rows by their ids, in any order. They wait in a file."""

    def __init__(self, frames: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
        self._file, self._firsts, self._offsets = file, list[int](), list[int]()
        self._columns = lru_cache(8)(self._load)
        for frame in filter(len, frames):
            self._firsts.append(frame.index[0] + 1)
            self._offsets.append(file.tell())
            pickle.dump(frame, file)

    def _load(self, partition: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        self._file.seek(self._offsets[partition])
        frame = pickle.load(self._file)
        numeric = pd.api.types.is_numeric_dtype
        columns = {
            name: own.to_numpy() if numeric(own) else own.to_numpy(object, na_value=None)
            for name, own in frame.items()
        }
        return frame.index.to_numpy() + 1, columns

    def get(self, number: int) -> Json | None:
        if not (after := bisect_right(self._firsts, number)):
            return None
        ids, columns = self._columns(after - 1)
        if (at := np.searchsorted(ids, number)) == len(ids) or ids[at] != number:
            return None
        return {name: values.item(at) for name, values in columns.items()}


def shaped_rows(
    store: Store, table: str, outlines: bool, frames: Iterable[pd.DataFrame], place: Placement
) -> Iterator[tuple[Json, Json]]:
    """The rows of some `frames` of a table, each with its GeoJSON geometry in the coordinates of `place`."""
    with tempfile.TemporaryFile() as file:
        rows = _Rows(frames, file)
        if table == "points" and outlines and "outlines" in store.labels:
            shapes = _outlines(store, place)
        elif table in ("points", "nodes"):
            shapes = _points(store, table, outlines, place)
        elif table == "meshes":
            shapes = _meshes(store, rows, place)
        elif table == "curves":
            shapes = ((row["curve"], line(place, _untangled(vertices))) for row, vertices in _curves(store))
        else:
            shapes = _fibres(store, rows, place)
        for number, geometry in shapes:
            if row := rows.get(number):
                yield row, geometry


def object_features(store: Store, table: str, shaped: Iterable[tuple[Json, Json]]) -> Iterator[Json]:
    name = _CLASSES.get(table, store.manifest.feature.removesuffix("s").capitalize())
    properties = {"objectType": "detection", "classification": {"name": name}}
    return (feature(store, row, geometry, properties) for row, geometry in shaped)


def _points(store: Store, table: str, circles: bool, place: Placement) -> _Shapes:
    for frame in frames(store, table):
        for row in frame.itertuples():
            centre = np.array([[row.y, row.x]])
            if circles and "width" in frame:
                ring = centre + row.width / 2 * np.column_stack([np.sin(_CIRCLE), np.cos(_CIRCLE)])
                yield row.Index + 1, polygons(place, [[ring]])
            else:
                yield row.Index + 1, line(place, centre)


def _outlines(store: Store, place: Placement) -> _Shapes:
    """Exactly each label's pixels. A partition of the points is one tile's."""
    margin = 3 * int(max(member["max_width"] for member in store.manifest.parameters)) + 8
    for frame in filter(len, store.table("points").frames()):
        window = tuple(
            slice(max(int(frame[axis].min()) - margin, 0), int(frame[axis].max()) + margin) for axis in "yx"
        )
        plane, first = tuple(int(frame[axis].iloc[0]) for axis in place.plane_axes), int(frame["blob"].iloc[0])
        runs = Runs.of(store.labels["outlines"].read(0, plane, (window[0], window[1]), 0))
        inside = runs.take((runs.owners >= first) & (runs.owners < first + len(frame)))
        geometries = dict(zip(*inside.polygons((window[0].start, window[1].start)), strict=True))
        for row in in_the_source(frame, store).itertuples():
            if row.blob in geometries:
                yield row.blob, area(place, geometries[row.blob])
            else:  # its neighbours have taken every pixel
                yield row.blob, line(place, np.array([[row.y, row.x]]))


def _curves(store: Store) -> Iterator[tuple[Json, np.ndarray]]:
    # A partition of the points holds whole curves, and belongs to the next partition of the curves.
    traced = (frame for frame in frames(store, "points") if frame["curve"].any())
    for curves, points in zip(frames(store, "curves"), traced, strict=False):
        lines = Lines.of(from_frame(points), from_frame(curves))
        yield from zip(curves.to_dict("records"), np.split(lines.vertices, lines.bounds[1:-1]), strict=True)


def _fibres(store: Store, rows: _Rows, place: Placement) -> _Shapes:
    """A fibre's curves are held until the last of them has come."""
    held = dict[int, dict[int, tuple[Json, np.ndarray]]]()
    for curve, vertices in _curves(store):
        if row := rows.get(fibre := curve["fibre"]):
            held.setdefault(fibre, {})[curve["curve"]] = curve, vertices
            if len(held[fibre]) == row["curves"]:
                yield fibre, line(place, _untangled(_joined(held.pop(fibre))))


def _meshes(store: Store, rows: _Rows, place: Placement) -> _Shapes:
    """Exactly each label's pixels. A mesh's pieces are held until its last tile has come."""
    labels, pixel = store.labels["outlines"], math.prod(place.downsample)
    pieces, areas = dict[int, list[Any]](), Counter[int]()
    for tile in labels.tiling(0):
        meshes, geometries = Runs.of(labels.read(0, tile.plane, tile.window, 0)).polygons(tile.corner)
        for mesh, geometry in zip(meshes.tolist(), geometries, strict=True):
            if row := rows.get(mesh):
                pieces.setdefault(mesh, []).append(geometry)
                areas[mesh] += round(geometry.area)
                if areas[mesh] == round(row["area"] / pixel):
                    del areas[mesh]
                    yield mesh, area(place, shapely.union_all(pieces.pop(mesh)).simplify(0))


def _untangled(vertices: np.ndarray) -> np.ndarray:
    """A line without the kinks in which it crosses itself, as it may on the way to a junction's middle."""
    while len(vertices) > 3 and not shapely.is_simple(shapely.linestrings(vertices)):
        segments = shapely.linestrings(np.stack([vertices[:-1], vertices[1:]], 1))
        first, second = shapely.STRtree(segments).query(segments, "intersects")
        apart = second - first
        folded = (apart == 1) & (shapely.length(shapely.intersection(segments[first], segments[second])) > 0)
        [kinks] = np.nonzero(folded | ((apart > 1) & (apart <= _LONGEST_KINK) & (apart < len(segments) - 1)))
        if not len(kinks):
            break
        vertices = np.delete(vertices, np.s_[first[kinks[0]] + 1 : second[kinks[0]] + 1], 0)
    return vertices


def _joined(curves: dict[int, tuple[Json, np.ndarray]]) -> np.ndarray:
    free = (
        sign * curve_id
        for curve_id, (row, _) in curves.items()
        for sign, end in ((1, "start"), (-1, "end"))
        if not row[f"{end}_next"]
    )
    following, pieces = next(free, min(curves)), []
    for _ in curves:
        row, vertices = curves[abs(following)]
        pieces.append(vertices if following > 0 else vertices[::-1])
        following = row["end_next" if following > 0 else "start_next"]
    path = np.vstack([*pieces, pieces[0][:1]] if following else pieces)
    return path[np.append(True, np.diff(path, axis=0).any(1))]

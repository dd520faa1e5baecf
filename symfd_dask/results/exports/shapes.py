"""A result's objects with their geometry, one after another."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from symfd_dask.objects.curves.lines import Lines
from symfd_dask.objects.tables import from_frame
from symfd_dask.results.exports.geojson import area, feature, line, polygons
from symfd_dask.results.exports.tables import frames, in_the_source
from symfd_dask.results.metadata import Json
from symfd_dask.results.store import Store
from symfd_dask.sources.runs import Runs

_CIRCLE = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_CLASSES = {"fibres": "Fibre", "nodes": "Node", "meshes": "Mesh"}
_LONGEST_KINK = 40  # vertices; a longer loop is a fibre that really crosses itself
_Shapes = Iterator[tuple[Json, Json]]  # a row, and its geometry


def object_features(store: Store, table: str, outlines: bool) -> Iterator[Json]:
    if table == "points" and outlines and "outlines" in store.labels:
        shapes = _outlines(store)
    elif table in ("points", "nodes"):
        shapes = _points(store, table, circles=outlines)
    elif table == "meshes":
        shapes = _meshes(store)
    elif table == "curves":
        shapes = ((row, line(store.placement, _untangled(vertices))) for row, vertices in _curves(store))
    else:
        shapes = _fibres(store)
    name = _CLASSES.get(table, store.manifest.feature.removesuffix("s").capitalize())
    properties = {"objectType": "detection", "classification": {"name": name}}
    return (feature(store, row, geometry, properties) for row, geometry in shapes)


def _points(store: Store, table: str, circles: bool) -> _Shapes:
    for row in (row for frame in frames(store, table) for row in frame.to_dict("records")):
        centre = np.array([[row["y"], row["x"]]])
        if circles and "width" in row:
            ring = centre + row["width"] / 2 * np.column_stack([np.sin(_CIRCLE), np.cos(_CIRCLE)])
            yield row, polygons(store.placement, [[ring]])
        else:
            yield row, line(store.placement, centre)


def _outlines(store: Store) -> _Shapes:
    """Exactly each label's pixels. A partition of the points is one tile's."""
    place, margin = store.placement, 3 * int(max(member["max_width"] for member in store.manifest.parameters)) + 8
    for frame in filter(len, store.table("points").frames()):
        window = tuple(
            slice(max(int(frame[axis].min()) - margin, 0), int(frame[axis].max()) + margin) for axis in "yx"
        )
        plane, first = tuple(int(frame[axis].iloc[0]) for axis in place.plane_axes), int(frame["blob"].iloc[0])
        runs = Runs.of(store.labels["outlines"].read(0, plane, (window[0], window[1]), 0))
        inside = runs.take((runs.owners >= first) & (runs.owners < first + len(frame)))
        geometries = dict(zip(*inside.polygons((window[0].start, window[1].start)), strict=True))
        for row in in_the_source(frame, store).to_dict("records"):
            if row["blob"] in geometries:
                yield row, area(place, geometries[row["blob"]])
            else:  # its neighbours have taken every pixel
                yield row, line(place, np.array([[row["y"], row["x"]]]))


def _curves(store: Store) -> Iterator[tuple[Json, np.ndarray]]:
    # A partition of the points holds whole curves, and belongs to the next partition of the curves.
    traced = (frame for frame in frames(store, "points") if frame["curve"].any())
    for curves, points in zip(frames(store, "curves"), traced, strict=False):
        lines = Lines.of(from_frame(points), from_frame(curves))
        yield from zip(curves.to_dict("records"), np.split(lines.vertices, lines.bounds[1:-1]), strict=True)


def _fibres(store: Store) -> _Shapes:
    """A fibre's curves are held until the last of them has come."""
    row_of, held = _rows_by_id(store, "fibres"), dict[int, dict[int, tuple[Json, np.ndarray]]]()
    for curve, vertices in _curves(store):
        if fibre := curve["fibre"]:
            held.setdefault(fibre, {})[curve["curve"]] = curve, vertices
            if len(held[fibre]) == (row := row_of(fibre))["curves"]:
                yield row, line(store.placement, _untangled(_joined(held.pop(fibre))))


def _rows_by_id(store: Store, table: str) -> Callable[[int], Json]:
    starts = store.table(table).partitions()

    @lru_cache(8)
    def columns(partition: int) -> dict[str, np.ndarray]:
        return from_frame(in_the_source(store.table(table).frame(partition), store))

    def row_of(number: int) -> Json:
        partition = starts[bisect_right(starts, number - 1) - 1]
        return {name: values[number - 1 - partition].item() for name, values in columns(partition).items()}

    return row_of


def _meshes(store: Store) -> _Shapes:
    """Exactly each label's pixels. A mesh's pieces are held until its last tile has come."""
    labels, row_of = store.labels["outlines"], _rows_by_id(store, "meshes")
    pieces, areas, pixel = dict[int, list[Any]](), Counter[int](), math.prod(store.placement.downsample)
    for tile in labels.tiling(0):
        runs = Runs.of(labels.read(0, tile.plane, tile.window, 0))
        meshes, geometries = runs.polygons(tile.corner)
        for mesh, geometry in zip(meshes.tolist(), geometries, strict=True):
            pieces.setdefault(mesh, []).append(geometry)
            areas[mesh] += round(geometry.area)
            if areas[mesh] == round((row := row_of(mesh))["area"] / pixel):
                del areas[mesh]
                yield row, area(store.placement, shapely.union_all(pieces.pop(mesh)).simplify(0))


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

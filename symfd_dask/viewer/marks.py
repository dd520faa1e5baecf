"""Marks and regions: from napari's layers to GeoJSON, as QuPath writes it, and back."""

import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from symfd_dask.sources.drawings.placing import drawn_plane, placed_polygons, planes_as_drawn
from symfd_dask.sources.drawings.shapes import Shape, annotations
from symfd_dask.sources.marks.drawn import DrawnMarks
from symfd_dask.sources.marks.opening import warn_if_planeless
from symfd_dask.storage.locations import normalise
from symfd_dask.storage.output_file import check_output_file, output_file
from symfd_dask.viewer.geometry import placing
from symfd_dask.viewer.layers import MARKS, Tag, named
from symfd_dask.viewer.subject import Subject

FEATURE, POINTS, NOT_THIS, COMPLETE, REGIONS = "feature", "feature points", "not this", "fully marked", "regions"
NOT_POINTS = "not this points"  # only files have them
FOR_FITTING = FEATURE, POINTS, NOT_THIS, NOT_POINTS, COMPLETE
_CLASSES = {
    FEATURE: "feature",
    POINTS: "feature",
    NOT_THIS: "not this",
    NOT_POINTS: "not this",
    COMPLETE: "region",
}
COLOURS_OF_ROLES = {FEATURE: "lime", NOT_THIS: "red", COMPLETE: "yellow", REGIONS: "darkorange"}
_AS_POINTS = {FEATURE: POINTS, NOT_THIS: NOT_POINTS}
_ROLES = {"": FEATURE, "rejected": NOT_THIS, "regions": COMPLETE}
_ELLIPSE_SIDES = 64


class Marks:
    """Those of one subject. Its regions serve every plane. Without a viewer, deleted layers count too."""

    def __init__(self, viewer: Any, subject: Subject) -> None:
        self._viewer, self._subject = viewer, subject

    def layer(self, role: str) -> Any:
        """It is added if there is none. What is drawn on it next is thick enough to see at the present zoom."""
        if not self._layers(role):
            self._subject.marks[role] = self._new_layer(role)
        layer = self._subject.marks[role]
        scale, layer.selected_data = max(1 / abs(self._viewer.scene.camera.zoom * layer.scale[-1]), 0.5), set()
        if role in _AS_POINTS.values():
            layer.current_size = 8 * scale
        else:
            layer.current_edge_width = 2 * scale
        return layer

    def _layers(self, *roles: str) -> list[Any]:
        saved = (self._subject.marks[role] for role in roles if role in self._subject.marks)
        return [layer for layer in saved if self._viewer is None or layer in self._viewer.layers]

    def _new_layer(self, role: str) -> Any:
        place = placing(self._subject.placement, planes=role != REGIONS)
        looks = named(Tag(self._subject, MARKS, role)) | place | {"ndim": len(place["scale"]), "opacity": 1}
        colour = COLOURS_OF_ROLES.get(role) or COLOURS_OF_ROLES[_CLASSES[role]]
        if role in _AS_POINTS.values():
            return self._viewer.add_points(**looks, face_color=colour, border_color="black")
        looks |= {"edge_color": colour, "face_color": "transparent"}
        if role == REGIONS:
            looks |= {"features": {"name": np.empty(0, object)}, "feature_defaults": {"name": ""}}
            looks["text"] = {"string": "{name}", "color": colour, "anchor": "upper_left"}
        return self._viewer.add_shapes(**looks)

    def count(self, *roles: str) -> int:
        return sum(len(layer.data) for layer in self._layers(*roles))

    @contextmanager
    def regions_file(self) -> Iterator[str | None]:
        """A temporary one, if any regions are drawn."""
        with tempfile.TemporaryDirectory() as folder:
            if self.count(REGIONS):
                self.save(os.path.join(folder, "regions.geojson"), REGIONS)
            yield os.path.join(folder, "regions.geojson") if self.count(REGIONS) else None

    def count_as_saved(self, *roles: str) -> None:
        self._subject.saved_marks.append(self.geojson(*roles))

    def geojson(self, *roles: str) -> dict[str, Any]:
        features = []
        for role in roles:
            for layer in self._layers(role):
                kinds = ["point"] * len(layer.data) if role in _AS_POINTS.values() else layer.shape_type
                for index, (kind, vertices) in enumerate(zip(kinds, layer.data, strict=True)):
                    name = str(layer.features["name"][index]).strip() if role == REGIONS else ""
                    properties: dict[str, Any] = {"objectType": "annotation"}
                    if role != REGIONS or name.lower() == "ignore*":
                        properties["classification"] = {"name": _CLASSES.get(role, name)}
                    else:
                        properties["name"] = name or f"region {index + 1}"
                    geometry = self._geometry(layer, kind, np.atleast_2d(vertices), role in (COMPLETE, REGIONS))
                    features.append({"type": "Feature", "geometry": geometry, "properties": properties})
        return {"type": "FeatureCollection", "features": features}

    def _geometry(self, layer: Any, kind: str, vertices: np.ndarray, is_area: bool) -> dict[str, Any]:
        """Where it is seen, even if its layer has been moved."""
        placed = placing(self._subject.placement, planes=layer.ndim > 2)
        origin, *ends = map(layer.data_to_world, np.eye(layer.ndim + 1, layer.ndim, -1))
        vertices = (vertices @ np.subtract(ends, origin) + origin - placed["translate"]) / placed["scale"]
        places = outline_of(kind, vertices[:, :-3:-1] + 0.5)
        if self._subject.placement.flipped_elsewhere:
            places[:, 1] = self._subject.placement.full_shape[0] - places[:, 1]
        path = places.round(2).tolist()
        geometry: dict[str, Any] = {"type": "LineString", "coordinates": path}
        if kind == "point" or len(np.unique(path, axis=0)) == 1:
            geometry = {"type": "Point", "coordinates": path[0]}
        elif len(path) > 2 and (is_area or kind not in ("line", "path")):
            geometry = {"type": "Polygon", "coordinates": _rings(path)}
        if layer.ndim > 2:
            shape = self._subject.image.shape
            plane = np.rint(vertices[0, :-2]).clip(0, np.subtract(shape[:-2], 1)).astype(int).tolist()
            time, depth = drawn_plane(self._subject.placement, plane, shape)
            geometry["plane"] = {"c": -1, "z": depth, "t": time}
        return geometry

    def save(self, path: Any, *roles: str) -> None:
        result = self._subject.result
        inputs = [self._subject.location, *(result.store.inputs if result else [])]
        with output_file(check_output_file(path, True, inputs)) as partial:
            Path(partial).write_text(json.dumps(self.geojson(*roles)), "utf-8")

    def load_marks(self, path: Any, nested: bool) -> int:
        """They join those that are there. `nested` is as for `DrawnMarks`."""
        image = self._subject.image.whole_level(0)
        marks, by_role = DrawnMarks(normalise(path), image, nested, set()), dict[str, list[Shape]]()
        for drawn, role in marks.shapes_and_roles():
            kind = _ROLES[role] if np.ptp(drawn.rings[0], 0).any() else _AS_POINTS.get(_ROLES[role])
            if kind:
                by_role.setdefault(kind, []).append(drawn)
        warn_if_planeless(marks, image)
        planes = planes_as_drawn(image.placement, image.shape)
        with self._loading(*FOR_FITTING):
            for role, shapes in by_role.items():
                self._add(role, shapes, [planes[drawn.plane or (0, 0)] for drawn in shapes])
        return sum(map(len, by_role.values()))

    def load_regions(self, path: Any) -> int:
        subject = self._subject
        shape = subject.result.store.shape if subject.result else subject.image.shape
        shapes = annotations(placed_polygons(normalise(path), subject.placement, shape))
        if any(drawn.plane for drawn in shapes):
            warnings.warn("The regions are of single planes, but here each serves every plane.", stacklevel=1)
        layer = self.layer(REGIONS)
        names = [*layer.features["name"], *("Ignore*" if drawn.ignored else drawn.name for drawn in shapes)]
        with self._loading(REGIONS):
            self._add(REGIONS, shapes, [()] * len(shapes))
            self._rename(layer, names)
        return len(shapes)

    @contextmanager
    def _loading(self, *roles: str) -> Iterator[None]:
        """What a file alone holds needs no saving."""
        were_none = not self.count(*roles)
        yield
        if were_none:
            self.count_as_saved(*roles)

    def name_regions(self, name: str) -> None:
        """The selected ones, or else the last."""
        [layer] = self._layers(REGIONS)
        chosen = set(layer.selected_data) or {len(layer.data) - 1}
        self._rename(
            layer, [name if at in chosen else earlier for at, earlier in enumerate(layer.features["name"])]
        )

    def _rename(self, layer: Any, names: list[str]) -> None:
        layer.features = {"name": np.array(names, object)}
        layer.selected_data = set()
        layer.feature_defaults = {"name": ""}
        layer.refresh_text()

    def _add(self, role: str, shapes: list[Shape], planes: list[tuple[int, ...]]) -> None:
        paths = [_one_path(drawn)[:, ::-1] - 0.5 for drawn in shapes]
        data = [
            np.column_stack([np.tile(plane, (len(path), 1)), path])
            for path, plane in zip(paths, planes, strict=True)
        ]
        if role in _AS_POINTS.values():
            self.layer(role).add([vertices[0] for vertices in data])
        else:
            self.layer(role).add(
                data, shape_type=["polygon" if shape.kind == "polygon" else "path" for shape in shapes]
            )


def outline_of(kind: str, vertices: np.ndarray) -> np.ndarray:
    """An ellipse's vertices are the corners of its box."""
    if kind != "ellipse":
        return vertices
    turns = np.linspace(0, 2 * np.pi, _ELLIPSE_SIDES, endpoint=False)
    return vertices.mean(0) + np.column_stack([np.cos(turns), np.sin(turns)]) @ np.diff(vertices[:3], axis=0) / 2


def _one_path(drawn: Shape) -> np.ndarray:
    """napari keeps a polygon's holes as further closed rings in its one list of vertices."""
    if drawn.kind == "polygon":
        closed = [ring if (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]]) for ring in drawn.rings]
        return np.vstack(closed) if len(closed) > 1 else closed[0][:-1]
    return drawn.rings[0]


def _rings(path: list[list[float]]) -> list[list[list[float]]]:
    rings = []
    while len(path) > 2:
        end = path.index(path[0], 3) + 1 if path[0] in path[3:] else len(path)
        rings.append(path[:end] if path[end - 1] == path[0] else [*path[:end], path[0]])
        path = path[end:]
    return rings

"""Where the shapes of a GeoJSON file lie on an image: which coordinates they are in, and on which plane."""

import re
import warnings
from dataclasses import replace

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources import projections
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.masks.geojson import Drawing, Shape, read_drawing
from symfd_dask.sources.placement import Placement

_EDGE_SHARE = 1 / 64  # of a ring's extent: longer edges are cut up, since they bend in another system
_LEAST_PIXEL_SPAN = 10


def placed_polygons(location: str, placement: Placement, shape: tuple[int, ...]) -> list[Shape]:
    """A file's polygons, in the source's full-resolution pixels."""
    drawing = read_drawing(location)
    if not drawing.shapes:
        raise InputError(f"{drawing.name} holds no Polygon or MultiPolygon, so nothing lies inside it.")
    polygons = placed_shapes(drawing, placement, shape, "polygon")
    if drawing.from_qupath and np.prod(shape[:-2]) > 1 and not polygons[0].plane:
        warnings.warn(f"{drawing.name} is drawn on the first plane only, and serves every plane.", stacklevel=3)
    if drawing.lines:
        warnings.warn(
            f"{drawing.name} also holds lines ({drawing.lines}), which have no inside and are left out.",
            stacklevel=3,
        )
    return polygons


def placed_shapes(drawing: Drawing, placement: Placement, shape: tuple[int, ...], noun: str) -> list[Shape]:
    """In the source's full-resolution pixels. `noun` is what a message calls one of them."""
    shapes = _in_pixels(drawing, placement, noun)
    if any(drawn.plane for drawn in shapes):  # QuPath leaves out the first plane's number
        shapes = [replace(drawn, plane=drawn.plane or (0, 0)) for drawn in shapes]
    last = drawn_plane(placement, tuple(size - 1 for size in shape[:-2]), shape)
    for plane in {drawn.plane for drawn in shapes}:
        if plane and np.greater(plane, last).any():
            raise InputError(
                f"{drawing.name} has a {noun} on the plane t={plane[0]}, z={plane[1]}, but the image ends at "
                f"t={last[0]}, z={last[1]}."
            )
    return shapes


def drawn_plane(placement: Placement, plane: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, int]:
    """A plane as QuPath's (t, z)."""
    folded = placement.folded_plane(plane, shape)
    return folded.get("t", 0), folded.get("z", 0)


def planes_as_drawn(placement: Placement, shape: tuple[int, ...]) -> dict[tuple[int, int], tuple[int, ...]]:
    """The way back from `drawn_plane`."""
    return {drawn_plane(placement, plane, shape): plane for plane in np.ndindex(shape[:-2])}


def annotations(shapes: list[Shape]) -> list[Shape]:
    """An export of all of QuPath's objects has its cells among the annotations."""
    return [drawn for drawn in shapes if not drawn.detected] or shapes


def bounds_of(shapes: list[Shape]) -> np.ndarray:
    """Rows of (left, top, right, bottom)."""
    return np.array([[*drawn.rings[0].min(0), *drawn.rings[0].max(0)] for drawn in shapes])


def touching(bounds: np.ndarray, top: float, bottom: float, left: float, right: float) -> np.ndarray:
    return np.logical_and((bounds[:, :2] <= (right, bottom)).all(1), (bounds[:, 2:] >= (left, top)).all(1))


def _in_pixels(drawing: Drawing, placement: Placement, noun: str) -> list[Shape]:
    """The shapes in full-resolution pixels, by the first reading of their coordinates that can be meant."""
    name, shape = drawing.name, placement.full_shape

    def on_image(shapes: list[Shape]) -> bool:
        return bool(shapes and touching(bounds_of(shapes), 0, shape[0], 0, shape[1]).any())

    place, points = placement.georeference, np.concatenate([drawn.rings[0] for drawn in drawing.shapes])
    may_be_degrees = (np.abs(points) <= (360, 90)).all()
    # Some libraries label whatever they write as longitude and latitude.
    mislabelled = not may_be_degrees and re.search(r"CRS84|\b4326$", drawing.system or "")
    system = None if mislabelled else drawing.system
    missed = f"{name}: no {noun} lies on the image."
    if place is None:
        if system:
            raise InputError(
                f"{name} is in the coordinate system {system[:80]!r}, but the image has no georeference."
            )
        if not on_image(drawing.shapes):
            sign = ", with y counting down; QGIS counts it up on an image that is no map" * bool(
                points[:, 1].max() <= 0
            )
            (left, top), (right, bottom) = points.min(0), points.max(0)
            raise InputError(
                f"{missed} They span x {left:.6g} to {right:.6g} and y {top:.6g} to {bottom:.6g}, and it is "
                f"{shape[1]} wide and {shape[0]} high: they are outside it, or in another coordinate system. "
                f"Coordinates must be in full-resolution pixels{sign}."
            )
        return drawing.shapes
    if system:
        if not on_image(shapes := _from_map(drawing.shapes, system, place, shape)):
            raise InputError(f"{missed} They were placed by their coordinate system, {system[:80]!r}.")
        return shapes
    if drawing.from_qupath and on_image(drawing.shapes):
        return drawing.shapes
    if on_image(shapes := _from_map(drawing.shapes, None, place, shape)):
        return shapes
    can_be_degrees = may_be_degrees and projections.system_of(place) is not None
    if can_be_degrees and on_image(
        shapes := _from_map(drawing.shapes, projections.LONGITUDE_LATITUDE, place, shape)
    ):
        return shapes
    drawn_on_pixels = (points % 0.5 == 0).all() and np.ptp(points, 0).min() >= _LEAST_PIXEL_SPAN
    if (drawn_on_pixels or not may_be_degrees) and on_image(drawing.shapes):
        warnings.warn(
            f"{name} names no coordinate system and misses the map, so it is read as pixels.", stacklevel=3
        )
        return drawing.shapes
    if may_be_degrees:
        projections.parse_system(projections.LONGITUDE_LATITUDE)  # says so if pyproj is what is missing
    raise InputError(
        f"{missed} It names no coordinate system; the image's own, and longitude and latitude, were tried."
    )


def _from_map(shapes: list[Shape], system: str | None, place: Georeference, shape: tuple[int, int]) -> list[Shape]:
    """`system` is None for the image's own. Shapes that have no place in that are left out."""
    systems = None
    if system and not (place.epsg and re.search(rf"EPSG\W.*\b{place.epsg}$", system, re.IGNORECASE)):
        systems = projections.parse_system(system), projections.require_system(place)

    # A map's longitudes may run on past 180°, as from 0 to 360.
    own = projections.system_of(place)
    corners = place.to_map(np.array([0, 0, shape[0], shape[0]]), np.array([0, shape[1]] * 2))[0]
    beyond = {360: corners.max() > 180, -360: corners.min() < -180}
    turns = [0, *(turn for turn, needed in beyond.items() if needed and own is not None and own.is_geographic)]

    def placed(ring: np.ndarray, turn: int, closed: bool) -> np.ndarray:
        x, y = ring.T
        if systems and systems[0] != systems[1]:
            x, y = _cut_up(ring, closed).T
            x, y = projections.reproject(x, y, *systems)
        with np.errstate(invalid="ignore"):
            return np.column_stack(place.to_pixels(x + turn, y)[::-1])

    moved = (
        replace(drawn, rings=[placed(ring, turn, drawn.kind == "polygon") for ring in drawn.rings])
        for drawn in shapes
        for turn in turns
        if not turn or (system or (np.abs(drawn.rings[0]) <= (360, 90)).all())
    )
    return [drawn for drawn in moved if all(np.isfinite(ring).all() for ring in drawn.rings)]


def _cut_up(ring: np.ndarray, closed: bool) -> np.ndarray:
    path = np.vstack([ring, ring[:1]]) if closed else ring
    longest = max(np.ptp(ring, 0).max() * _EDGE_SHARE, 1e-12)
    knots = np.append(0, np.cumsum(np.ceil(np.hypot(*np.diff(path, axis=0).T) / longest).clip(1)))
    return np.column_stack([np.interp(np.arange(knots[-1] + (not closed)), knots, values) for values in path.T])

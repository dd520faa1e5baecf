"""Where the polygons of a GeoJSON file lie on an image: which coordinates they are in, and on which plane."""

import re
import warnings
from dataclasses import replace

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources import projections
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.masks.geojson import Drawing, Polygon, read_drawing
from symfd_dask.sources.placement import Placement
from symfd_dask.storage.locations import redact

_EDGE_SHARE = 1 / 64  # of a ring's extent: longer edges are cut up, since they bend in another system
_LEAST_PIXEL_SPAN = 10


def placed_polygons(location: str, placement: Placement, shape: tuple[int, ...]) -> list[Polygon]:
    """A file's polygons, in the source's full-resolution pixels."""
    drawing, name = read_drawing(location), redact(location)
    polygons = _in_pixels(drawing, placement, name)
    if any(polygon.plane for polygon in polygons):  # QuPath leaves out the first plane's number
        polygons = [replace(polygon, plane=polygon.plane or (0, 0)) for polygon in polygons]
    elif drawing.from_qupath and np.prod(shape[:-2]) > 1:
        warnings.warn(f"{name} is drawn on the first plane only, and serves every plane.", stacklevel=3)
    if drawing.lines:
        warnings.warn(
            f"{name} also holds lines ({drawing.lines}), which have no inside and are left out.", stacklevel=3
        )
    last = drawn_plane(placement, tuple(size - 1 for size in shape[:-2]), shape)
    for plane in {polygon.plane for polygon in polygons}:
        if plane and np.greater(plane, last).any():
            raise InputError(
                f"{name} has a polygon on the plane t={plane[0]}, z={plane[1]}, but the image ends at "
                f"t={last[0]}, z={last[1]}."
            )
    return polygons


def drawn_plane(placement: Placement, plane: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, int]:
    """A plane as QuPath's (t, z)."""
    folded = placement.folded_plane(plane, shape)
    return folded.get("t", 0), folded.get("z", 0)


def bounds_of(polygons: list[Polygon]) -> np.ndarray:
    """Rows of (left, top, right, bottom)."""
    return np.array([[*polygon.rings[0].min(0), *polygon.rings[0].max(0)] for polygon in polygons])


def touching(bounds: np.ndarray, top: float, bottom: float, left: float, right: float) -> np.ndarray:
    return np.logical_and((bounds[:, :2] <= (right, bottom)).all(1), (bounds[:, 2:] >= (left, top)).all(1))


def _in_pixels(drawing: Drawing, placement: Placement, name: str) -> list[Polygon]:
    """The polygons in full-resolution pixels, by the first reading of their coordinates that can be meant."""
    shape = placement.full_shape

    def on_image(polygons: list[Polygon]) -> bool:
        return bool(polygons and touching(bounds_of(polygons), 0, shape[0], 0, shape[1]).any())

    place, points = placement.georeference, np.concatenate([polygon.rings[0] for polygon in drawing.polygons])
    may_be_degrees = (np.abs(points) <= (360, 90)).all()
    # Some libraries label whatever they write as longitude and latitude.
    mislabelled = not may_be_degrees and re.search(r"CRS84|\b4326$", drawing.system or "")
    system = None if mislabelled else drawing.system
    missed = f"No polygon of {name} lies on the image."
    if place is None:
        if system:
            raise InputError(
                f"{name} is in the coordinate system {system[:80]!r}, but the image has no georeference."
            )
        if not on_image(drawing.polygons):
            sign = ", with y counting down; QGIS counts it up on an image that is no map" * bool(
                points[:, 1].max() <= 0
            )
            raise InputError(f"{missed} Coordinates must be in full-resolution pixels{sign}.")
        return drawing.polygons
    if system:
        if not on_image(polygons := _from_map(drawing.polygons, system, place, shape)):
            raise InputError(f"{missed} They were placed by their coordinate system, {system[:80]!r}.")
        return polygons
    if drawing.from_qupath and on_image(drawing.polygons):
        return drawing.polygons
    if on_image(polygons := _from_map(drawing.polygons, None, place, shape)):
        return polygons
    can_be_degrees = may_be_degrees and projections.system_of(place) is not None
    if can_be_degrees and on_image(
        polygons := _from_map(drawing.polygons, projections.LONGITUDE_LATITUDE, place, shape)
    ):
        return polygons
    drawn_on_pixels = (points % 0.5 == 0).all() and np.ptp(points, 0).min() >= _LEAST_PIXEL_SPAN
    if (drawn_on_pixels or not may_be_degrees) and on_image(drawing.polygons):
        warnings.warn(
            f"{name} names no coordinate system and misses the map, so it is read as pixels.", stacklevel=3
        )
        return drawing.polygons
    if may_be_degrees:
        projections.parse_system(projections.LONGITUDE_LATITUDE)  # says so if pyproj is what is missing
    raise InputError(
        f"{missed} It names no coordinate system; the image's own, and longitude and latitude, were tried."
    )


def _from_map(
    polygons: list[Polygon], system: str | None, place: Georeference, shape: tuple[int, int]
) -> list[Polygon]:
    """`system` is None for the image's own. Polygons that have no place in that are left out."""
    systems = None
    if system and not (place.epsg and re.search(rf"EPSG\W.*\b{place.epsg}$", system, re.IGNORECASE)):
        systems = projections.parse_system(system), projections.require_system(place)

    # A map's longitudes may run on past 180°, as from 0 to 360.
    own = projections.system_of(place)
    corners = place.to_map(np.array([0, 0, shape[0], shape[0]]), np.array([0, shape[1]] * 2))[0]
    beyond = {360: corners.max() > 180, -360: corners.min() < -180}
    turns = [0, *(turn for turn, needed in beyond.items() if needed and own is not None and own.is_geographic)]

    def placed(ring: np.ndarray, turn: int) -> np.ndarray:
        x, y = ring.T
        if systems and systems[0] != systems[1]:
            x, y = _cut_up(ring).T
            x, y = projections.reproject(x, y, *systems)
        with np.errstate(invalid="ignore"):
            return np.column_stack(place.to_pixels(x + turn, y)[::-1])

    moved = (
        replace(polygon, rings=[placed(ring, turn) for ring in polygon.rings])
        for polygon in polygons
        for turn in turns
        if not turn or (system or (np.abs(polygon.rings[0]) <= (360, 90)).all())
    )
    return [polygon for polygon in moved if all(np.isfinite(ring).all() for ring in polygon.rings)]


def _cut_up(ring: np.ndarray) -> np.ndarray:
    closed = np.vstack([ring, ring[:1]])
    longest = max(np.ptp(ring, 0).max() * _EDGE_SHARE, 1e-12)
    knots = np.append(0, np.cumsum(np.ceil(np.hypot(*np.diff(closed, axis=0).T) / longest).clip(1)))
    return np.column_stack([np.interp(np.arange(knots[-1]), knots, values) for values in closed.T])

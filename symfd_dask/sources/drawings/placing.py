"""Where the shapes of a drawing lie on an image: which coordinates they are in, and on which plane."""

import re
import warnings
from dataclasses import replace

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources import projections
from symfd_dask.sources.drawings.opening import read_drawing
from symfd_dask.sources.drawings.shapes import IMAGEJ, QUPATH, Drawing, Shape, bounds_of, touching
from symfd_dask.sources.georeference import Georeference
from symfd_dask.sources.placement import Placement
from symfd_dask.tiling import Plane

_EDGE_SHARE = 1 / 64  # of a ring's extent: longer edges are cut up, since they bend in another system
_LEAST_PIXEL_SPAN = 10
_DEGREES = r"CRS84|\b4326$"


def placed_polygons(location: str, placement: Placement, shape: tuple[int, ...]) -> list[Shape]:
    """A file's polygons, in the source's full-resolution pixels."""
    drawing = read_drawing(location)
    lines = sum(drawn.kind == "line" for drawn in drawing.shapes)
    drawing = replace(drawing, shapes=[drawn for drawn in drawing.shapes if drawn.kind == "polygon"])
    if not drawing.shapes:
        raise InputError(f"{drawing.name} holds no Polygon or other area, so nothing lies inside it.")
    polygons = placed_shapes(drawing, placement, shape, "polygon")
    if np.prod(shape[:-2]) > 1 and drawing.program == QUPATH and not polygons[0].plane:
        warnings.warn(f"{drawing.name} is drawn on the first plane only, and serves every plane.", stacklevel=3)
    if drawing.program == IMAGEJ and any(drawn.plane for drawn in polygons):
        warnings.warn(
            f"The ROIs of {drawing.name} count only on the slices that they were drawn on. For all slices, use "
            "More > Remove Positions in the ROI Manager.",
            stacklevel=3,
        )
    if lines:
        warnings.warn(
            f"{drawing.name} also holds lines ({lines}), which have no inside and are left out.", stacklevel=3
        )
    return polygons


def placed_shapes(drawing: Drawing, placement: Placement, shape: tuple[int, ...], noun: str) -> list[Shape]:
    """In the source's full-resolution pixels. `noun` is what a message calls one of them."""
    shapes, whole = _in_pixels(_upright(drawing, placement), placement, noun), placement.uncut(shape)
    if placement.flipped_elsewhere:
        shapes = _in_file_order(shapes, drawing, placement.full_shape[0])
    if drawing.program == IMAGEJ:
        shapes = _on_imagej_planes(shapes, drawing.name, replace(placement, cut_planes={}), whole)
    elif any(drawn.plane for drawn in shapes):  # QuPath leaves out the first plane's number
        shapes = [replace(drawn, plane=drawn.plane or (0, 0)) for drawn in shapes]
    last = drawn_plane(replace(placement, cut_planes={}), tuple(size - 1 for size in whole[:-2]), whole)
    for plane in {drawn.plane for drawn in shapes}:
        if plane and np.greater(plane, last).any():
            raise InputError(
                f"{drawing.name} has a {noun} on the plane t={plane[0]}, z={plane[1]}, but the image ends at "
                f"t={last[0]}, z={last[1]}."
            )
    return shapes


def drawn_plane(placement: Placement, plane: Plane, shape: tuple[int, ...]) -> tuple[int, int]:
    """A plane as QuPath's (t, z)."""
    folded = placement.folded_plane(placement.source_plane(plane), placement.uncut(shape))
    return folded.get("t", 0), folded.get("z", 0)


def planes_as_drawn(placement: Placement, shape: tuple[int, ...]) -> dict[tuple[int, int], tuple[int, ...]]:
    """The way back from `drawn_plane`."""
    return {drawn_plane(placement, plane, shape): plane for plane in np.ndindex(shape[:-2])}


def _on_imagej_planes(shapes: list[Shape], name: str, placement: Placement, shape: tuple[int, ...]) -> list[Shape]:
    """On an image of one plane, such as a projection, positions count for nothing."""
    if np.prod(shape[:-2]) == 1:
        return shapes
    planes, placed = list(planes_as_drawn(placement, shape)), []
    for drawn in shapes:
        frame, depth, number = drawn.position
        if not any(drawn.position):
            placed.append(drawn)
            continue
        if frame or depth:
            chosen = [plane for plane in planes if frame in (0, plane[0] + 1) and depth in (0, plane[1] + 1)]
        else:
            chosen = planes[number - 1 : number]
        if not chosen:
            raise InputError(f"{name} has the ROI {drawn.name!r} on a slice or frame that the image lacks.")
        placed += [replace(drawn, plane=plane) for plane in chosen]
    return placed


def _in_file_order(shapes: list[Shape], drawing: Drawing, height: int) -> list[Shape]:
    """Bio-Formats, and so QuPath and Fiji, show an MRC file's last row on top."""
    if drawing.program in (QUPATH, IMAGEJ):
        warnings.warn(
            f"{drawing.name} is mirrored, since {drawing.program} shows an MRC file upside down.", stacklevel=4
        )
        return [replace(drawn, rings=[ring * (1, -1) + (0, height) for ring in drawn.rings]) for drawn in shapes]
    if drawing.program is None:
        warnings.warn(
            f"In {drawing.name}, y is taken to count the MRC file's rows. QuPath and Fiji show them in reverse.",
            stacklevel=4,
        )
    return shapes


def _upright(drawing: Drawing, placement: Placement) -> Drawing:
    """QGIS puts a picture that is no map below the x axis, and gives its layers any coordinate system."""
    if placement.georeference:
        return drawing
    if drawing.program and re.search(_DEGREES, drawing.system or ""):  # QuPath's pixels, by way of a GIS
        return replace(drawing, system=None)
    bounds, (height, width) = bounds_of(drawing.shapes), placement.full_shape
    below = np.mean(np.concatenate([drawn.rings[0][:, 1] for drawn in drawing.shapes]) <= 0) > 0.9
    if not (below and touching(bounds, -height, 0, 0, width).all() and np.ptp(bounds[:, 1::2]) >= 2):
        return drawing
    warnings.warn(f"{drawing.name} has negative y, so y is taken to count up, as in QGIS.", stacklevel=4)
    shapes = [replace(drawn, rings=[ring * (1, -1) for ring in drawn.rings]) for drawn in drawing.shapes]
    return replace(drawing, shapes=shapes, system=None)


def _in_pixels(drawing: Drawing, placement: Placement, noun: str) -> list[Shape]:
    """The shapes in full-resolution pixels, by the first reading of their coordinates that can be meant."""
    name, shape = drawing.name, placement.full_shape

    def on_image(shapes: list[Shape]) -> bool:
        return bool(shapes and touching(bounds_of(shapes), 0, shape[0], 0, shape[1]).any())

    place, points = placement.georeference, np.concatenate([drawn.rings[0] for drawn in drawing.shapes])
    may_be_degrees = (np.abs(points) <= (360, 90)).all()
    # Some libraries label whatever they write as longitude and latitude.
    mislabelled = not may_be_degrees and re.search(_DEGREES, drawing.system or "")
    system = None if mislabelled else drawing.system
    missed = f"{name}: no {noun} lies on the image."
    if place is None:
        if system:
            raise InputError(
                f"{name} is in the coordinate system {system[:80]!r}, but the image has no georeference."
            )
        if not on_image(drawing.shapes):
            upwards = points[:, 1].max() <= 0
            sign = ", with y counting down; QGIS counts it up on an image that is no map" if upwards else ""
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
    if drawing.program and on_image(drawing.shapes):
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
    ours = projections.system_of(place)
    corners = place.to_map(np.array([0, 0, shape[0], shape[0]]), np.array([0, shape[1]] * 2))[0]
    beyond = {360: corners.max() > 180, -360: corners.min() < -180}
    turns = [0, *(turn for turn, needed in beyond.items() if needed and ours is not None and ours.is_geographic)]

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

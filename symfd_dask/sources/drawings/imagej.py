"""ImageJ's ROIs, through the roifile library."""

import os
import warnings
from collections.abc import Iterator
from functools import reduce

import numpy as np
import shapely
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi
from scipy.interpolate import BPoly

from symfd_dask.sources.drawings.shapes import IMAGEJ, Drawing, Shape, parts_of
from symfd_dask.sources.formats.container import parsing

_LINES = (ROI_TYPE.LINE, ROI_TYPE.FREELINE, ROI_TYPE.POLYLINE, ROI_TYPE.ANGLE)
_LETTERING = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.ARROW, ROI_SUBTYPE.IMAGE)
_QUARTER = np.linspace(0, np.pi / 2, 129)
_MOVE, _CLOSE = 0, 4  # the steps of a Java path; 1 to 3 draw a line or a Bézier curve of that order


def read_rois(files: dict[str, bytes], name: str) -> Drawing:
    """Each is a region, under the name that the ROI Manager shows."""
    shapes, splines = [], 0
    for file, content in files.items():
        with parsing(f"The ImageJ ROI {name}"):
            roi = ImagejRoi.frombytes(content)
            members = [] if roi.subtype in _LETTERING else list(_parts(roi))
        splines += bool(roi.options & ROI_OPTIONS.SPLINE_FIT)
        title = roi.name or os.path.splitext(os.path.basename(file))[0]
        position = max(roi.t_position, 0), max(roi.z_position, 0), max(roi.position, 0)
        texts = (title.strip().lower(), f"group {roi.group}")
        shapes += [Shape(rings, kind, name=title, texts=texts, position=position) for kind, rings in members]
    if splines:
        warnings.warn(
            f"{name} has {splines} fitted splines, whose handles are joined by straight lines. To keep the "
            "curves, use Edit > Selection > Interpolate in ImageJ.",
            stacklevel=2,
        )
    return Drawing(name, shapes, program=IMAGEJ)


def _parts(roi: ImagejRoi) -> Iterator[tuple[str, list[np.ndarray]]]:
    """An area counts from the pixels' corners, and a line or point from their centres."""
    if roi.multi_coordinates is not None:
        areas = (
            shapely.make_valid(shapely.Polygon(ring)) for ring in _rings(roi.multi_coordinates) if len(ring) > 2
        )
        whole = reduce(shapely.symmetric_difference, areas, shapely.Polygon())
        yield from (member for member in parts_of(whole) if member[0] == "polygon")
        return
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        yield "polygon", [_rounded_box(roi)]
        return
    points = np.asarray(roi.coordinates(), float)
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not a number")
    if roi.roitype == ROI_TYPE.POINT:
        yield from (("point", [point[None] + 0.5]) for point in points)
    elif roi.roitype in _LINES and len(points):
        yield "line", [points + 0.5]
    elif len(points) > 2:
        yield "polygon", [points]


def _rounded_box(roi: ImagejRoi) -> np.ndarray:
    """An oval is a box that is all corners."""
    start, size = np.array([roi.left, roi.top]), np.array([roi.right - roi.left, roi.bottom - roi.top])
    if roi.subpixelrect:
        start, size = np.array([roi.xd, roi.yd]), np.array([roi.widthd, roi.heightd])
    radii = (size if roi.roitype == ROI_TYPE.OVAL else np.minimum(roi.rounded_rect_arc_size, size)) / 2
    corners = []
    for turn, corner in enumerate([(1, 1), (0, 1), (0, 0), (1, 0)]):
        angles = turn * np.pi / 2 + (_QUARTER if radii.any() else _QUARTER[:1])
        centre = start + radii + np.multiply(corner, size - 2 * radii)
        corners.append(centre + radii * np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.concatenate(corners)


def _rings(path: np.ndarray) -> list[np.ndarray]:
    """Of a composite ROI. roifile's own reading stops at a curve."""
    rings: list[list[np.ndarray]] = []
    at = 0
    while at < len(path):
        step = int(path[at])
        count = {_MOVE: 1, _CLOSE: 0, 1: 1, 2: 2, 3: 3}[step]
        points, at = path[at + 1 : at + 1 + 2 * count].reshape(count, 2).astype(float), at + 1 + 2 * count
        if step == _MOVE:
            rings.append([points])
        elif count > 1:
            curve = BPoly(np.vstack([rings[-1][-1][-1], points])[:, None], [0, 1])
            rings[-1].append(curve(np.linspace(0, 1, 33)[1:]))
        elif count:
            rings[-1].append(points)
    return [np.concatenate(ring) for ring in rings]

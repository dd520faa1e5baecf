"""Objects as a set of ImageJ's ROIs, through the roifile library."""

import warnings
import zipfile
from collections.abc import Iterable

import numpy as np
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

from symfd_dask.results.exports.geojson import plane_of
from symfd_dask.results.metadata import Json
from symfd_dask.results.store import Store

_MOVE, _LINE, _CLOSE = 0, 1, 4  # the steps of a Java path
_KINDS = {"Point": ROI_TYPE.POINT, "LineString": ROI_TYPE.POLYLINE, "Polygon": ROI_TYPE.POLYGON}


def write_rois(shaped: Iterable[tuple[Json, Json]], store: Store, path: str) -> None:
    """Each is named after its id, as in blob-12. The geometries are in pixels."""
    if store.placement.flipped_elsewhere:
        warnings.warn("The ROIs are mirrored to fit Fiji, which shows an MRC file upside down.", stacklevel=4)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for row, geometry in shaped:
            roi = _roi(geometry)
            roi.name, roi.options = (
                "-".join(map(str, next(iter(row.items())))),
                roi.options & ROI_OPTIONS.SUB_PIXEL_RESOLUTION,
            )
            if plane := plane_of(store, row):
                roi.t_position, roi.z_position = (plane.get(axis, -1) + 1 for axis in "tz")
            archive.writestr(f"{roi.name}.roi", roi.tobytes())


def _roi(geometry: Json) -> ImagejRoi:
    """An area counts from the pixels' corners, and a line or point from their centres."""
    kind, coordinates = geometry["type"], geometry["coordinates"]
    if kind in ("Point", "LineString"):
        roi = ImagejRoi.frompoints(np.reshape(coordinates, (-1, 2)) - 0.5)
    elif kind == "Polygon" and len(coordinates) == 1:
        roi = ImagejRoi.frompoints(np.array(coordinates[0][:-1], float))
    else:
        return _composite(coordinates if kind == "Polygon" else [ring for part in coordinates for ring in part])
    roi.roitype = _KINDS[kind]
    return roi


def _composite(rings: list[list[list[float]]]) -> ImagejRoi:
    """An area with holes, or in several parts."""
    steps = []
    for first, *others, _ in rings:
        steps += [_MOVE, *first, *(value for vertex in others for value in (_LINE, *vertex)), _CLOSE]
    vertices, roi = np.concatenate(rings), ImagejRoi(roitype=ROI_TYPE.RECT)
    roi.left, roi.top, roi.right, roi.bottom = map(int, (*np.floor(vertices.min(0)), *np.ceil(vertices.max(0))))
    roi.multi_coordinates, roi.shape_roi_size = np.array(steps, np.float32), len(steps)
    return roi

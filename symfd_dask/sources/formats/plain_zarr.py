"""A zarr array that is not OME-Zarr, with what xarray and GDAL note on it: axes, nodata and a map."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from symfd_dask.sources.formats.arrays import array_series
from symfd_dask.sources.formats.container import Series
from symfd_dask.sources.formats.ngff import axis_names
from symfd_dask.sources.georeference import Georeference
from symfd_dask.storage.files import accessing
from symfd_dask.storage.stored_array import StoredArray


def plain_series(stored: StoredArray, name: str, group: zarr.Group | None) -> Series:
    """`group` holds the array and its coordinates, unless the array itself was named."""
    array = stored.array
    attributes: dict[str, Any] = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS") or ()
    axes = axis_names([{"name": str(name)} for name in names])
    series = array_series(stored, axes if len(axes) == array.ndim and {"y", "x"} <= set(axes) else None, name)
    on_a_map = "_CRS" in attributes or "grid_mapping" in attributes
    place = None
    if on_a_map and group is not None and len(names) == array.ndim:
        along = [names[series.axes.index(axis)] for axis in "yx"]
        place = accessing(stored.location, _georeference, group, along, attributes)

    # In zarr 2 both keep nodata as the fill value. Other writers leave that at 0, and mean nothing by it.
    fill = array.fill_value if "_ARRAY_DIMENSIONS" in attributes and array.metadata.zarr_format == 2 else None
    marks = {key: attributes.get(key) for key in ("_FillValue", "missing_value", "nodata")}
    marks["the fill value"] = fill if fill or on_a_map else None
    key = next((key for key, value in marks.items() if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", str(value))), None)
    scaled = attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0
    doubts = {
        "The fill value 0 counts as data, though xarray takes it for missing.": fill == 0 and not key,
        "Values are as stored, without scale_factor and add_offset.": scaled,
        "Its place on the map is not read: that needs its group, with even coordinates.": on_a_map and not place,
    }
    series = replace(series, georeference=place, warnings=tuple(text for text, holds in doubts.items() if holds))
    return (
        replace(series, nodata=float(str(marks[key])), reading=(f"{key} {marks[key]} is missing",))
        if key
        else series
    )


def _georeference(group: zarr.Group, names: list[str], attributes: dict[str, Any]) -> Georeference | None:
    """From the coordinates of the pixels' centres along y and x."""
    starts, steps = [], []
    for name in names:
        centres = np.ravel(group[name][...]).astype(float) if name in group else np.empty(0)
        step = (centres[-1] - centres[0]) / (len(centres) - 1) if len(centres) > 1 else 0
        if not step or not np.allclose(np.diff(centres), step, rtol=0.01, atol=0):
            return None
        starts.append(float(centres[0] - step / 2))
        steps.append(float(step))
    mapping = getattr(group.get(str(attributes.get("grid_mapping"))), "attrs", {})
    system = attributes.get("_CRS", {}).get("wkt") or mapping.get("crs_wkt") or mapping.get("spatial_ref") or ""
    return Georeference((steps[1], 0.0, starts[1], 0.0, steps[0], starts[0]), wkt=system)

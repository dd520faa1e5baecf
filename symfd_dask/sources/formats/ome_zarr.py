"""Zarr stores: OME-Zarr 0.1 to 0.5, its plate and bioformats2raw layouts, and plain arrays."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import ArrayContainer, array_series
from symfd_dask.sources.formats.container import Series, damaged
from symfd_dask.sources.formats.identity import store_identity
from symfd_dask.sources.formats.ngff import axis_names, describe_multiscale
from symfd_dask.sources.georeference import Georeference
from symfd_dask.storage.files import Folder, accessing, beside, zarr_store
from symfd_dask.storage.locations import is_web, redact
from symfd_dask.storage.stored_array import StoredArray
from symfd_dask.tiling import Window

_Found = tuple[Series, list[StoredArray]]


class ZarrContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self.location, self._unwritten = location, list[str]()
        try:
            root = accessing(location, zarr.open, zarr_store(location), mode="r")
            found = list(self._find_series(root, ""))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            if "codec" in f"{type(error).__name__} {error}".lower():
                raise InputError(f"{redact(location)} needs a codec that is not installed: {error}") from None
            raise damaged(location, f"{type(error).__name__}: {error}") from None
        if not found:
            raise InputError(f"{redact(location)} is a zarr group that holds no image.")
        unwritten = ", ".join(self._unwritten)
        doubts = (f"These are listed but were never written: {unwritten}.",) if unwritten else ()
        all_series = [replace(series, warnings=series.warnings + doubts) for series, _ in found]
        super().__init__(all_series, [arrays for _, arrays in found])

    def _sliced(
        self, series: int, level: int, plane: Sequence[Any], channels: list[int], window: Window
    ) -> np.ndarray:
        try:
            return super()._sliced(series, level, plane, channels, window)
        except InputError:
            raise
        except (ValueError, RuntimeError) as error:  # what the codecs raise
            raise damaged(self.location, error) from None

    def identity(self) -> dict[str, Any]:
        return store_identity(self.arrays[0][0].location, self.arrays[0][0].array)

    def identity_of(self, series: int, level: int) -> dict[str, Any]:
        """A plate may gain wells, which gives its later fields other numbers."""
        stored = self.arrays[series][level]
        return (
            {"path": self.series[series].path} | store_identity(stored.location, stored.array)
            if series or level
            else {}
        )

    def _member(self, group: zarr.Group, name: str) -> zarr.Group | zarr.Array | None:
        return accessing(self.location, group.get, name)

    def _find_series(
        self, node: zarr.Group | zarr.Array, path: str, parent: zarr.Group | None = None
    ) -> Iterator[_Found]:
        attributes = dict(node.attrs)
        attributes |= attributes.get("ome", {})
        if isinstance(node, zarr.Array):
            if node.ndim >= 2 or not path:
                array = self._stored(node, False)
                yield _noting_nesting(plain_series(array, path, parent), node, array), [array]
        elif "multiscales" in attributes:
            image = attributes["multiscales"][0]
            nodes = [self._member(node, dataset["path"]) for dataset in image["datasets"]]
            if any(item is None for item in nodes):
                raise damaged(self.location, f"a level of {path or 'its pyramid'} is missing")
            arrays = [self._stored(item, str(image.get("version")) != "0.1") for item in nodes]
            yield _noting_nesting(describe_multiscale(arrays, attributes, path), nodes[0], arrays[0]), arrays
        else:
            for key in self._children(node, attributes):
                child, inner = self._member(node, key), f"{path}/{key}".lstrip("/")
                if child is None:
                    self._unwritten.append(inner)
                else:
                    yield from self._find_series(child, inner, node)

    def _children(self, group: zarr.Group, attributes: dict[str, Any]) -> list[str]:
        if listed := attributes.get("plate", {}).get("wells") or attributes.get("well", {}).get("images"):
            return [entry["path"] for entry in listed]
        if "bioformats2raw.layout" in attributes:
            index = dict(getattr(self._member(group, "OME"), "attrs", {}))
            numbers = map(str, itertools.count())
            return (index | index.get("ome", {})).get("series") or list(
                itertools.takewhile(lambda key: self._member(group, key) is not None, numbers)
            )
        if is_web(self.location) and not group.metadata.consolidated_metadata:
            try:
                names = sorted(group.keys())
            except Exception:  # whatever a server answers that lists no folders
                names = []
            if not names:
                raise InputError(
                    f"{redact(self.location)} is a zarr group that does not name its images, and the server does "
                    "not list them. Give the URL of an array in it."
                )
            return names
        return accessing(self.location, lambda: sorted(group.keys()))

    def _stored(self, array: zarr.Array, nested_by_default: bool) -> StoredArray:
        location = f"{self.location}/{array.path}".rstrip("/")
        if _is_nested_unsaid(array, location, nested_by_default):
            array = zarr.Array(zarr.AsyncArray(replace(array.metadata, dimension_separator="/"), array.store_path))
        return StoredArray(array, location)


def _is_nested_unsaid(array: zarr.Array, location: str, by_default: bool) -> bool:
    """Whether chunks lie in folders although .zarray does not say so, as before it had a key for that."""
    if getattr(array.metadata, "dimension_separator", None) != "." or array.ndim < 2:
        return False
    if beside(location, ["/" + ".".join("0" * array.ndim)], any_case=False):
        return False
    if not is_web(location):
        return any(name.isdecimal() for name in Folder(location).names())
    if beside(location, ["/0" * array.ndim]):
        return True
    return by_default and "dimension_separator" not in json.loads(Folder(location).read(".zarray") or b"{}")


def _noting_nesting(series: Series, opened: zarr.Array, stored: StoredArray) -> Series:
    return (
        series if stored.array is opened else replace(series, reading=(*series.reading, "chunks lie in folders"))
    )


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

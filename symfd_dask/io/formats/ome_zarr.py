"""Zarr stores: OME-Zarr 0.1 to 0.5, its plate and bioformats2raw layouts, and plain arrays."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import zarr

from symfd_dask.errors import InputError
from symfd_dask.io.formats.arrays import ArrayContainer, array_level, array_series, folder_identity, guess_axes
from symfd_dask.io.formats.container import RGB, Series, damaged, downsample
from symfd_dask.io.formats.resolution import in_micrometres
from symfd_dask.io.locations import redact, zarr_store
from symfd_dask.units import MICROMETRE

_Found = tuple[Series, list[Any]]
_AXIS_TYPES = {"channel": "c", "time": "t"}
_RGB_COLOURS = ["FF0000", "00FF00", "0000FF"]
_UNNAMED = re.compile(r"(channel)?[\s_:\d]*|r|g|b|red|green|blue", re.IGNORECASE)


class ZarrContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self._location = location
        try:
            found = list(_find_series(zarr.open(zarr_store(location, read_only=True), mode="r"), ""))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError) as error:
            if "codec" in f"{type(error).__name__} {error}".lower():
                raise InputError(f"{redact(location)} needs a codec that is not installed: {error}") from None
            raise damaged(location, f"{type(error).__name__}: {error}") from None
        if not found:
            raise InputError(f"{redact(location)} is a zarr group that holds no image.")
        super().__init__([series for series, _ in found], [arrays for _, arrays in found])

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], rows: slice, columns: slice
    ) -> np.ndarray:
        try:
            return super().read(series, level, plane, channels, rows, columns)
        except (ValueError, RuntimeError) as error:  # what the codecs raise
            raise damaged(self._location, error) from None

    def identity(self) -> dict[str, Any]:
        return folder_identity(f"{self._location}/{self.arrays[0][0].path}")


def _find_series(node: Any, name: str) -> Iterator[_Found]:
    attributes = dict(node.attrs)
    attributes |= attributes.get("ome", {})
    if isinstance(node, zarr.Array):
        if node.ndim >= 2 or not name:
            yield array_series(node, _declared_axes(node), name), [node]
    elif "multiscales" in attributes:
        yield _multiscale(node, attributes, name)
    elif "bioformats2raw.layout" in attributes and "plate" not in attributes:
        for number in itertools.takewhile(lambda key: key in node, map(str, itertools.count())):
            yield from _find_series(node[number], number)
    else:
        listed = attributes.get("plate", {}).get("wells") or attributes.get("well", {}).get("images")
        for key in [entry["path"] for entry in listed] if listed else sorted(node.keys()):
            yield from _find_series(node[key], f"{name}/{key}".lstrip("/"))


def _declared_axes(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    axes = _axis_names([{"name": str(name)} for name in names])
    return axes if len(axes) == array.ndim and {"y", "x"} <= set(axes) else None


def _axis_names(axes: list[dict[str, str]]) -> tuple[str, ...]:
    names = [_AXIS_TYPES.get(axis.get("type", ""), axis["name"].lower()) for axis in axes]
    return tuple("c" if name in ("channel", "band") else name for name in names)


def _multiscale(group: Any, attributes: dict[str, Any], name: str) -> _Found:
    image = attributes["multiscales"][0]
    arrays = [group[dataset["path"]] for dataset in image["datasets"]]
    first = arrays[0]
    # Versions 0.1 and 0.2 name no axes, and 0.3 gives only their names.
    declared = image.get("axes") or ("tczyx" if first.ndim == 5 else guess_axes(first.shape))
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in declared]
    axes = _axis_names(described)
    if not {"y", "x"} <= set(axes):
        axes = (*axes[:-2], "y", "x")
    spatial = [axes.index("y"), axes.index("x")]

    shared = image.get("coordinateTransformations", [])
    placed = [
        _placement(item.get("coordinateTransformations", []) + shared, first.ndim) for item in image["datasets"]
    ]
    scale, translation = placed[0]
    levels = []
    for array, (level_scale, _) in zip(arrays, placed, strict=True):
        factors = tuple((level_scale / scale)[spatial].tolist())
        full, own = (tuple(item.shape[axis] for axis in spatial) for item in (first, array))
        # Old versions declare no scale, and converters may declare 2 for a level that is not.
        if not np.allclose(np.divide(full, factors), own, rtol=0.02, atol=2):
            factors = downsample(full, own)
        levels.append(array_level(array, axes, factors))

    units = [axis.get("unit") for axis in described]
    pixel_size = in_micrometres(scale[spatial].tolist(), [units[axis] for axis in spatial])
    origin = (translation / scale)[spatial] * (pixel_size or 1)
    series = replace(
        array_series(first, axes, image.get("name") or name),
        levels=tuple(levels),
        pixel_size=pixel_size,
        unit=MICROMETRE if pixel_size else None,
        origin=tuple(origin.tolist()),
        plane_steps={axis: (float(scale[i]), units[i]) for i, axis in enumerate(axes) if axis in ("t", "z")},
    )
    return _with_channels(series, attributes.get("omero", {}).get("channels", [])), arrays


def _placement(transformations: list[dict[str, Any]], ndim: int) -> tuple[np.ndarray, np.ndarray]:
    scale, translation = np.ones(ndim), np.zeros(ndim)
    for step in transformations:
        factor = np.array(step.get("scale", 1), float)
        factor = np.where(factor > 0, factor, 1)
        scale, translation = scale * factor, translation * factor + step.get("translation", 0)
    return scale, translation


def _with_channels(series: Series, channels: list[dict[str, Any]]) -> Series:
    if len(channels) != len(series.channels):
        return series
    names = tuple(str(channel.get("label") or "") for channel in channels)
    # The format has no flag for RGB: converters write three unnamed 8-bit channels in those colours.
    colours = [str(channel.get("color", "")).upper().lstrip("#") for channel in channels]
    unnamed = series.dtype == np.uint8 and all(_UNNAMED.fullmatch(name) for name in names)
    if (colours == _RGB_COLOURS and unnamed) or tuple(name.lower() for name in names) == RGB:
        return replace(series, channels=RGB, colour=True)
    return replace(series, channels=names, colour=False, alpha=None)

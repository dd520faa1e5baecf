"""What OME-Zarr's metadata says of one image: its axes, levels, coordinates and channels."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask.sources.formats.arrays import array_level, array_series, guess_axes
from symfd_dask.sources.formats.container import RGB, Series, downsample
from symfd_dask.sources.formats.resolution import in_micrometres
from symfd_dask.sources.placement import Axis

_VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5")
_AXIS_TYPES = {"channel": "c", "time": "t"}
_RGB_COLOURS = ["FF0000", "00FF00", "0000FF"]
_UNNAMED = re.compile(r"(channel)?[\s_:\d]*|r|g|b|red|green|blue", re.IGNORECASE)


def axis_names(axes: list[dict[str, str]]) -> tuple[str, ...]:
    names = [_AXIS_TYPES.get(axis.get("type", ""), axis["name"].lower()) for axis in axes]
    return tuple("c" if name in ("channel", "band") else name for name in names)


def describe_multiscale(arrays: list[Any], attributes: dict[str, Any], path: str) -> Series:
    image, first = attributes["multiscales"][0], arrays[0]
    # Versions 0.1 and 0.2 name no axes, 0.3 gives only their names, and later drafts move them.
    declared = image.get("axes") or image.get("coordinateSystems", [{}])[0].get("axes")
    declared = declared or ("tczyx" if first.ndim == 5 else guess_axes(first.shape))
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in declared]
    axes = axis_names(described)
    if len(axes) != first.ndim:
        raise ValueError(f"it names {len(axes)} axes, but has {first.ndim}")
    if not {"y", "x"} <= set(axes):
        axes = (*axes[:-2], "y", "x")

    shared = image.get("coordinateTransformations", [])
    steps = [_flattened(item.get("coordinateTransformations", []) + shared) for item in image["datasets"]]
    units = [axis.get("unit") for axis in described]
    placed = [dict(zip(axes, _coordinates(level, units), strict=True)) for level in steps]
    full, levels = placed[0], []
    for array, placed_axes in zip(arrays, placed, strict=True):
        factors = abs(placed_axes["y"].step / full["y"].step), abs(placed_axes["x"].step / full["x"].step)
        size, reduced = (tuple(item.shape[axes.index(axis)] for axis in "yx") for item in (first, array))
        # Old versions declare no scale, and converters may declare 2 for a level that is not.
        if not np.allclose(np.divide(size, factors), reduced, rtol=0.02, atol=2):
            factors = downsample(size, reduced)
        planes = {name: axis for name, axis in placed_axes.items() if name not in ("c", "y", "x")}
        levels.append(replace(array_level(array, axes, factors), coordinates=planes))

    pixel_size = in_micrometres([abs(full[axis].step) for axis in "yx"], [full[axis].unit for axis in "yx"])
    series = replace(
        array_series(first, axes, image.get("name") or path),
        path=path,
        levels=tuple(levels),
        pixel_size=pixel_size,
        size_source=pixel_size and "the OME-Zarr scale",
        coordinates={axis: full[axis] for axis in "yx"},
        warnings=_doubts(str(attributes.get("version") or image.get("version") or _VERSIONS[0]), steps[0]),
    )
    return _with_channels(series, attributes.get("omero", {}).get("channels", []))


def _flattened(steps: list[dict[str, Any]]) -> list[dict[str, Any]]:
    nested = (_flattened(step["transformations"]) if "transformations" in step else [step] for step in steps)
    return [step for inner in nested for step in inner]


def _coordinates(steps: list[dict[str, Any]], units: list[str | None]) -> list[Axis]:
    scale, translation = np.ones(len(units)), np.zeros(len(units))
    for step in steps:
        factor = np.array(step.get("scale", 1), float)
        # A scale of 0 says that it is not known, so neither is its unit.
        known = np.broadcast_to(factor != 0, len(units))
        units = [unit if is_known else None for unit, is_known in zip(units, known, strict=True)]
        factor = np.where(known, factor, 1)
        scale, translation = scale * factor, translation * factor + step.get("translation", 0)
    return [Axis(*values) for values in zip(scale.tolist(), translation.tolist(), units, strict=True)]


def _doubts(version: str, steps: list[dict[str, Any]]) -> tuple[str, ...]:
    doubts = []
    if version.partition("-")[0] not in _VERSIONS:
        doubts.append(
            f"This is OME-Zarr {version}, and only {_VERSIONS[0]} to {_VERSIONS[-1]} are known. Check its axes "
            "and pixel size with 'symfd info'."
        )
    for step in steps:
        if step.get("type") != "identity" and not {"scale", "translation"} & set(step):
            doubts.append(f"Its transformation of type {step.get('type')!r} is not applied to sizes or places.")
    return tuple(doubts)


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

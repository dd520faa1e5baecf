"""A picture of a stored result, from the pyramid level that suits its size."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.objects.hysteresis import thresholded
from symfd_dask.plotting.files import check_picture_path, save_figure, signature
from symfd_dask.plotting.overlays import (
    DPI,
    PANEL_INCHES,
    Layer,
    View,
    choose_panels,
    draw,
    points_layer,
    with_fibre_hues,
)
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.result import Result, open_result
from symfd_dask.results.store import Store
from symfd_dask.results.tables import part_name, read_part, read_points_near
from symfd_dask.sources.overview import overview
from symfd_dask.sources.region import Region, parse_region
from symfd_dask.storage.locations import PathLike, normalise
from symfd_dask.tiling import Window

_MAX_CIRCLES = 30_000  # more would only cover each other


def preview(
    result: Result | PathLike,
    path: PathLike | None = None,
    *,
    region: Region | None = None,
    plane: int | Sequence[int] | None = None,
    show: str | Sequence[str] | None = None,
    source: Any = None,
    overwrite: bool = False,
) -> Figure:
    """Draw a stored result over its source, at any size.

    Parameters
    ----------
    result : Result or path
    path : path, optional
        Where to save the picture.
    region : "Y0:Y1,X0:X1" or two slices, optional
        In the pixels of the level that was processed, like the `region` of `run`.
    plane : int or sequence of int, optional
        Which plane of a stack. The default is the middle one.
    show : sequence of str, optional
        As for `plot_maps`.
    source : path, array or Image, optional
        The source, if it has moved or was an array.
    overwrite : bool
        Replace an existing file.
    """
    result = open_result(result)
    store = result.store
    moved = normalise(source) if isinstance(source, str | os.PathLike) else None
    location = path and check_picture_path(path, overwrite, [*store.inputs, moved])
    names = store.manifest.measured_maps
    tables = store.manifest.tables if store.manifest.feature != "blobs" else ()
    panels = choose_panels(
        show, [*names, *["curvature"] * bool(tables and "orientation" in names), *["fibre"] * ("fibres" in tables)]
    )
    window, position = _window(store, region), choose_plane(store, plane)

    side = PANEL_INCHES * DPI * (1.6 if len(panels) == 1 else 1)
    level = math.ceil(math.log2(max(part.stop - part.start for part in window) / side))
    level = min(max(level, 0), store.maps.levels - 1)
    layers = _map_layers(store, level, position, window, result.detector.parts[0]) if store.map_names else {}
    layers |= {
        name: _table_layer(store, name, position, window, 2**level) for name in panels if name not in layers
    }
    blobs = (
        _blobs(store, position, window) if store.manifest.feature == "blobs" and store.manifest.objects else None
    )

    # The axes show the level's own pixel coordinates, which is what a region is given in.
    top, left = store.placement.offset
    shift = np.array([top, top, left, left])
    outlines = _outlines(store, level, position, window) if blobs is not None else None
    background = source_layer(result, source, position, window, int(2 * side))
    found, noun = result.summary.get("objects"), "blob" if store.manifest.feature == "blobs" else "curve"
    title = [os.path.basename(result.path), *([] if found is None else [f"{found:,} {noun}{'s' * (found != 1)}"])]
    title += [f"{axis} = {at}" for axis, at in zip(store.placement.plane_axes, position, strict=True)]
    figure = draw(
        View(
            extent=(shift + [at - 0.5 for part in window for at in (part.start, part.stop)]).tolist(),
            background=background and Layer(background.pixels, shift + background.extent),
            maps={name: Layer(layers[name].pixels, shift + layers[name].extent) for name in panels},
            blobs=None if blobs is None else blobs.assign(y=blobs["y"] + top, x=blobs["x"] + left),
            pixel_size=store.placement.pixel_size,
            unit=store.placement.unit,
            title=", ".join(title),
            outlines=outlines and Layer(outlines.pixels, shift + outlines.extent),
        )
    )
    if location:
        save_figure(figure, str(location), signature(result.path))
    return figure


def _window(store: Store, region: Region | None) -> Window:
    offset, shape = store.placement.offset, store.shape[-2:]
    asked = parse_region(region, tuple(np.add(offset, shape).tolist()))
    rows, columns = (
        slice(max(part.start - at, 0), part.stop - at) for part, at in zip(asked, offset, strict=True)
    )
    if rows.stop <= 0 or columns.stop <= 0:
        covered = ",".join(f"{at}:{at + size}" for at, size in zip(offset, shape, strict=True))
        raise InputError(f"region {region!r} lies outside the result, which covers {covered}.")
    return rows, columns


def choose_plane(store: Store, plane: int | Sequence[int] | None) -> tuple[int, ...]:
    sizes = store.shape[:-2]
    chosen = tuple(size // 2 for size in sizes) if plane is None else tuple(np.ravel(plane).tolist())
    if len(chosen) != len(sizes) or not all(0 <= at < size for at, size in zip(chosen, sizes, strict=True)):
        planes = ", ".join(
            f"{axis} below {size}" for axis, size in zip(store.placement.plane_axes, sizes, strict=True)
        )
        raise InputError(f"plane needs one index for each axis ({planes or 'this result has none'}), not {plane}.")
    return chosen


def _map_layers(
    store: Store, level: int, plane: tuple[int, ...], window: Window, detector: SingleDetector
) -> dict[str, Layer]:
    stack, extent = _reduced(store.maps, level, plane, window)
    above = stack[0] > detector.threshold
    if detector.seed_threshold is not None and store.manifest.found:  # the seeds may lie out of sight
        [centres], _ = _reduced(store.labels["centres"], level, plane, window)
        above = thresholded(above * (1 + (centres > 0)), 0, 1)
    shown = np.where(above, stack, np.nan)
    return {name: Layer(values, extent) for name, values in zip(store.map_names, shown, strict=True)}


def _reduced(
    pyramid: Multiscale, level: int, plane: tuple[int, ...], window: Window
) -> tuple[np.ndarray, list[float]]:
    rows, columns = (slice(part.start >> level, -(-part.stop >> level)) for part in window)
    extent = [(at << level) - 0.5 for part in (rows, columns) for at in (part.start, part.stop)]
    return pyramid.read(level, plane, (rows, columns)), extent


def _outlines(store: Store, level: int, plane: tuple[int, ...], window: Window) -> Layer | None:
    """From farther away, ellipses stand for them."""
    if "outlines" not in store.labels or level > 1:
        return None
    [ids], extent = _reduced(store.labels["outlines"], level, plane, window)
    return Layer(ids, extent)


def _points(
    store: Store, plane: tuple[int, ...], window: Window, only: list[str] | None
) -> Iterator[pd.DataFrame]:
    axes = store.placement.plane_axes
    for frame in read_points_near(store, window, only and [*axes, "y", "x", *only]):
        if only == ["curve"]:  # a part's first curve is the first of a part of the curves
            first = part_name("curves", max(int(frame["curve"].head(1).sum()) - 1, 0))
            frame = with_fibre_hues(frame, read_part(first, store.folder, ["curve", "fibre"]))
        inside = (frame[list(axes)] == list(plane)).all(axis=1)
        for name, part in zip("yx", window, strict=True):
            inside &= frame[name].between(part.start - 0.5, part.stop - 0.5)
        yield frame[inside]


def _table_layer(store: Store, column: str, plane: tuple[int, ...], window: Window, step: int) -> Layer:
    corner, shape = [part.start for part in window], [part.stop - part.start for part in window]
    parts = _points(store, plane, window, [column.replace("fibre", "curve")])
    layer = points_layer(next(parts), column, corner, shape, step)
    for points in (points for points in parts if len(points)):
        np.fmax(layer.pixels, points_layer(points, column, corner, shape, step).pixels, out=layer.pixels)
    return layer


def _blobs(store: Store, plane: tuple[int, ...], window: Window) -> pd.DataFrame | None:
    """The blobs in view, or None if they are too many to draw one by one."""
    parts, count = [], 0
    for points in _points(store, plane, window, None):
        parts.append(points)
        if (count := count + len(points)) > _MAX_CIRCLES:
            return None
    return pd.concat(parts)


def source_layer(result: Result, source: Any, plane: tuple[int, ...], window: Window, side: int) -> Layer | None:
    """The source, in colour if it has any."""
    try:
        image = result.open_source(source)
        pixels, extent = overview(image.in_colour() or image, plane, window, side)
        return Layer(pixels if pixels.ndim == 2 else np.moveaxis(pixels, 0, -1), extent)
    except InputError as error:
        if source is not None:
            raise
        warnings.warn(f"Drawing without the source; give it with --source or source=. {error}", stacklevel=3)
        return None

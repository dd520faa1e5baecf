"""A picture of a stored result, from the pyramid level that suits its size."""

import hashlib
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL.PngImagePlugin import PngImageFile

from symfd_dask.errors import InputError
from symfd_dask.pipeline.executors.schedulers import scheduling
from symfd_dask.pipeline.queries import QueriedTable, Query
from symfd_dask.plotting.colours import usual_map
from symfd_dask.plotting.overlays import (
    DPI,
    MESH_STYLE,
    MOST_CIRCLES,
    MOST_NODES,
    PANEL_INCHES,
    Layer,
    View,
    border_line,
    choose_panels,
    draw,
    mesh_hues,
    points_layer,
    title_of,
    with_fibre_hues,
)
from symfd_dask.plotting.volumes import draw_volume, source_projections
from symfd_dask.results.outlines import is_empty_result
from symfd_dask.results.queries.relations import open_regions
from symfd_dask.results.result import Result, open_result
from symfd_dask.results.store import Store
from symfd_dask.results.windows import kept_maps, nodes_in, points_near
from symfd_dask.sources.overview import overview
from symfd_dask.sources.region import Region, parse_plane, parse_window
from symfd_dask.storage.locations import PathLike, normalise, redact
from symfd_dask.storage.output_file import Inputs, check_output_file, output_file
from symfd_dask.tiling import Plane, Window, corner_of, overlap, shape_of, shifted, whole

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def preview(
    result: Result | PathLike,
    path: PathLike | None = None,
    *,
    region: Region | None = None,
    plane: int | Sequence[int] | None = None,
    show: str | Sequence[str] | None = None,
    source: Any = None,
    overwrite: bool = False,
    where: str | None = None,
    table: str | None = None,
    regions: Any = None,
    border: str | int | None = None,
    ring: float | str | None = None,
) -> Figure:
    """Draw a stored result over its source, at any size.

    Parameters
    ----------
    result : Result or path
        A finished one.
    path : path, optional
        Where to save the picture.
    region : "Y0:Y1,X0:X1" or two slices, optional
        In the pixels of the level that was processed, like the `region` of `run`. A volume's may begin with Z0:Z1.
    plane : int or sequence of int, optional
        Which plane of a stack, or which time of a volume. The default is the middle one.
    show : sequence of str, optional
        As for `plot_maps`. A volume has "elevation" too, and by default shows only its widths, or else heights.
    source : path, array or Image, optional
        The source, if it has moved or was an array.
    overwrite : bool
        Replace an existing file.
    where, table, regions, border, ring : optional
        Draw only the objects that pass a test, as for `export`. In a plane, the regions are drawn too.

    Returns
    -------
    Figure
        With a panel for each map; for a volume, with three projections.
    """
    query = Query.of(
        open_result(result), where=where, table=table, regions=regions, border=border, ring=ring, source=source
    )
    location, [(name, result)] = path and check_picture_path(path, overwrite, query.inputs), query.results.items()
    if query.test:
        with scheduling(None, None, False) as scheduler:
            result = QueriedTable(query, name).selected(scheduler)
    store = result.store
    available, window, position = available_panels(store), _window(store, region), choose_plane(store, plane)
    if store.axes == "yx":
        figure = _draw_plane(
            result, source, position, window, choose_panels(show, available), query.regions.get(name)
        )
    else:
        panels, image = choose_panels(show or usual_map(available, 3), available), None
        with source_may_be_gone(source):
            image = result.open_source(source)
        figure = draw_volume(result, image, position, window, panels)
    if location:
        save_figure(figure, str(location), signature(result.path))
    return figure


def _draw_plane(
    result: Result, source: Any, position: Plane, window: Window, panels: list[str], regions: Any
) -> Figure:
    store = result.store
    side = PANEL_INCHES * DPI * (1.6 if len(panels) == 1 else 1)
    level = math.ceil(math.log2(max(shape_of(window)) / side))
    level = min(max(level, 0), store.maps.levels - 1)
    layers = _map_layers(store, level, position, window) if store.map_names else {}
    layers |= {
        name: table_layer(result, name, position, window, 2**level) for name in panels if name not in layers
    }
    blobs = (
        _blobs(result, position, window) if store.manifest.feature == "blobs" and store.manifest.objects else None
    )

    # The axes show the level's own pixel coordinates, which is what a region is given in.
    top, left = store.placement.offset
    shift = np.array([top, top, left, left])
    outlines = _outlines(store, level, position, window) if blobs is not None else None
    nodes = nodes_in(store, position, window, MOST_NODES)
    background = source_layer(result, source, position, window, int(2 * side))
    borders = None
    if regions is not None and not is_empty_result(regions):
        reduced, extent = _reduced(level, window)
        borders = border_line(open_regions(regions, store).sketch(position, 2**level, reduced), 2**level)
        borders += (shift + extent + 0.5)[[2, 0], None]
    return draw(
        View(
            extent=(shift + [at - 0.5 for span in window for at in (span.start, span.stop)]).tolist(),
            background=background and Layer(background.pixels, shift + background.extent),
            maps={name: replace(layers[name], extent=shift + layers[name].extent) for name in panels},
            blobs=None if blobs is None else blobs.assign(y=blobs["y"] + top, x=blobs["x"] + left),
            pixel_size=store.placement.pixel_size,
            unit=store.placement.unit,
            title=title_of(result, position),
            borders=borders,
            outlines=outlines and Layer(outlines.pixels, shift + outlines.extent),
            nodes=None if nodes is None else nodes.assign(y=nodes["y"] + top, x=nodes["x"] + left),
        )
    )


def available_panels(store: Store) -> list[str]:
    names = list(store.manifest.measured_maps if store.manifest.objects else store.map_names)
    tables = store.manifest.tables if store.manifest.object_table == "curves" else ()
    if tables and "orientation" in names:
        names.append("curvature")
    if "fibres" in tables:
        names.append("fibre")
    if "meshes" in tables and "outlines" in store.labels:
        names.append("mesh")
    return ["mesh"] if store.selection and store.selection.table == "meshes" else names


def _window(store: Store, region: Region | None) -> Window:
    shape = store.shape[-len(store.axes) :]
    offset = (store.placement.first_plane("z"), *store.placement.offset)[-len(shape) :]
    asked = shifted(parse_window(region, tuple(np.add(offset, shape).tolist())), np.negative(offset).tolist())
    if min(span.stop for span in asked) <= 0:
        covered = ",".join(f"{at}:{at + size}" for at, size in zip(offset, shape, strict=True))
        raise InputError(f"region {region!r} lies outside the result, which covers {covered}.")
    return overlap(asked, whole(shape))


def choose_plane(store: Store, plane: int | Sequence[int] | None) -> tuple[int, ...]:
    return parse_plane(plane, store.shape, store.plane_axes)


def _map_layers(store: Store, level: int, plane: Plane, window: Window) -> dict[str, Layer]:
    reduced, extent = _reduced(level, window)
    shown = kept_maps(store, level, plane, reduced)
    return {name: Layer(values, extent) for name, values in zip(store.map_names, shown, strict=True)}


def _reduced(level: int, window: Window) -> tuple[Window, list[float]]:
    rows, columns = (slice(span.start >> level, -(-span.stop >> level)) for span in window)
    return (rows, columns), [(at << level) - 0.5 for span in (rows, columns) for at in (span.start, span.stop)]


def _outlines(store: Store, level: int, plane: Plane, window: Window) -> Layer | None:
    """From farther away, ellipses stand for them."""
    if "outlines" not in store.labels or level > 1:
        return None
    reduced, extent = _reduced(level, window)
    return Layer(store.labels["outlines"].read(level, plane, reduced, 0), extent)


def table_layer(result: Result, column: str, plane: Plane, window: Window, step: int) -> Layer:
    if column == "mesh":
        reduced, extent = _reduced(level := step.bit_length() - 1, window)
        return Layer(mesh_hues(result.store.labels["outlines"].read(level, plane, reduced, 0)), extent, MESH_STYLE)
    corner, shape = corner_of(window), shape_of(window)
    by_fibre = column == "fibre"
    of_points, of_curves = ("curve", ("curve", "fibre")) if by_fibre else (column, ())
    partitions = points_near(result.store, plane, window, [of_points], curves=of_curves)
    others = (with_fibre_hues(*partition) if by_fibre else partition[0] for partition in partitions)
    layer = points_layer(next(others), column, corner, shape, step)
    for points in (points for points in others if len(points)):
        np.fmax(layer.pixels, points_layer(points, column, corner, shape, step).pixels, out=layer.pixels)
    return layer


def _blobs(result: Result, plane: Plane, window: Window) -> pd.DataFrame | None:
    """The blobs in view, or None if they are too many to draw one by one."""
    partitions, count = [], 0
    for points, _ in points_near(result.store, plane, window):
        partitions.append(points)
        if (count := count + len(points)) > MOST_CIRCLES:
            return None
    return pd.concat(partitions)


def source_layer(result: Result, source: Any, plane: Plane, window: Window, side: int) -> Layer | None:
    """The source, in colour if it has any; or a volume as it is seen along z."""
    with source_may_be_gone(source):
        image = result.open_source(source)
        if len(window) == 3:
            view = source_projections(result, image, plane, window)[0]
            return Layer(view.pixels, view.extent - np.repeat(image.placement.offset, 2))
        pixels, extent = overview(image.in_colour() or image, plane, window, side)
        return Layer(pixels if pixels.ndim == 2 else np.moveaxis(pixels, 0, -1), extent)
    return None


@contextmanager
def source_may_be_gone(given: Any) -> Iterator[None]:
    """Not finding the source is a warning, unless the user has just named it."""
    try:
        yield
    except InputError as error:
        if given is not None:
            raise
        warnings.warn(f"Drawing without the source; give it with --source or source=. {error}", stacklevel=5)


def picture_paths(path: PathLike, names: Iterable[str]) -> dict[str, str]:
    """One for each of many images: FOLDER gives FOLDER/NAME.png, and FILE.png gives FILE-NAME.png."""
    location = normalise(path)
    stem, suffix = os.path.splitext(location)
    if suffix.lower() in PICTURE_SUFFIXES:
        return {name: f"{stem}-{name}{suffix}" for name in names}
    return {name: f"{location}/{name}.png" for name in names}


def check_picture_path(path: PathLike, overwrite: bool, inputs: Inputs) -> str:
    if not os.fspath(path).lower().endswith(PICTURE_SUFFIXES):
        raise InputError(f"A picture's name must end in one of {', '.join(PICTURE_SUFFIXES)}.")
    return check_output_file(path, overwrite, inputs)


def is_preview_of(path: PathLike, result: PathLike) -> bool:
    """Whether a file is an earlier preview of this result, which the result's own run may redraw."""
    try:
        with PngImageFile(path) as picture:
            return picture.info.get("Comment") == signature(redact(normalise(result)))
    except (OSError, SyntaxError):
        return False


def signature(result_path: str) -> str:
    return f"symfd-dask preview {hashlib.sha256(os.fsencode(result_path)).hexdigest()[:16]}"


def save_figure(figure: Figure, location: str, comment: str | None = None) -> None:
    kind = location.rpartition(".")[2].lower()
    options: dict[str, Any] = {"bbox_inches": "tight"} if figure.get_layout_engine() else {}
    if kind == "png":  # stronger compression would take longer than the drawing
        options |= {"metadata": {"Comment": comment}, "pil_kwargs": {"compress_level": 1}}
    with output_file(location) as partial:
        figure.savefig(partial, format=kind, **options)

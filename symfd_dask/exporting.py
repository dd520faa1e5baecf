"""The public `export`: files of maps and tables, and films."""

import math
import os
from typing import Any

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.exports.geojson import write_features
from symfd_dask.results.exports.shapes import object_features
from symfd_dask.results.exports.swc import write_swc
from symfd_dask.results.exports.tables import merged_frames, named_frames, write_parquet
from symfd_dask.results.exports.tiff import Planes, write_tiff
from symfd_dask.results.listing import Results, is_one_result, open_results
from symfd_dask.results.result import Result
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.locations import PathLike, normalise
from symfd_dask.storage.output_file import FORMATS, check_output_file, format_of, output_file

FILM, SWC = "film", "swc"


def export(
    result: Results,
    path: PathLike,
    *,
    table: str | None = None,
    outlines: bool = False,
    labels: bool | str = False,
    overwrite: bool = False,
    show: str | None = None,
    fps: float | None = None,
    source: Any = None,
) -> None:
    """Stream a result into one file, whose name chooses the format.

    Parameters
    ----------
    result : Result or path
        For CSV and Parquet also several, or the folder of a batch: their rows are merged, with an `image` column.
    path : path or URL
        `.ome.tif` holds the maps. So does `.tif`, as a GeoTIFF if the source was one. `.csv`,
        `.parquet` and `.geojson` hold the objects, in the source's full-resolution coordinates.
        `.swc` has ridges as trees with radii, and `.mp4` is a film of a stack's overlay.
    table : {"curves", "points", "fibres", "nodes", "meshes", "surfaces"}, optional
        The default has a row for each object: a curve, a blob or a surface.
    outlines : bool
        For GeoJSON: write blobs as polygons rather than points. Those are their outlines if the result
        has them, and else circles of their width. Of a result with meshes, write those.
    labels : bool or {"outlines", "filled", "centres"}
        For TIFF: write these labels in place of the maps. True takes the first of them that the result has.
    overwrite : bool
        Replace an existing file, unless it is the source.
    show : str, optional
        A film's colours: a map, "curvature" or "fibre". The default is the orientation, or a blob's width.
    fps : float, optional
        A film's frames a second. The default is the source's own rate if that is from 1 to 60, and else 10.
    source : path, array or Image, optional
        For a film, the source if it has moved or was an array.
    """
    results, merged = open_results(result), not is_one_result(result)
    inputs = [item for result in results.values() for item in result.store.inputs]
    moved = normalise(source) if isinstance(source, str | os.PathLike) else None
    location = check_output_file(path, overwrite, [*inputs, moved])
    kind = format_of(location, FORMATS | {(".swc",): SWC, (".mp4",): FILM})
    if merged and kind not in ("csv", "parquet"):
        raise InputError("Several results merge only into CSV or Parquet. Export them one by one.")
    if table and (kind in (FILM, SWC) or kind.endswith("tiff")):
        raise InputError("--table is for CSV and Parquet files, and GeoJSON.")
    if labels and not kind.endswith("tiff"):
        raise InputError("--labels is for TIFF files.")
    first = next(iter(results.values()))
    if kind in (FILM, "geojson"):
        first.store.require_planes("A film" if kind == FILM else "GeoJSON")
    if kind == FILM:
        from symfd_dask.plotting.film import write_film

        with output_file(location) as partial:
            write_film(first, partial, show, fps, source)
    elif any(option is not None for option in (show, fps, source)):
        raise InputError("--show, --fps and --source are for films, whose names end in .mp4.")
    elif kind == SWC:
        _export_trees(first, location)
    elif kind.endswith("tiff"):
        _export_image(first, location, kind == "ome-tiff", labels)
    else:
        _export_table(results, merged, location, kind, table, outlines)


def _export_trees(result: Result, location: str) -> None:
    store = result.store
    _chosen_table(result, "nodes" if store.manifest.feature == "ridges" else None, SWC, False)
    if store.manifest.feature != "ridges" or "width" not in store.manifest.measured_maps:
        raise InputError(f"SWC is for ridges with their widths, which {result.path} does not have.")
    if math.prod(store.shape[: len(store.plane_axes)]) > 1:
        remedy = (
            "with --3d"
            if store.axes == "yx" and "t" not in store.plane_axes
            else f"on one of them, as with --planes 0:1{',:' * (store.axes == 'zyx')}"
        )
        raise InputError(f"An SWC file holds one image, and {result.path} has a stack of them. Run it {remedy}.")
    with output_file(location) as partial:
        write_swc(store, partial)


def _export_image(result: Result, location: str, ome: bool, labels: bool | str) -> None:
    store = result.store
    if labels:
        result.require_objects()
        present = [name for name in ("outlines", "filled", "centres") if name in store.labels]
        name = present[0] if labels is True else check.choice("labels", labels, present)
        has_ids = store.manifest.feature == "blobs" or name == "outlines"
        largest = result.summary.get("meshes", result.summary["objects"]) if has_ids else 1
        image: tuple[Any, ...] = Planes(store.labels[name]), [name], np.min_scalar_type(largest).type
    else:
        result.require_maps()
        image = store.maps if store.axes == "yx" else Planes(store.maps), store.map_names, np.float32
    with output_file(location) as partial:
        write_tiff(image[0], image[1], partial, ome, image[2])


def _export_table(
    results: dict[str, Result], merged: bool, location: str, kind: str, asked: str | None, outlines: bool
) -> None:
    stores, first = {name: result.store for name, result in results.items()}, next(iter(results.values())).store
    if len({store.manifest.feature == "blobs" for store in stores.values()}) > 1:
        raise InputError("Some of the results have blobs and some have curves, which make no one table.")
    if len({(store.manifest.object_table, store.axes) for store in stores.values()}) > 1:
        raise InputError("The results have planes and volumes, or curves and surfaces, which make no one table.")
    [table] = {_chosen_table(result, asked, kind, outlines) for result in results.values()}
    with output_file(location) as partial:
        if kind == "geojson":
            write_features(object_features(first, table, outlines), first.placement, partial)
        else:
            frames = merged_frames(stores, table) if merged else named_frames(first, table)
            if kind == "csv":
                write_csv(frames, partial, stores if merged else ())
            else:
                write_parquet(frames, partial)


def _chosen_table(result: Result, asked: str | None, kind: str, outlines: bool) -> str:
    manifest = result.store.manifest
    result.require_objects()
    blobs = manifest.feature == "blobs"
    usual = "meshes" if outlines and "meshes" in manifest.tables else manifest.object_table
    table = check.choice("table", asked or usual, TABLES)
    if blobs and table in ("fibres", "nodes", "meshes"):
        raise InputError(f"{result.path} has blobs, and so no {table}.")
    if manifest.object_table == "surfaces" and table not in ("surfaces", "points"):
        raise InputError(f"{result.path} has surfaces and their points, and so no {table}.")
    if table not in manifest.tables and (table == "surfaces" or manifest.dimensions == 3):
        raise InputError(
            f"{result.path} has no {table}. Meshes lie in planes, and surfaces are a volume's sheets or edges."
        )
    if table == "meshes" and table not in manifest.tables:
        raise InputError(
            f"{result.path} has no meshes. Run its command again with --meshes, which keeps the maps."
        )
    if table not in manifest.tables:
        raise InputError(
            f"{result.path} is from version 0.1, and has no {table}. Run its command again to add them."
        )
    if kind == "geojson" and blobs != (table == "points"):
        raise InputError(f"For {manifest.feature}, --table {table} is for CSV and Parquet files only.")
    return table

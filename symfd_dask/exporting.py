"""The public `export`: files of maps and tables, and films."""

import os
from typing import Any

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.exports.geojson import write_features
from symfd_dask.results.exports.shapes import object_features
from symfd_dask.results.exports.tables import merged_frames, named_frames, write_parquet
from symfd_dask.results.exports.tiff import write_tiff
from symfd_dask.results.listing import Results, is_one_result, open_results
from symfd_dask.results.result import Result
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.locations import PathLike, normalise
from symfd_dask.storage.output_file import FORMATS, check_output_file, format_of, output_file

FILM = "film"


def export(
    result: Results,
    path: PathLike,
    *,
    table: str | None = None,
    outlines: bool = False,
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
        `.mp4` is a film of a stack's overlay.
    table : {"curves", "points", "fibres", "nodes", "meshes"}, optional
        The default has a row for each object: a curve or a blob.
    outlines : bool
        For GeoJSON: write blobs as polygons rather than points. Those are their outlines if the result
        has them, and else circles of their width. Of a result with meshes, write those.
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
    kind = format_of(location, FORMATS | {(".mp4",): FILM})
    if merged and kind not in ("csv", "parquet"):
        raise InputError("Several results merge only into CSV or Parquet. Export them one by one.")
    if table and (kind == FILM or kind.endswith("tiff")):
        raise InputError("--table is for CSV and Parquet files, and GeoJSON.")
    if kind == FILM:
        from symfd_dask.plotting.film import write_film

        with output_file(location) as partial:
            write_film(next(iter(results.values())), partial, show, fps, source)
    elif any(option is not None for option in (show, fps, source)):
        raise InputError("--show, --fps and --source are for films, whose names end in .mp4.")
    else:
        export_data(results, merged, location, kind, table, outlines)


def export_data(
    results: dict[str, Result], merged: bool, location: str, kind: str, table: str | None, outlines: bool
) -> None:
    stores, first = {name: result.store for name, result in results.items()}, next(iter(results.values()))
    if kind.endswith("tiff"):
        first.require_maps()
    elif len({store.manifest.feature == "blobs" for store in stores.values()}) > 1:
        raise InputError("Some of the results have blobs and some have curves, which make no one table.")
    else:
        [table] = {_chosen_table(result, table, kind, outlines) for result in results.values()}
    with output_file(location) as partial:
        if table is None:
            write_tiff(first.store.maps, first.store.map_names, partial, kind == "ome-tiff")
        elif kind == "geojson":
            write_features(object_features(first.store, table, outlines), first.store.placement, partial)
        else:
            frames = merged_frames(stores, table) if merged else named_frames(first.store, table)
            if kind == "csv":
                write_csv(frames, partial, stores if merged else ())
            else:
                write_parquet(frames, partial)


def _chosen_table(result: Result, asked: str | None, kind: str, outlines: bool) -> str:
    manifest = result.store.manifest
    result.require_objects()
    blobs = manifest.feature == "blobs"
    usual = "points" if blobs else "meshes" if outlines and "meshes" in manifest.tables else "curves"
    table = check.choice("table", asked or usual, TABLES)
    if blobs and table in ("fibres", "nodes", "meshes"):
        raise InputError(f"{result.path} has blobs, and so no {table}.")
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

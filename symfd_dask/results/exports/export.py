"""Exporting results to a single file that other programs open."""

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.exports.geojson import write_features
from symfd_dask.results.exports.shapes import object_features
from symfd_dask.results.exports.tables import merged_frames, named_frames, write_csv, write_parquet
from symfd_dask.results.exports.tiff import write_tiff
from symfd_dask.results.listing import Results, is_one_result, open_results
from symfd_dask.results.result import Result
from symfd_dask.storage.locations import PathLike
from symfd_dask.storage.output_file import check_output_file, output_file

FORMATS: dict[tuple[str, ...], str] = {
    (".ome.tif", ".ome.tiff"): "ome-tiff",
    (".tif", ".tiff"): "tiff",
    (".csv",): "csv",
    (".parquet",): "parquet",
    (".geojson", ".json"): "geojson",
}


def format_of(location: str, formats: dict[tuple[str, ...], str]) -> str:
    for suffixes, name in formats.items():
        if location.lower().endswith(suffixes):
            return name
    raise InputError(f"The name must end in one of {', '.join(suffixes[0] for suffixes in formats)}.")


def export(
    result: Results,
    path: PathLike,
    *,
    table: str | None = None,
    outlines: bool = False,
    overwrite: bool = False,
) -> None:
    """Stream a result into one file, whose name chooses the format.

    Parameters
    ----------
    result : Result or path
        For CSV and Parquet also several, or the folder of a batch: their rows are merged, with an `image` column.
    path : path or URL
        `.ome.tif` holds the maps. So does `.tif`, as a GeoTIFF if the source was one. `.csv`,
        `.parquet` and `.geojson` hold the objects, in the source's full-resolution coordinates.
    table : {"curves", "points", "fibres", "nodes"}, optional
        The default has a row for each object: a curve or a blob.
    outlines : bool
        For GeoJSON: write blobs as polygons rather than points. Those are their outlines if the result
        has them, and else circles of their width.
    overwrite : bool
        Replace an existing file, unless it is the source.
    """
    results, merged = open_results(result), not is_one_result(result)
    stores, first = {name: own.store for name, own in results.items()}, next(iter(results.values()))
    location = check_output_file(path, overwrite, [item for store in stores.values() for item in store.inputs])
    kind = format_of(location, FORMATS)
    if merged and kind not in ("csv", "parquet"):
        raise InputError("Several results merge only into CSV or Parquet. Export them one by one.")
    if kind.endswith("tiff"):
        first.require_maps()
        if table:
            raise InputError("--table is for CSV and Parquet files, and GeoJSON.")
    elif len({store.manifest.feature == "blobs" for store in stores.values()}) > 1:
        raise InputError("Some of the results have blobs and some have curves, which make no one table.")
    else:
        [table] = {_chosen_table(own, table, kind) for own in results.values()}
    with output_file(location) as partial:
        if table is None:
            write_tiff(first.store.maps, first.store.map_names, partial, kind == "ome-tiff")
        elif kind == "geojson":
            write_features(object_features(first.store, table, outlines), first.store.placement, partial)
        else:
            parts = merged_frames(stores, table) if merged else named_frames(first.store, table)
            if kind == "csv":
                write_csv(parts, partial, stores if merged else ())
            else:
                write_parquet(parts, partial)


def _chosen_table(result: Result, asked: str | None, kind: str) -> str:
    manifest = result.store.manifest
    if manifest.objects is None:
        raise InputError(f"{result.path} has no objects. Run its command again without --no-objects to add them.")
    blobs = manifest.feature == "blobs"
    table = check.choice("table", asked or ("points" if blobs else "curves"), TABLES)
    if blobs and table in ("fibres", "nodes"):
        raise InputError(f"{result.path} has blobs, and so no {table}.")
    if table not in manifest.tables:
        raise InputError(
            f"{result.path} is from version 0.1, and has no {table}. Run its command again to add them."
        )
    if kind == "geojson" and blobs != (table == "points"):
        raise InputError(f"For {manifest.feature}, --table {table} is for CSV and Parquet files only.")
    return table

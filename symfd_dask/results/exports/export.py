"""Maps and tables as a single file that other programs open."""

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.exports.geojson import write_features
from symfd_dask.results.exports.shapes import object_features
from symfd_dask.results.exports.tables import merged_frames, named_frames, write_parquet
from symfd_dask.results.exports.tiff import write_tiff
from symfd_dask.results.result import Result
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.output_file import output_file

FILM = "film"
FORMATS: dict[tuple[str, ...], str] = {
    (".ome.tif", ".ome.tiff"): "ome-tiff",
    (".tif", ".tiff"): "tiff",
    (".csv",): "csv",
    (".parquet",): "parquet",
    (".geojson", ".json"): "geojson",
    (".mp4",): FILM,
}


def format_of(location: str, formats: dict[tuple[str, ...], str]) -> str:
    for suffixes, name in formats.items():
        if location.lower().endswith(suffixes):
            return name
    raise InputError(f"The name must end in one of {', '.join(suffixes[0] for suffixes in formats)}.")


def export_data(
    results: dict[str, Result], merged: bool, location: str, kind: str, table: str | None, outlines: bool
) -> None:
    stores, first = {name: result.store for name, result in results.items()}, next(iter(results.values()))
    if kind.endswith("tiff"):
        first.require_maps()
    elif len({store.manifest.feature == "blobs" for store in stores.values()}) > 1:
        raise InputError("Some of the results have blobs and some have curves, which make no one table.")
    else:
        [table] = {_chosen_table(result, table, kind) for result in results.values()}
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


def _chosen_table(result: Result, asked: str | None, kind: str) -> str:
    manifest = result.store.manifest
    result.require_objects()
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

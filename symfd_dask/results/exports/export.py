"""Exporting a result to a single file that other programs open."""

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.objects.tables import TABLES
from symfd_dask.results.exports.tables import write_csv, write_geojson, write_parquet
from symfd_dask.results.exports.tiff import write_geotiff, write_ome_tiff
from symfd_dask.results.result import Result, open_result
from symfd_dask.storage.locations import PathLike
from symfd_dask.storage.output_file import check_output_file, output_file

_FORMATS = {
    (".ome.tif", ".ome.tiff"): "ome-tiff",
    (".tif", ".tiff"): "tiff",
    (".csv",): "csv",
    (".parquet",): "parquet",
    (".geojson", ".json"): "geojson",
}


def export(
    result: Result | PathLike,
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
    path : path or URL
        `.ome.tif` holds the maps. So does `.tif`, as a GeoTIFF if the source was one. `.csv`,
        `.parquet` and `.geojson` hold the objects, in the source's full-resolution coordinates.
    table : {"curves", "points"}, optional
        For CSV and Parquet. The default has a row for each object: a curve or a blob.
    outlines : bool
        For GeoJSON: write blobs as circles of their width, rather than as points.
    overwrite : bool
        Replace an existing file, unless it is the source.
    """
    result = open_result(result)
    store = result.store
    location = check_output_file(path, overwrite, store.inputs)
    kind = next((name for suffixes, name in _FORMATS.items() if location.lower().endswith(suffixes)), None)
    if kind is None:
        raise InputError(f"The name must end in one of {', '.join(suffixes[0] for suffixes in _FORMATS)}.")
    if kind.endswith("tiff"):
        result.require_maps()
    elif store.manifest.objects is None:
        raise InputError("The result has no objects. Run its command again without --no-objects to add them.")
    if table and kind not in ("csv", "parquet"):
        raise InputError("--table is for CSV and Parquet files only.")
    table = check.choice("table", table or ("points" if store.manifest.feature == "blobs" else "curves"), TABLES)
    with output_file(location) as partial:
        if kind == "csv":
            write_csv(store, partial, table)
        elif kind == "parquet":
            write_parquet(store, partial, table)
        elif kind == "geojson":
            write_geojson(store, partial, outlines)
        elif kind == "tiff" and (georeference := store.placement.own_georeference):
            write_geotiff(store, partial, georeference)
        else:
            write_ome_tiff(store, partial)

"""The public `export`: files of maps and tables, and films."""

import os
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.results.exports.export import FILM, FORMATS, export_data, format_of
from symfd_dask.results.listing import Results, is_one_result, open_results
from symfd_dask.storage.locations import PathLike, normalise
from symfd_dask.storage.output_file import check_output_file, output_file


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
    table : {"curves", "points", "fibres", "nodes"}, optional
        The default has a row for each object: a curve or a blob.
    outlines : bool
        For GeoJSON: write blobs as polygons rather than points. Those are their outlines if the result
        has them, and else circles of their width.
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
    kind = format_of(location, FORMATS)
    if merged and kind not in ("csv", "parquet"):
        raise InputError("Several results merge only into CSV or Parquet. Export them one by one.")
    if table and (kind == FILM or kind.endswith("tiff")):
        raise InputError("--table is for CSV and Parquet files, and GeoJSON.")
    if kind != FILM:
        if any(option is not None for option in (show, fps, source)):
            raise InputError("--show, --fps and --source are for films, whose names end in .mp4.")
        return export_data(results, merged, location, kind, table, outlines)
    from symfd_dask.plotting.film import write_film

    with output_file(location) as partial:
        write_film(next(iter(results.values())), partial, show, fps, source)

"""A summary as a file: a table, polygons with their figures, or a heat map."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely

from symfd_dask.errors import InputError
from symfd_dask.results.exports.export import FILM, FORMATS, format_of
from symfd_dask.results.exports.geojson import area, feature, write_features
from symfd_dask.results.exports.heat_map import HeatMap, is_heat_map
from symfd_dask.results.exports.tables import write_parquet
from symfd_dask.results.exports.tiff import write_tiff
from symfd_dask.results.metadata import Json
from symfd_dask.results.summaries.summary import Summary
from symfd_dask.sources.zones import Grid
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import PathLike, normalise, redact
from symfd_dask.storage.output_file import check_not_an_input, check_output_file, output_file

_FORMATS = {(".ome.zarr", ".zarr"): "zarr"} | {
    suffixes: kind for suffixes, kind in FORMATS.items() if kind != FILM
}
Polygons = Iterable[tuple[np.ndarray, np.ndarray]]  # for each tile, some rows and their areas there


def check_summary_file(path: PathLike, overwrite: bool, inputs: list[str | None], results: int, grid: bool) -> str:
    location = normalise(path)
    kind, folder = format_of(location, _FORMATS), Folder(location)
    if kind not in ("csv", "parquet") and results > 1:
        raise InputError(
            f"{redact(location)} would lie over one image. For {results} results, write CSV or Parquet."
        )
    if kind not in ("csv", "parquet", "geojson") and not grid:
        raise InputError("A heat map needs --grid. Without one, write CSV, Parquet or GeoJSON.")
    if kind != "zarr":
        return check_output_file(location, overwrite, inputs)
    check_not_an_input(location, inputs)
    if is_heat_map(folder) and not overwrite:
        raise InputError(f"{redact(location)} exists. Choose another name, or replace it with --overwrite.")
    if not is_heat_map(folder) and (folder.filesystem.isfile(folder.path()) or folder.names()):
        raise InputError(f"{redact(location)} exists, and is no heat map of symfd's. Choose another name.")
    return location


def write_summary(table: pd.DataFrame, last: Summary, location: str, polygons: Callable[[], Polygons]) -> None:
    """All formats but CSV and Parquet hold only the `last` summary."""
    kind = format_of(location, _FORMATS)
    if kind == "zarr":
        assert isinstance(last.zones, Grid)
        HeatMap(table, last.zones).write_zarr(location)
        return
    with output_file(location) as partial:
        if kind == "csv":
            write_csv([table], partial)
        elif kind == "parquet":
            write_parquet([table], partial)
        elif kind == "geojson":
            write_features(_features(table, last, polygons()), last.store.placement, partial)
        else:
            assert isinstance(last.zones, Grid)
            write_tiff(heat := HeatMap(table, last.zones), heat.names, partial, kind == "ome-tiff")


def _features(table: pd.DataFrame, summary: Summary, polygons: Polygons) -> Iterator[Json]:
    """Each row with exactly the pixels that were analysed; those with none are left out."""
    kind, names = "tile" if isinstance(summary.zones, Grid) else "annotation", list(table)
    pieces: dict[int, list[Any]] = {}
    for rows, geometries in polygons:
        for number, geometry in zip(rows.tolist(), geometries, strict=True):
            pieces.setdefault(number, []).append(geometry)
    for number, values in enumerate(table.itertuples(index=False, name=None)):
        if found := pieces.pop(number, None):
            row = dict(zip(names, values, strict=True))
            whole = found[0] if len(found) == 1 else shapely.union_all(found).simplify(0)
            geometry = area(summary.store.placement, whole)
            yield feature(summary.store, row, geometry, {"objectType": kind, "name": row["region"]})

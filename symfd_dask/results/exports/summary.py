"""A summary as a file: a table, polygons with their figures, or a heat map."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from symfd_dask.errors import InputError
from symfd_dask.results.exports.geojson import area, feature, write_features
from symfd_dask.results.exports.geopackage import write_geopackage
from symfd_dask.results.exports.tables import write_parquet
from symfd_dask.results.exports.tiff import write_tiff
from symfd_dask.results.metadata import Json, read_attributes, write_group
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.summaries.summary import Summary, main_density
from symfd_dask.sources.placement import Axis, Placement
from symfd_dask.sources.zones import Grid
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import PathLike, normalise, redact
from symfd_dask.storage.output_file import FORMATS, check_not_an_input, check_output_file, format_of, output_file
from symfd_dask.tiling import Plane, Tiling, Window

SUMMARY_FORMATS = {(".ome.zarr", ".zarr"): "zarr"} | FORMATS
Polygons = Iterable[tuple[np.ndarray, np.ndarray]]  # for each tile, some rows and their areas there
_MARK, _VERSION, _TILE = "symfd_heat_map", 1, 512
_PLACES = re.compile(r"layer|row|column|map_[xy]|t_s|[zyx](_[a-z]+)?")


def check_summary_file(path: PathLike, overwrite: bool, inputs: list[str | None], results: int, grid: bool) -> str:
    location = normalise(path)
    kind, folder = format_of(location, SUMMARY_FORMATS), Folder(location)
    if kind not in ("csv", "parquet") and results > 1:
        raise InputError(
            f"{redact(location)} would lie over one image. For {results} results, write CSV or Parquet."
        )
    if kind not in ("csv", "parquet", "geojson", "geopackage") and not grid:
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
    kind = format_of(location, SUMMARY_FORMATS)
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
        elif kind == "geopackage":
            place = replace(last.store.placement, flipped_elsewhere=False)
            write_geopackage(_shaped(table, place, polygons()), table, "MultiPolygon", "summary", place, partial)
        else:
            assert isinstance(last.zones, Grid)
            write_tiff(heat := HeatMap(table, last.zones), heat.names, partial, kind == "ome-tiff")


def _features(table: pd.DataFrame, summary: Summary, polygons: Polygons) -> Iterator[Json]:
    kind = "tile" if isinstance(summary.zones, Grid) else "annotation"
    for row, geometry in _shaped(table, summary.store.placement, polygons):
        yield feature(summary.store, row, geometry, {"objectType": kind, "name": row.pop("region")})


def _shaped(table: pd.DataFrame, place: Placement, polygons: Polygons) -> Iterator[tuple[Json, Json]]:
    """Each row with exactly the pixels that were analysed; those with none are left out."""
    pieces: dict[int, list[Any]] = {}
    for rows, geometries in polygons:
        for number, geometry in zip(rows.tolist(), geometries, strict=True):
            pieces.setdefault(number, []).append(geometry)
    for number, values in enumerate(table.itertuples(index=False, name=None)):
        if found := pieces.pop(number, None):
            whole = found[0] if len(found) == 1 else shapely.union_all(found).simplify(0)
            yield dict(zip(table, values, strict=True)), area(place, whole)


class HeatMap:
    levels = 1

    def __init__(self, table: pd.DataFrame, grid: Grid) -> None:
        place, self.shape = grid.placement, (*grid.planes, *grid.counts)
        figures = table.drop(columns=[*filter(_PLACES.fullmatch, table), *place.plane_axes], errors="ignore")
        figures = figures.select_dtypes("number").dropna(axis=1, how="all")
        first = main_density(figures)
        self.names = sorted(figures, key=lambda name: name != first)
        self._values = figures[self.names].to_numpy(np.float32).T.reshape(-1, *self.shape)
        self.placement = place.coarser((grid.sides[-2], grid.sides[-1]))
        if len(grid.sides) == 3:
            depth = place.axis("z")
            depth = Axis(
                depth.step * grid.sides[0], depth.start + depth.step * (grid.sides[0] - 1) / 2, depth.unit
            )
            cut = {axis: span for axis, span in place.cut_planes.items() if axis != "z"}
            self.placement = replace(self.placement, coordinates=place.coordinates | {"z": depth}, cut_planes=cut)

    def tiling(self, level: int) -> Tiling:
        return Tiling.regular(self.shape, _TILE)

    def read(self, level: int, plane: Plane, window: Window, channel: int) -> np.ndarray:
        return self._values[channel, *plane, *window]

    def write_zarr(self, location: str) -> None:
        """The mark comes first and the description last, so that half of one is replaced, and never opened."""
        folder = Folder(location)
        folder.write(".zattrs", f'{{"{_MARK}": {_VERSION}}}'.encode())
        folder.remove("0")
        pyramid = Multiscale(location, "", self.shape, self.placement, len(self.names), _TILE, 2, reduced=False)
        pyramid.create("float32")
        for tile in self.tiling(0):
            pyramid.write(0, tile, self._values[:, *tile.place])
        ranges = ((float(np.nanmin(values)), float(np.nanmax(values))) for values in self._values)
        channels = [
            {
                "label": name,
                "color": "FFFFFF",
                "active": not index,
                "window": dict(zip(("start", "end", "min", "max"), limits * 2, strict=True)),
            }
            for index, (name, limits) in enumerate(zip(self.names, ranges, strict=True))
        ]
        write_group(folder, 2, pyramid.metadata("summary", "none") | {"omero": {"channels": channels}})


def is_heat_map(folder: Folder) -> bool:
    return _MARK in read_attributes(folder, 2)

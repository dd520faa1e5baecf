"""The public `export`: files of maps, labels, tables and shapes, and films."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.pipeline.executors.cluster import ClientLike
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduling
from symfd_dask.pipeline.queries import QueriedTable, Query
from symfd_dask.results.exports.geojson import write_features
from symfd_dask.results.exports.geopackage import write_geopackage
from symfd_dask.results.exports.rois import write_rois
from symfd_dask.results.exports.shapes import object_features, shaped_rows
from symfd_dask.results.exports.swc import write_swc
from symfd_dask.results.exports.tables import merged_frames, write_parquet
from symfd_dask.results.exports.tiff import Planes, write_tiff
from symfd_dask.results.listing import Results, is_one_result
from symfd_dask.results.result import Result
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.locations import PathLike
from symfd_dask.storage.output_file import FORMATS, check_output_file, format_of, output_file

FILM, SWC, ROIS = "film", "swc", "rois"
_FORMATS = FORMATS | {(".zip",): ROIS, (".swc",): SWC, (".mp4",): FILM}
_TABLES, _SHAPES = ("csv", "parquet"), {"geojson": "GeoJSON", "geopackage": "A GeoPackage", ROIS: "An ImageJ ROI"}


def export(
    result: Results,
    path: PathLike,
    *,
    table: str | None = None,
    regions: Any = None,
    border: str | int | None = None,
    intensities: bool = False,
    ring: float | str | None = None,
    where: str | None = None,
    unit: str | None = None,
    groups: Any = None,
    outlines: bool = False,
    labels: bool | str = False,
    overwrite: bool = False,
    show: str | None = None,
    fps: float | None = None,
    source: Any = None,
    client: ClientLike = None,
    workers: int | None = None,
    progress: bool = False,
) -> None:
    """Stream a result into one file, whose name chooses the format.

    Parameters
    ----------
    result : Result or path
        For CSV and Parquet also several, or the folder of a batch: their rows are merged, with an `image` column.
    path : path or URL
        `.ome.tif` holds the maps. So does `.tif`, as a GeoTIFF if the source was one. `.csv`, `.parquet`,
        `.geojson`, `.gpkg` and `.zip` (ImageJ's ROIs) hold the objects, in the source's full-resolution
        coordinates. `.swc` has ridges as trees with radii, and `.mp4` is a film of a stack's overlay.
    table : {"curves", "points", "fibres", "nodes", "meshes", "surfaces"}, optional
        The default has a row for each object: a curve, a blob or a surface.
    regions : path, label image or Result, optional
        As for `summarize`. Each object gains its `region`; its `distance` to the nearest border, which is
        negative inside; and if it has a direction, its `relative_angle` to that border.
    border : str, optional
        The name of the one region whose border counts for the distance and the angle.
    intensities : bool
        Add each channel's and stain's mean, and for blobs and meshes their sum, maximum and deviation.
    ring : float or str, optional
        Add those in a ring of this width too, such as "2um". It stops at its neighbours.
    where : str, optional
        Keep only the objects that pass a test, such as "length_um > 10 and not on_border".
    unit : {"nm", "um", "mm", "m"}, optional
        That of the physical columns.
    groups : path or DataFrame, optional
        A sheet with the images' names, whose other columns are added.
    outlines : bool
        For shapes: write blobs as polygons rather than points. Those are their outlines if the result
        has them, and else circles of their width. Of a result with meshes, write those.
    labels : bool or {"outlines", "filled", "centres"}
        For TIFF: write these labels in place of the maps. True takes the first of them that the result has.
    overwrite : bool
        Replace an existing file, unless it is an input.
    show : str, optional
        A film's colours: a map, "curvature" or "fibre". The default is the orientation, or a blob's width.
    fps : float, optional
        A film's frames a second. The default is the source's own rate if that is from 1 to 60, and else 10.
    source : path, array or Image, optional
        For intensities or a film: the source, if it has moved or was an array.
    client, workers, progress : optional
        As for `run`.
    """
    query = Query.of(
        result, table=table, regions=regions, border=border, intensities=intensities, ring=ring, where=where,
        unit=unit, groups=groups, source=source,
    )  # fmt: skip
    location, merged = check_output_file(path, overwrite, query.inputs), not is_one_result(result)
    kind, (name, first) = format_of(location, _FORMATS), next(iter(query.results.items()))
    if merged and kind not in _TABLES:
        raise InputError("Several results merge only into CSV or Parquet. Export them one by one.")
    if labels and not kind.endswith("tiff"):
        raise InputError("--labels is for TIFF files.")
    if kind != FILM and (show is not None or fps is not None):
        raise InputError("--show and --fps are for films, whose names end in .mp4.")
    if kind == FILM or kind in _SHAPES:
        first.store.require_planes(_SHAPES.get(kind, "A film"))
    if not table and (outlines or labels in (True, "outlines")) and "meshes" in first.store.manifest.tables:
        query = replace(query, table="meshes")

    with scheduling(client, workers, progress) as scheduler, output_file(location) as partial:
        if kind in _TABLES:
            _write_table(query, merged, partial, kind, scheduler, progress)
        elif kind in _SHAPES:
            _write_shapes(QueriedTable(query, name), partial, kind, outlines, scheduler, progress)
        else:
            _check_idle(query, table, kind, bool(labels))
            chosen = QueriedTable(query, name).selected(scheduler) if query.test else first
            if kind == FILM:
                from symfd_dask.plotting.film import write_film

                write_film(chosen, partial, show, fps, source)
            elif kind == SWC:
                _write_trees(chosen, partial, query.unit)
            else:
                _write_image(first, chosen, partial, kind == "ome-tiff", labels)


def _check_idle(query: Query, table: str | None, kind: str, labels: bool) -> None:
    """These files have no columns."""
    if query.test and kind.endswith("tiff") and not labels:
        raise InputError("--where selects objects, and the maps have none. Add --labels.")
    given = {"table": table, "regions": query.regions, "intensities": query.intensities, "groups": query.groups}
    idle = {} if query.test else given | {"source": query.source is not None and kind != FILM}
    for flag, value in (idle | {"unit": query.unit and kind != SWC and not query.test}).items():
        if value:
            raise InputError(f"--{flag} is for CSV and Parquet files, GeoJSON and GeoPackages; or for --where.")


def _write_trees(result: Result, path: str, unit: str | None) -> None:
    store = result.store
    if store.manifest.feature != "ridges" or "width" not in store.manifest.measured_maps:
        raise InputError(f"SWC is for ridges with their widths, which {result.path} does not have.")
    result.chosen_table("nodes")
    if math.prod(store.shape[: len(store.plane_axes)]) > 1:
        one = "on one of them, as with --planes 0:1" + (",:" if store.axes == "zyx" else "")
        remedy = "with --3d" if store.axes == "yx" and "t" not in store.plane_axes else one
        raise InputError(f"An SWC file holds one image, and {result.path} has a stack of them. Run it {remedy}.")
    write_swc(store, path, unit)


def _write_image(whole: Result, chosen: Result, path: str, ome: bool, labels: bool | str) -> None:
    store = chosen.store
    if not labels:
        whole.require_maps()
        write_tiff(store.maps if store.axes == "yx" else Planes(store.maps), store.map_names, path, ome)
        return
    whole.require_objects()
    if not (present := [name for name in ("outlines", "filled", "centres") if name in store.labels]):
        raise InputError("The labels of lines and sheets have no ids to select by. Only blobs and meshes have.")
    name = present[0] if labels is True else check.choice("labels", labels, present)
    largest = whole.summary.get("meshes", whole.summary["objects"]) if store.has_ids(name) else 1
    write_tiff(Planes(store.labels[name]), [name], path, ome, np.min_scalar_type(largest).type)


def _write_table(query: Query, merged: bool, path: str, kind: str, scheduler: Scheduler, progress: bool) -> None:
    stores = [result.store for result in query.results.values()]
    if len({store.manifest.feature == "blobs" for store in stores}) > 1:
        raise InputError("Some of the results have blobs and some have curves, which make no one table.")
    if len({(store.manifest.object_table, store.axes) for store in stores}) > 1:
        raise InputError("The results have planes and volumes, or curves and surfaces, which make no one table.")
    tables = [QueriedTable(query, name) for name in query.results]
    streams = {table.name: (table.store, table.head, table.frames(scheduler, progress)) for table in tables}
    frames = merged_frames(streams) if merged else streams[tables[0].name][2]
    (write_csv if kind == "csv" else write_parquet)(frames, path)
    query.warn_if_empty(sum(table.passed for table in tables))


def _write_shapes(
    table: QueriedTable, path: str, kind: str, outlines: bool, scheduler: Scheduler, progress: bool
) -> None:
    store, name, feature = table.store, table.table, table.store.manifest.feature
    if (feature == "blobs") != (name == "points"):
        raise InputError(f"For {feature}, --table {name} is for CSV and Parquet files only.")
    place = replace(store.placement, georeference=None) if kind == ROIS else store.placement
    place = replace(place, flipped_elsewhere=False) if kind == "geopackage" else place
    shaped = shaped_rows(store, name, outlines, table.frames(scheduler, progress), place)
    if kind == "geojson":
        write_features(object_features(store, name, shaped), place, path)
    elif kind == ROIS:
        write_rois(shaped, store, path)
    else:
        is_area = name == "meshes" or (outlines and "width" in table.head)
        geometry = "LineString" if name in ("curves", "fibres") else "MultiPolygon" if is_area else "Point"
        write_geopackage(shaped, table.head, geometry, "blobs" if name == "points" else name, place, path)
    table.query.warn_if_empty(table.passed)

"""Rows with their geometry as a layer of a GeoPackage, through pyogrio."""

import itertools
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
import shapely

from symfd_dask.errors import InputError, install_hint
from symfd_dask.results.exports.tables import system_name
from symfd_dask.results.metadata import Json
from symfd_dask.sources.placement import Placement

_ROWS_AT_ONCE = 4096
_RESERVED = ("fid", "geom")


def write_geopackage(
    shaped: Iterable[tuple[Json, Json]], head: pd.DataFrame, kind: str, layer: str, place: Placement, path: str
) -> None:
    """`head` has the columns, and `kind` is the layer's type of geometry."""
    try:
        import pyogrio
    except ImportError:
        raise InputError(f"A GeoPackage needs pyogrio. {install_hint('formats')}") from None
    head, shaped = head.drop(columns="map_crs", errors="ignore"), iter(shaped)
    fields = [(name, _type_of(values)) for name, values in zip(_names(head), head.dtypes, strict=True)]
    schema, failures = pa.schema([*fields, ("geom", pa.binary())]), list[BaseException]()

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            while some := list(itertools.islice(shaped, _ROWS_AT_ONCE)):
                values = ([row[name] for row, _ in some] for name in head)
                columns = [
                    pa.array(own, kind, from_pandas=True) for own, (_, kind) in zip(values, fields, strict=True)
                ]
                yield pa.record_batch([*columns, _as_wkb([geometry for _, geometry in some], kind, place)], schema)
        except BaseException as error:  # GDAL would put its own in its place
            failures.append(error)

    # GDAL wants the suffix.
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path), prefix=".") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        stream, written = pa.RecordBatchReader.from_batches(schema, batches()), os.path.join(folder, "layer.gpkg")
        system, version = system_name(place, short=False), {"VERSION": "1.2"}  # which older programs read too
        pyogrio.write_arrow(stream, written, layer, "GPKG", "geom", kind, system, dataset_options=version)
        if failures:
            raise failures[0]
        os.replace(written, path)


def _names(head: pd.DataFrame) -> list[str]:
    """SQLite ignores their case."""
    names, taken = [], set(_RESERVED)
    for name in head:
        while name.lower() in taken:
            name += "_"
        names.append(name)
        taken.add(name.lower())
    return names


def _type_of(dtype: object) -> pa.DataType:
    return pa.from_numpy_dtype(dtype) if pd.api.types.is_numeric_dtype(dtype) else pa.string()


def _as_wkb(geometries: list[Json], kind: str, place: Placement) -> pa.Array:
    shapes = [shapely.geometry.shape(_as_kind(geometry, kind)) for geometry in geometries]
    if not place.georeference:  # QGIS puts a picture that is no map below the x axis
        shapes = shapely.transform(shapes, lambda points: points * (1, -1))
    return pa.array(shapely.to_wkb(shapes), pa.binary())


def _as_kind(geometry: Json, kind: str) -> Json:
    """An object without any length or area is a point, which a layer of lines or polygons cannot hold."""
    own, coordinates = geometry["type"], geometry["coordinates"]
    if own == "Point" != kind:
        coordinates = [coordinates] * 2 if kind == "LineString" else []
    return {"type": kind, "coordinates": [coordinates] if own == "Polygon" else coordinates}

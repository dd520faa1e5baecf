"""Shapefiles and GeoPackages, through GDAL as pyogrio brings it."""

import io
import warnings
import zipfile
from typing import Any

import numpy as np
import shapely

from symfd_dask.errors import InputError, install_hint
from symfd_dask.sources.drawings.shapes import QUPATH, Drawing, Shape, parts_of, read_attributes
from symfd_dask.sources.formats.container import parsing

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_UNDEFINED = (
    "Undefined Cartesian SRS",
    "Undefined geographic SRS",
    "Undefined SRS",
)  # a GeoPackage's words for none


def read_shapefiles(files: dict[str, bytes], name: str, kinds: tuple[str, ...]) -> Drawing:
    """From all of their parts, by their names."""
    stems = [file[:-4] for file in files if file.lower().endswith(".shp")]
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for stem in stems:
            members = {file[-4:].lower(): content for file, content in files.items() if file[:-4] == stem}
            if lacking := [suffix for suffix in SHAPEFILE_PARTS[:3] if suffix not in members]:
                raise InputError(f"{name} is a shapefile that lacks its {lacking[0]}. Copy all of its files.")
            for suffix, part in members.items():
                archive.writestr(stem.replace("/", "_") + suffix, part)
    return read_layers(content.getvalue(), name, "shapefile", kinds)


def read_layers(source: str | bytes, name: str, what: str, kinds: tuple[str, ...]) -> Drawing:
    """Every layer that has shapes of these kinds."""
    try:
        import pyogrio
    except ImportError:
        raise InputError(f"{name} is a {what}, which needs pyogrio. {install_hint('formats')}") from None
    with parsing(f"The {what} {name}"), warnings.catch_warnings(action="ignore"):  # of names, and of Z and M
        listed = [layer for layer, geometry in pyogrio.list_layers(source) if geometry]
        layers = {layer: _read_layer(source, layer, name) for layer in listed}
    used = {
        layer: drawing for layer, drawing in layers.items() if any(drawn.kind in kinds for drawn in drawing.shapes)
    }
    if not used:
        raise InputError(f"{name} is a {what} that has no {' or '.join(f'{kind}s' for kind in kinds)}.")
    if len({drawing.system for drawing in used.values()}) > 1:
        raise InputError(f"{name} has layers in different coordinate systems: {', '.join(used)}. Save one alone.")
    if len(used) > 1:
        warnings.warn(f"{name} has several layers, and all count: {', '.join(used)}.", stacklevel=2)
    first = next(iter(used.values()))
    return Drawing(
        name, [drawn for drawing in used.values() for drawn in drawing.shapes], first.system, first.program
    )


def _read_layer(source: str | bytes, layer: str, name: str) -> Drawing:
    import pyogrio.raw

    described, _, geometries, columns = pyogrio.raw.read(
        source, layer=layer, force_2d=True, datetime_as_string=True
    )
    shapes, program, fields = [], None, described["fields"].tolist()
    rows = zip(shapely.from_wkb(geometries, on_invalid="fix"), *map(_values, columns), strict=True)
    for number, (geometry, *values) in enumerate(rows, 1):
        attributes = read_attributes(dict(zip(fields, values, strict=True)), None, number)
        program = QUPATH if attributes.object_type else program
        for kind, rings in parts_of(geometry):
            if not all(np.isfinite(ring).all() for ring in rings):
                raise ValueError("a coordinate is not a number")
            shapes.append(Shape(rings, kind, None, *attributes[:3], attributes.object_type == "detection"))
    system = described["crs"]
    return Drawing(
        name, shapes, None if not system or any(word in system for word in _UNDEFINED) else system, program
    )


def _values(column: np.ndarray) -> list[Any]:
    """Whole numbers come as floats where some are empty."""
    values = [value.tolist() if isinstance(value, np.ndarray) else value for value in column.tolist()]
    if column.dtype.kind != "f":
        return values
    return [None if np.isnan(value) else int(value) if value.is_integer() else value for value in values]

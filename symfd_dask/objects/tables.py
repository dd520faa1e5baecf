"""Tables as columns and as data frames, and the columns that all kinds of objects have."""

import numpy as np
import pandas as pd

from symfd_dask.objects.directions import is_oblong
from symfd_dask.objects.settings import Settings
from symfd_dask.tiling import Plane
from symfd_dask.units import symbol

Columns = dict[str, np.ndarray]
# Each table, and the column that numbers its rows from 1. Of points, only blobs have one.
ID_COLUMNS = {
    "points": "blob", "curves": "curve", "fibres": "fibre", "nodes": "node", "meshes": "mesh",
    "surfaces": "surface",
}  # fmt: skip
TABLES = tuple(ID_COLUMNS)
# The columns whose numbers stand for words.
CATEGORIES = dict.fromkeys(("kind", "start_kind", "end_kind"), ("line", "end", "junction", "loop", "spur")) | {
    "type": ("I", "Y", "X", "E"),
    "class": ("C-C", "C-I", "I-I", "C-E", "I-E", "E-E", "loop"),
}
_NEEDS = {
    "orientation": "orientation",
    "curvature": "orientation",
    "signed_curvature": "orientation",
    "width": "width",
    "height": "height",
}


# The power of length in the columns of a volume's tables.
POWERS = dict.fromkeys(("width", "width_min", "width_max", "width_std", "length", "gap_length"), 1)
POWERS |= dict.fromkeys(("major_axis", "middle_axis", "minor_axis"), 1) | {"area": 2, "volume": 3, "curvature": -1}


def row_count(table: Columns) -> int:
    return len(next(iter(table.values())))


def completed(table: Columns, settings: Settings, plane: Plane) -> Columns:
    """With the plane's indices after the id, and without the columns of maps that are missing."""
    identifier, *_ = table
    indices = zip(settings.plane_axes, plane, strict=True)
    return (
        {identifier: table[identifier]}
        | {axis: np.full(row_count(table), at, np.int32) for axis, at in indices}
        | {
            name: values
            for name, values in table.items()
            if name not in _NEEDS or _NEEDS[name] in settings.map_names
        }
    )


def physical_columns(points: Columns, settings: Settings) -> Columns:
    """Of curves' points or of blobs, if the size of a pixel is known."""
    if not (settings.pixel_size and settings.unit):
        return {}
    (size_y, size_x), unit = settings.pixel_size, symbol(settings.unit)
    # One pixel along the tangent has this physical length; it matters if pixels are not square.
    along: np.float32 | np.ndarray = np.float32(np.sqrt(size_y * size_x))
    if size_y != size_x and "orientation" in points:
        along = np.hypot(size_y * np.sin(points["orientation"]), size_x * np.cos(points["orientation"]))
    columns = {f"y_{unit}": points["y"] * size_y, f"x_{unit}": points["x"] * size_x}
    if "width" in points:
        columns[f"width_{unit}"] = points["width"] * (size_y * size_x / along)
    if "curvature" in points:
        for name in ("curvature", "signed_curvature"):
            columns[f"{name}_per_{unit}"] = points[name] * (size_y * size_x / along**3)
    if "orientation" in points and is_oblong(settings.pixel_size):
        slopes = np.tan(points["orientation"].astype(float)) * size_y / size_x
        columns["orientation_physical"] = np.arctan(slopes).astype(np.float32)
    return columns


def renumbered(table: Columns, earlier_objects: int) -> Columns:
    """A table with its final ids."""
    identifier, *_ = table
    return table | {identifier: np.where(table[identifier] > 0, table[identifier] + earlier_objects, 0)}


def joined_columns(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def taken(table: Columns, rows: np.ndarray) -> Columns:
    return {name: column.take(rows, 0) for name, column in table.items()}


def to_frame(table: Columns, first_row: int = 0) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(values, CATEGORIES[name]) if name in CATEGORIES else values
        for name, values in table.items()
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(first_row, first_row + row_count(table)))


def from_frame(frame: pd.DataFrame) -> Columns:
    return {name: (frame[name].cat.codes if name in CATEGORIES else frame[name]).to_numpy() for name in frame}


def physical_places(table: Columns, settings: Settings) -> Columns:
    if not (settings.pixel_size and settings.unit):
        return {}
    sizes = zip("yx", settings.pixel_size, strict=True)
    return {f"{axis}_{symbol(settings.unit)}": table[axis] * size for axis, size in sizes}


def with_units(table: Columns, settings: Settings) -> Columns:
    """A volume's table with its places and sizes on the specimen too, if the voxel's size is known."""
    if not (settings.pixel_size and settings.unit):
        return table
    size, unit = settings.pixel_size[1], symbol(settings.unit)
    places = {
        f"{axis}_{unit}": table[axis] * (step * size)
        for axis, step in zip("zyx", settings.steps, strict=True)
        if axis in table
    }
    sizes = {
        in_unit(name, POWERS[name], unit): table[name] * size ** POWERS[name] for name in table if name in POWERS
    }
    return table | places | sizes


def in_unit(column: str, power: int, unit: str) -> str:
    """The name of its twin, such as area_um2 or curvature_per_um."""
    return f"{column}{'_per' if power < 0 else ''}_{unit}{abs(power) if abs(power) > 1 else ''}"

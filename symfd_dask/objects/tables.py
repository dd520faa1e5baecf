"""The tables of complete objects, as columns and as data frames."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from symfd_dask.objects.blobs import locate_blobs
from symfd_dask.objects.curves import Columns, mean_by_curve, trace_curves
from symfd_dask.objects.pixels import KINDS, Pixels
from symfd_dask.objects.settings import Settings
from symfd_dask.units import symbol

_NEEDS = {"orientation": "orientation", "curvature": "orientation", "width": "width", "height": "height"}


class Tables(NamedTuple):
    """Objects numbered from 1."""

    points: Columns
    curves: Columns

    @property
    def objects(self) -> int:
        return len(self.points["blob"] if "blob" in self.points else self.curves["curve"])

    @property
    def rows(self) -> tuple[int, int]:
        return len(self.points["y"]), len(self.curves["curve"])


def tabulate(pixels: Pixels, settings: Settings, plane: tuple[int, ...]) -> Tables:
    curve_pixels = pixels if settings.curves else Pixels.none()
    points, curves = trace_curves(curve_pixels, settings.pixel_size or (1.0, 1.0), settings.feature != "edges")
    if not settings.curves:
        points = locate_blobs(pixels, settings.separate)
    length = curves.pop("physical_length")
    for table in (points, curves):
        for column, needed in _NEEDS.items():
            if needed not in settings.map_names:
                table.pop(column, None)
    if settings.pixel_size and settings.unit:
        _add_physical(Tables(points, curves), length, settings.pixel_size, symbol(settings.unit))

    def with_plane(table: Columns) -> Columns:
        identifier, *_ = table
        count = len(table[identifier])
        indices = {axis: np.full(count, at, np.int32) for axis, at in zip(settings.plane_axes, plane, strict=True)}
        return {identifier: table[identifier]} | indices | table

    return Tables(with_plane(points), with_plane(curves))


def _add_physical(tables: Tables, length: np.ndarray, pixel_size: tuple[float, float], unit: str) -> None:
    points, curves = tables
    size_y, size_x = pixel_size
    # One pixel along the tangent has this physical length; it matters if pixels are not square.
    along: np.float32 | np.ndarray = np.float32(np.sqrt(size_y * size_x))
    if size_y != size_x and "orientation" in points:
        along = np.hypot(size_y * np.sin(points["orientation"]), size_x * np.cos(points["orientation"]))
    points[f"y_{unit}"], points[f"x_{unit}"] = points["y"] * size_y, points["x"] * size_x
    curves[f"length_{unit}"] = length
    for column, name, power in (("width", f"width_{unit}", 1), ("curvature", f"curvature_per_{unit}", 3)):
        if column in points:
            points[name] = points[column] * (size_y * size_x / along**power)
            curves[name] = mean_by_curve(points[name], curves["points"])


def renumbered(table: Columns, earlier_objects: int) -> Columns:
    """A table with its final ids."""
    identifier, *_ = table
    return table | {identifier: np.where(table[identifier] > 0, table[identifier] + earlier_objects, 0)}


def concatenated(parts: list[Tables]) -> Tables:
    earlier = np.cumsum([0, *(part.objects for part in parts)])
    tables = ([renumbered(part[which], at) for part, at in zip(parts, earlier, strict=False)] for which in (0, 1))
    return Tables(*({name: np.concatenate([one[name] for one in same]) for name in same[0]} for same in tables))


def to_frame(table: Columns, earlier_objects: int = 0, earlier_rows: int = 0) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(values, KINDS) if name.endswith("kind") else values
        for name, values in renumbered(table, earlier_objects).items()
    }
    count = len(next(iter(table.values())))
    return pd.DataFrame(columns, index=pd.RangeIndex(earlier_rows, earlier_rows + count))


def empty_tables(settings: Settings) -> Tables:
    return tabulate(Pixels.none(), settings, (0,) * len(settings.plane_axes))

"""The tables of complete objects, as columns and as data frames."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from symfd_dask.objects.blobs import locate_blobs
from symfd_dask.objects.curves import Columns, mean_by_curve, trace_curves
from symfd_dask.objects.lines import Lines, is_oblong
from symfd_dask.objects.network.ends import describe_ends
from symfd_dask.objects.network.tables import MEANS, curve_sums, directions_of
from symfd_dask.objects.pixels import KIND_COLUMNS, KINDS, Pixels
from symfd_dask.objects.settings import Settings
from symfd_dask.tiling import Plane
from symfd_dask.units import symbol

TABLES = ("points", "curves", "fibres", "nodes")
_NEEDS = {"orientation": "orientation", "curvature": "orientation", "width": "width", "height": "height"}


class Tables(NamedTuple):
    """Objects numbered from 1."""

    points: Columns
    curves: Columns
    ends: Columns  # of the curves, for following fibres

    @property
    def objects(self) -> int:
        return len(self.points["blob"] if "blob" in self.points else self.curves["curve"])

    @property
    def rows(self) -> tuple[int, int]:
        return len(self.points["y"]), len(self.curves["curve"])


def tabulate(pixels: Pixels, settings: Settings, plane: Plane) -> Tables:
    if not settings.curves:
        return blob_tables(locate_blobs(pixels, settings.separate), settings, plane)
    points, curves = trace_curves(pixels, settings.pixel_size or (1.0, 1.0), settings.feature != "edges")
    return _completed(points, curves, settings, plane)


def blob_tables(blobs: Columns, settings: Settings, plane: Plane) -> Tables:
    numbered = {"blob": np.arange(1, len(blobs["y"]) + 1)} | blobs
    return _completed(numbered, trace_curves(Pixels.none(), (1.0, 1.0), True)[1], settings, plane)


def _completed(points: Columns, curves: Columns, settings: Settings, plane: Plane) -> Tables:
    length, ends = curves.pop("physical_length"), {}
    for table in (points, curves):
        for column, needed in _NEEDS.items():
            if needed not in settings.map_names:
                table.pop(column, None)
    if settings.pixel_size and settings.unit:
        _add_physical(points, curves, length, settings.pixel_size, symbol(settings.unit))
    sums = np.empty((0, MEANS))
    if settings.curves:
        lines = Lines.of(points, curves)
        sums = curve_sums(points, curves, lines.steps(), length, settings.pixel_size)
        ends = describe_ends(points, curves, lines, sums, settings)
    curves |= directions_of(sums, settings)

    def with_plane(table: Columns) -> Columns:
        identifier, *_ = table
        count = len(table[identifier])
        indices = {axis: np.full(count, at, np.int32) for axis, at in zip(settings.plane_axes, plane, strict=True)}
        return {identifier: table[identifier]} | indices | table

    return Tables(with_plane(points), with_plane(curves), ends)


def _add_physical(
    points: Columns, curves: Columns, length: np.ndarray, pixel_size: tuple[float, float], unit: str
) -> None:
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
    if is_oblong(pixel_size):
        chord = np.hypot(
            (curves["end_y"] - curves["start_y"]) * size_y, (curves["end_x"] - curves["start_x"]) * size_x
        )
        curves["tortuosity_physical"] = np.maximum(length / np.where(chord > 0, chord, np.nan), 1)
        if "orientation" in points:
            points["orientation_physical"] = np.arctan(
                np.tan(points["orientation"].astype(float)) * size_y / size_x
            ).astype(np.float32)


def renumbered(table: Columns, earlier_objects: int) -> Columns:
    """A table with its final ids."""
    identifier, *_ = table
    return table | {identifier: np.where(table[identifier] > 0, table[identifier] + earlier_objects, 0)}


def joined_columns(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def taken(table: Columns, rows: np.ndarray) -> Columns:
    return {name: column.take(rows, 0) for name, column in table.items()}


def to_frame(table: Columns, first_row: int = 0) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(values, KINDS) if name in KIND_COLUMNS else values
        for name, values in table.items()
    }
    count = len(next(iter(table.values())))
    return pd.DataFrame(columns, index=pd.RangeIndex(first_row, first_row + count))


def from_frame(frame: pd.DataFrame) -> Columns:
    return {name: (frame[name].cat.codes if name in KIND_COLUMNS else frame[name]).to_numpy() for name in frame}


def empty_tables(settings: Settings) -> Tables:
    return tabulate(Pixels.none(), settings, (0,) * len(settings.plane_axes))

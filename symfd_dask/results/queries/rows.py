"""A partition of a stored table as a user gets it: in the source's coordinates, with all that was asked for."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.objects.directions import azimuth_of
from symfd_dask.objects.tables import TABLES, Columns
from symfd_dask.results.exports.tables import in_the_source
from symfd_dask.results.queries.columns import column_of, in_unit, no_such_column, with_degrees_and_seconds
from symfd_dask.results.queries.grammar import Test
from symfd_dask.results.queries.groups import Groups
from symfd_dask.results.queries.relations import Relations, middles_of
from symfd_dask.results.store import Store


class Partition(NamedTuple):
    rows: pd.DataFrame  # all of them, indexed by their number in the table
    passed: np.ndarray
    places: Columns  # in the result's own planes and pixels, if they were asked for


@dataclass(frozen=True)
class Rows:
    store: Store
    table: str
    image: str  # the result's name
    system: str | None  # the name of its map coordinates
    relations: Relations | None
    test: Test | None
    unit: str | None
    groups: Groups | None
    needs_places: bool

    def of(self, partition: int, intensities: Columns, count: int | None = None) -> Partition:
        """Or only of its first so many rows."""
        store = self.store
        stored = store.table(self.table).frame(partition).iloc[:count]
        if self.table == "curves" and (self.relations or self.needs_places):
            points = store.table("points").frame(store.points_of_curves(partition), list(store.axes))
            stored = stored.assign(**middles_of(stored, points, store.axes))
        places = {axis: stored[axis].to_numpy() for axis in (*store.plane_axes, *store.axes) if axis in stored}
        rows = in_the_source(stored, store)
        if self.system:
            rows["map_crs"] = pd.Series(self.system, rows.index, "string")
        if (place := store.placement).compass and "orientation" in rows and "azimuth" not in rows:
            angles = rows.get("orientation_physical", rows["orientation"])
            rows["azimuth"] = azimuth_of(angles.to_numpy(float), place.compass, place.pixel_size)
        if self.relations:
            rows = rows.assign(**self.relations.columns(stored))
            rows["distance"] *= np.float32(store.placement.downsample[1])
        rows = in_unit(with_degrees_and_seconds(rows, store), self.unit)
        added = {name: values for name, values in intensities.items() if name not in rows}
        rows = pd.concat([rows, pd.DataFrame(added, rows.index)], axis=1) if added else rows
        rows = self.groups.joined(rows, self.image) if self.groups else rows
        passed = self.test.passed(partial(self.column, rows), len(rows)) if self.test else np.ones(len(rows), bool)
        return Partition(rows, passed, places)

    def column(self, rows: pd.DataFrame, name: str) -> pd.Series:
        if name == "image":
            return pd.Series(self.image, rows.index, "string")
        try:
            return column_of(rows, name)
        except KeyError:
            tables = (
                table for table in TABLES[::-1] if table in self.store.manifest.tables and table != self.table
            )
            elsewhere = next((table for table in tables if name in self.store.table(table).frame(0)), None)
            kind = "blobs" if "blob" in rows else self.table
            raise no_such_column(name, rows, kind, elsewhere) from None

    def numbers(self, rows: pd.DataFrame, name: str) -> np.ndarray:
        if not pd.api.types.is_numeric_dtype(values := self.column(rows, name)):
            raise InputError(f"{name} is a column of texts, and has no mean or histogram.")
        return values.to_numpy(float, na_value=math.nan)

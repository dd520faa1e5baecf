"""The summary of a volume. Lengths count in x pixels, areas in their squares, and volumes in their cubes."""

import math
from typing import Any

import numpy as np
import pandas as pd

from symfd_dask.measures.maps import directions_at
from symfd_dask.objects.directions import mean_direction, products_of
from symfd_dask.objects.tables import Columns, in_unit, taken
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.summaries.summary import Summary
from symfd_dask.results.summaries.tallies import Spread, Survey, Tally, counts_of
from symfd_dask.units import symbol

_PRODUCTS = ("zz", "zy", "zx", "yy", "yx", "xx")
# The power of length in each figure that has a twin in physical units.
_POWERS = {"volume": 3, "total_area": 2, "total_length": 1, "fibre_length": 1}
_POWERS |= {"area_density": -1, "length_density": -2}
_POWERS |= dict.fromkeys(("count_density", "fibre_density", "junction_density"), -3)


class VolumeSurvey(Survey):
    """Each point counts where it lies, with the length or the area that it stands for."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.pixel, self.oblong, self.square = self.store.voxel_size or 1.0, False, True

    @property
    def cover(self) -> Multiscale | None:
        """Painted lines and sheets would be too thick where planes lie far apart."""
        return super().cover if self.store.manifest.feature == "blobs" else None

    def _of_table(self, table: str, columns: Columns) -> list[Tally]:
        if table == "surfaces":
            return self._tallied(columns, counts_of(columns))
        if table != "points":
            return super()._of_table(table, columns)
        if "blob" in columns:
            return self._of_points(columns, np.ones(len(columns["y"])), counts_of(columns))
        filled = {"filled": columns["area"] * columns["width"]} if "width" in columns else {}
        return self._of_points(columns, columns["area"], {"surface": columns["area"]} | filled)

    def _of_curves(self, points: Columns, curves: Columns) -> list[Tally]:
        counts = self._counted(curves, points)
        points = taken(points, np.flatnonzero(points["curve"]))
        lengths = points["length"].astype(float)
        sums = {"length": lengths, "filled": lengths * np.pi / 4 * points["width"] ** 2}
        return counts + self._of_points(points, lengths, sums)

    def steps_of(self, curves: Columns, points: Columns) -> tuple[np.ndarray, Columns, np.ndarray]:
        points = taken(points, np.flatnonzero(points["curve"]))
        return points["curve"] - curves["curve"][0], points, points["length"].astype(float)

    def _of_points(self, points: Columns, weights: np.ndarray, sums: Columns) -> list[Tally]:
        axial = None
        if "orientation" in points:
            directions = np.nan_to_num(directions_at(points["orientation"], points["elevation"]))
            sums = sums | dict(zip(_PRODUCTS, weights * products_of(directions).T, strict=True))
            axial = weights * (directions[:, 2] + 1j * directions[:, 1]) ** 2
        spread = Spread(weights.clip(0), axial)
        return self._tallied(points, sums, (spread, spread))


class VolumeSummary(Summary):
    def table(self) -> pd.DataFrame:
        columns, size = self.row_names(), self.store.voxel_size
        with np.errstate(invalid="ignore", divide="ignore"):
            columns |= self._figures()
            if size:
                columns |= self._twins(columns, size, symbol(str(self.store.placement.unit)))
            return pd.DataFrame(columns | self._topology())

    def _figures(self) -> Columns:
        manifest, voxels, count = self.store.manifest, self.count("area"), self.count("count")
        volume, unknown = voxels * math.prod(self.store.steps), np.full(len(voxels), np.nan)
        length = self.total("length") if manifest.object_table == "curves" else unknown
        area = self.total("surface") if manifest.object_table == "surfaces" else unknown
        filled = self.count("covered") / voxels if self.survey.cover else self.total("filled") / volume
        figures = {
            "volume": volume,
            "count": count,
            "count_density": count / volume,
            "total_length": length,
            "length_density": length / volume,
            "total_area": area,
            "area_density": area / volume,
            "volume_fraction": unknown if manifest.feature == "edges" else filled,
            **self._quantiles("widths", "width_{}", 1),
            **mean_direction(np.column_stack([self.total(name) for name in _PRODUCTS])),
        }
        return figures | self._fibres(volume) if manifest.object_table == "curves" else figures

    def _twins(self, columns: dict[str, Any], size: float, unit: str) -> Columns:
        steps = zip("zyx", self.store.steps, strict=True)
        twins = {f"{axis}_{unit}": columns[axis] * step * size for axis, step in steps if axis in columns}
        twins |= {
            in_unit(name, power, unit): columns[name] * size**power
            for name, power in _POWERS.items()
            if name in columns
        }
        return twins | self._quantiles("widths", f"width_{{}}_{unit}", size)

"""The sums of one result by zone, and the table that follows from them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from symfd_dask.objects.directions import direction_columns
from symfd_dask.objects.tables import CATEGORIES, Columns
from symfd_dask.results.summaries.tallies import UNIT, Survey, Tally
from symfd_dask.units import micrometres_per, symbol

_QUANTILES = {"q10": 0.1, "q25": 0.25, "median": 0.5, "q75": 0.75, "q90": 0.9}
_ROWS_AT_ONCE = 4096


class Summary:
    """Its memory follows the number of rows alone."""

    def __init__(self, name: str, survey: Survey) -> None:
        self.name, self.survey, self.store, self.zones = name, survey, survey.store, survey.zones
        self._totals: Columns = {}
        self._has_twins = not self.store.manifest.lacks_twins

    def add(self, tallies: Iterable[Tally]) -> None:
        for name, indices, values in tallies:
            self._held(name)[indices] += values

    def _held(self, name: str) -> np.ndarray:
        if name not in self._totals:
            self._totals[name] = np.zeros(self.survey.rows * self.survey.bins(name), np.int64)
        return self._totals[name]

    def total(self, name: str) -> np.ndarray:
        return self._held(name) / UNIT

    def count(self, name: str) -> np.ndarray:
        return self._held(name) // UNIT

    def histogram(self, name: str) -> np.ndarray:
        """(rows, bins), in no particular unit."""
        return self._held(name).reshape(self.survey.rows, -1)

    def row_names(self) -> dict[str, Any]:
        """The first columns. Planes are numbered as in the whole stack."""
        (numbers, of_row), planes = self.zones.by_row(), self.zones.planes
        zones = {
            name: np.array(values, object if name == "region" else None)[of_row]
            for name, values in self.zones.columns().items()
        }
        indices = zip(self.store.plane_axes, np.unravel_index(numbers, planes) if planes else (), strict=True)
        return (
            {"image": self.name}
            | zones
            | {axis: at + self.store.placement.first_plane(axis) for axis, at in indices}
        )

    def table(self) -> pd.DataFrame:
        place, zones = self.store.placement, self.row_names()
        columns = dict(zones)
        with np.errstate(invalid="ignore", divide="ignore"):
            columns |= self._figures()
            if place.pixel_size and place.unit:
                unit, sizes = symbol(place.unit), zip("yx", place.pixel_size, strict=True)
                columns |= {f"{axis}_{unit}": zones[axis] * size for axis, size in sizes if axis in zones}
                columns |= self._physical_figures(unit, columns)
            if self.store.manifest.has_topology:
                columns |= self._topology() | self._curvatures() | self._meshes()
        if "y" in zones and (on_map := place.own_georeference):
            columns["map_x"], columns["map_y"] = on_map.to_map(zones["y"] + 0.5, zones["x"] + 0.5)
        return pd.DataFrame(columns)

    def _figures(self) -> Columns:
        manifest, labels, area = self.store.manifest, self.store.labels, self.count("area")
        curves, unknown = manifest.feature != "blobs", np.full(len(area), np.nan)
        count, length = self.count("count"), self.total("length") if curves else unknown
        axial = physical = self.total("cosine") + 1j * self.total("sine")
        place, weight = self.store.placement, length if curves else count if self.survey.has_outlines else unknown
        if self.survey.oblong:
            physical = self.total("physical cosine") + 1j * self.total("physical sine")
            weight = self.total("physical length") if curves else weight if self._has_twins else unknown
        figures = {
            "area": area,
            "count": count,
            "count_density": count / area,
            "total_length": length,
            "length_density": length / area,
            "area_fraction": self.count("covered") / area if "filled" in labels else unknown,
            **self._quantiles("widths", "width_{}", 1),
            **direction_columns(axial, physical, place.compass, place.pixel_size),
            "alignment": np.abs(physical) / weight,
        }
        return figures | self._fibres(area) if "fibres" in manifest.tables and curves else figures

    def _fibres(self, area: np.ndarray) -> Columns:
        fibres, junctions = self.count("fibres"), self.count("junctions")
        return {
            "fibres": fibres,
            "fibre_density": fibres / area,
            "fibre_length": self.total("fibre length") / fibres,
            "straightness": self.total("straightness") / self.count("open fibres"),
            "gap_fraction": self.total("gaps") / self.total("fibre length"),
            "junctions": junctions,
            "junction_density": junctions / area,
            "ends": self.count("ends"),
            "free_ends": self.count("free ends"),
        }

    def _physical_figures(self, unit: str, figures: Columns) -> Columns:
        pixel = self.survey.pixel
        area = figures["area"] * pixel**2
        length = self.total("physical length") * pixel + 0 * figures["total_length"]
        physical = {
            f"area_{unit}2": area,
            f"total_length_{unit}": length,
            f"length_density_per_{unit}": length / area,
            **self._quantiles("widths" if self.survey.square else "physical widths", f"width_{{}}_{unit}", pixel),
        }
        if "fibres" in figures:
            physical[f"fibre_length_{unit}"] = self.total("physical fibre length") * pixel / figures["fibres"]
        if "fibres" in figures and self.survey.oblong and self._has_twins:
            physical["straightness_physical"] = self.total("physical straightness") / self.count("open fibres")
            physical["gap_fraction_physical"] = self.total("physical gaps") / self.total("physical fibre length")
        densities = (name for name in ("count_density", "fibre_density", "junction_density") if name in figures)
        return physical | {f"{name}_per_{unit}2": figures[name] / pixel**2 for name in densities}

    def _topology(self) -> Columns:
        figures = {"count_on_border": self.count("cut")}
        if self.store.manifest.object_table != "curves":
            return figures
        figures |= {f"nodes_{name.lower()}": self.count(f"nodes {name}") for name in CATEGORIES["type"]}
        for name in CATEGORIES["class"][:3]:
            figures[f"branches_{name.replace('-', '').lower()}"] = self.count(f"branches {name}")
        connected = self.count("connected ends")
        return figures | {"connections_per_branch": 2 * connected / (connected + figures["nodes_i"])}

    def _curvatures(self) -> Columns:
        """A ridge has no sides to tell apart, so its sign says nothing."""
        place = self.store.placement
        figures: dict[str, np.ndarray] = {}
        if "curvatures" not in self._totals:
            return {}
        units = {"": ("curvatures", 1.0)}
        if place.pixel_size and place.unit:
            name = "curvatures" if self.survey.square else "physical curvatures"
            units[f"_per_{symbol(place.unit)}"] = name, 1 / self.survey.pixel
        for unit, (name, factor) in units.items():
            figures |= self._quantiles(name, f"curvature_{{}}{unit}", factor, unsigned=True)
            if self.store.manifest.feature == "edges":
                figures |= self._quantiles(name, f"signed_curvature_{{}}{unit}", factor)
        return figures

    def _meshes(self) -> Columns:
        if "meshes" not in self.store.manifest.tables:
            return {}
        place, whole, cut = self.store.placement, self.count("meshes"), self.count("cut meshes")
        figures = {
            "meshes": whole + cut,
            "meshes_on_border": cut,
            "mesh_area_fraction": self.count("in meshes") / self.count("area"),
        }
        units = {"": 1.0} | (
            {f"_{symbol(place.unit)}2": self.survey.pixel**2} if place.pixel_size and place.unit else {}
        )
        for unit, factor in units.items():
            figures[f"mesh_area_mean{unit}"] = self.total("mesh area") / whole * factor
            figures |= self._quantiles("mesh areas", f"mesh_area_{{}}{unit}", factor)
        if place.pixel_size and (micrometres := micrometres_per(place.unit)):
            # ASTM E112's planimetric count, in which a grain that is cut counts half.
            per_mm2 = (whole + cut / 2) / (
                self.total("all mesh area") * (self.survey.pixel * micrometres / 1000) ** 2
            )
            figures["grain_size_number"] = np.log2(per_mm2) - 2.954
        return figures

    def _quantiles(self, name: str, column: str, factor: float, unsigned: bool = False) -> Columns:
        edges, found = self.survey.edges(name), np.full((len(_QUANTILES), self.survey.rows), np.nan)
        middle = len(edges) // 2
        edges = edges[middle:] if unsigned else edges
        for first in range(0, self.survey.rows if name in self._totals else 0, _ROWS_AT_ONCE):
            histogram = self.histogram(name)[first : first + _ROWS_AT_ONCE]
            histogram = histogram[:, middle:] + histogram[:, middle - 1 :: -1] if unsigned else histogram
            below, rows = np.cumsum(histogram, 1), np.arange(len(histogram))
            for quantiles, share in zip(found, _QUANTILES.values(), strict=True):
                wanted = share * below[:, -1]
                at = (below < wanted[:, None]).sum(1)
                short = (below[rows, at] - wanted) / histogram[rows, at]
                quantiles[first : first + len(rows)] = edges[at + 1] - short * (edges[at + 1] - edges[at])
        return {column.format(label): values * factor for label, values in zip(_QUANTILES, found, strict=True)}


def main_density(table: pd.DataFrame) -> str:
    known = (name for name in ("length_density", "area_density") if name in table and table[name].notna().any())
    return next(known, "count_density")


def headline_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The main ones, in physical units where it has them."""
    first = next(at for at, name in enumerate(table) if name in ("area", "volume"))
    shown = table.iloc[:, :first].drop(columns=["row", "column", "y", "x"], errors="ignore")
    shown = shown.drop(columns=["layer", "z"]) if "layer" in shown else shown
    shown = shown.drop(columns="image") if table["image"].nunique() == 1 else shown
    counts, density = ("count", "fibres", "junctions", "meshes"), main_density(table)
    for name in ("area", "volume", *counts, density, "volume_fraction", "width_median", "alignment"):
        twins = [
            column
            for column in table
            if re.fullmatch(rf"{name}(_per)?(_[num]?m[23]?)?", column) and table[column].notna().any()
        ]
        shown = shown.assign(**{column: table[column] for column in twins[-1:]})
    return shown.assign(**{name: table[name] for name in ("count_all", *asked_columns(table)) if name in table})


def asked_columns(table: pd.DataFrame) -> list[str]:
    """The selected share, and the means that the user named."""
    means = (name for name in table.select_dtypes("number") if name.endswith("_mean") and name != "mesh_area_mean")
    return [*means, *(name for name in table if name == "selected_share")]


def in_brief(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= value < 1e12 else f"{value:.4g}"

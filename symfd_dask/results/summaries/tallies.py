"""What one tile, or one partition of a table, adds to each zone. Sums are integers, which add up in any order."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symfd_dask.objects.curves.lines import Lines, physical_axial
from symfd_dask.objects.directions import azimuth_of, is_oblong, tangent_of
from symfd_dask.objects.pixels import END_KIND, JUNCTION_KIND
from symfd_dask.objects.tables import CATEGORIES, Columns, row_count, taken
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.queries.relations import middles_of
from symfd_dask.results.store import Store
from symfd_dask.sources.runs import Runs
from symfd_dask.sources.zones import Zones
from symfd_dask.tiling import Tile, Tiling
from symfd_dask.units import micrometres_per, parse_length, symbol

UNIT = 2**22  # of a sum; that leaves room for 2e12 pixels
DIRECTION_BINS = 18  # the first is centred on the horizontal or, with a georeference, on north
_ALL_BINS, _BINS = 2**22, (32, 2048)  # a histogram has fewer bins where there are many rows


class Tally(NamedTuple):
    """Rows count through the planes' zones. A histogram's index is `row * bins + bin`."""

    name: str
    indices: np.ndarray
    values: np.ndarray


class Spread(NamedTuple):
    """What some items count with in a histogram: their lengths, or ones."""

    weights: np.ndarray
    axial: np.ndarray | None  # that times exp(2iθ), if they have directions


class Survey:
    """The tasks that sum up one result over some zones. `min_fibre_length` is in pixels, or text with a unit."""

    def __init__(self, store: Store, zones: Zones, min_fibre_length: float | str, directions: bool) -> None:
        self.store, self.zones = store, zones
        self._min_fibre_length, self._directions = min_fibre_length, directions
        self.tiling: Tiling = store.object_tiling
        self.rows = zones.row_count
        place, members = store.placement, store.manifest.parameters
        self._sides = np.array(place.pixel_size or (1.0, 1.0))
        self.pixel = math.sqrt(self._sides.prod())  # physical lengths are summed in this unit
        self.oblong = is_oblong(place.pixel_size)
        self.square = self._sides[0] == self._sides[1]
        # An outline may be much narrower or wider than the range, and so may a ridge across oblong pixels.
        self.has_outlines = "outlines" in store.labels and store.manifest.feature == "blobs"
        slack = 2 if self.has_outlines or store.axes == "zyx" else 1.001 * self._sides.max() / self.pixel
        widths = (
            min(member["min_width"] for member in members) / slack,
            max(member["max_width"] for member in members) * slack,
        )
        bins = int(np.clip(_ALL_BINS // self.rows, *_BINS)) // 2 * 2
        self.width_edges = np.geomspace(*widths, bins + 1)
        self._curvature_edges = np.sinh(np.linspace(-8, 8, bins + 1)) / 1000
        self._area_edges = np.geomspace(1, max(math.prod(store.shape[-2:]), 2), bins + 1)

    @property
    def cover(self) -> Multiscale | None:
        """The labels that tell how much the objects cover."""
        return self.store.labels.get("outlines" if self.has_outlines else "filled")

    def edges(self, name: str) -> np.ndarray:
        """Of a histogram's bins."""
        return (
            self.width_edges if "widths" in name else self._curvature_edges if "curv" in name else self._area_edges
        )

    def bins(self, name: str) -> int:
        if name.endswith(("widths", "curvatures", "mesh areas")):
            return len(self.width_edges) - 1
        return DIRECTION_BINS if name == "directions" else 1

    def _analysed(self, tile: Tile) -> Runs:
        """The zones' pixels that were neither masked nor missing."""
        runs, excluded = self.zones.runs(tile.plane, tile.window), self.store.excluded
        if not (excluded and len(runs.owners)):
            return runs
        return runs.within(Runs.of(excluded.read(0, tile.plane, tile.window, 0) == 0))

    def of_tile(self, index: int) -> list[Tally]:
        """The area that was analysed, and how much of it the objects cover."""
        tile, tallies = self.tiling[index], []
        areas = {"area": self._analysed(tile)}
        if (labels := self.cover) and len(areas["area"].owners):
            areas["covered"] = areas["area"].within(Runs.of(labels.read(0, tile.plane, tile.window, 0) > 0))
        if (
            "meshes" in self.store.manifest.tables
            and "outlines" in self.store.labels
            and len(areas["area"].owners)
        ):
            areas["in meshes"] = areas["area"].within(self._whole_meshes(tile))
        for name, runs in areas.items():
            zones, local = _numbered(runs.owners)
            tallies.append(
                _sparse(
                    name, np.bincount(local, runs.stops - runs.starts), self.zones.rows_of(tile.plane, zones), 1
                )
            )
        return tallies

    def _whole_meshes(self, tile: Tile) -> Runs:
        runs, table = (
            Runs.of(self.store.labels["outlines"].read(0, tile.plane, tile.window, 0)),
            self.store.table("meshes"),
        )
        starts, cut = self.store.bounds("meshes")[0], [np.empty(0, np.int64)]
        for partition in starts[np.unique(np.searchsorted(starts, runs.owners) - 1)].tolist():
            cut.append(table.frame(partition, ["mesh", "on_border"]).query("on_border")["mesh"].to_numpy())
        return runs.take(~np.isin(runs.owners, np.concatenate(cut)))

    def polygons_of_tile(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that have some area there, and that area as shapely geometries."""
        tile = self.tiling[index]
        zones, polygons = self._analysed(tile).polygons(tile.corner)
        return self.zones.rows_of(tile.plane, zones), polygons

    def of_partition(self, table: str, partition: int) -> list[Tally]:
        columns = self.store.table(table).columns(partition)
        if table != "points" or "curve" not in columns:
            columns = self._selected(columns)
            return self._of_table(table, columns) if row_count(columns) else []
        if not columns["curve"][:1].any():  # junctions and spurs come last
            return []
        curves = self._selected(self.store.table("curves").columns(columns["curve"][0] - 1))
        return self._of_curves(self._selected(columns), curves) if row_count(curves) else []

    def _selected(self, columns: Columns) -> Columns:
        selection = self.store.selection
        return taken(columns, np.flatnonzero(selection.holds(columns))) if selection else columns

    def _of_table(self, table: str, columns: Columns) -> list[Tally]:
        if table == "fibres":
            long = self._are_long(columns)
            length = columns["length"] * long
            sums = {"fibres": long, "fibre length": length, "straightness": columns["straightness"] * long}
            sums |= {"open fibres": long & ~columns["closed"], "gaps": columns["gap_length"] * long}
            sums["physical fibre length"] = self._physical(columns, "length") * long
            if "straightness_physical" in columns:
                sums["physical straightness"] = columns["straightness_physical"] * long
                sums["physical gaps"] = self._physical(columns, "gap_length") * long
        elif table == "nodes":
            ends = columns["kind"] == END_KIND
            sums = {
                "junctions": columns["kind"] == JUNCTION_KIND,
                "ends": ends,
                "free ends": ends & ~columns["bridged"],
            }
            if "type" in columns:
                sums |= {f"nodes {name}": columns["type"] == at for at, name in enumerate(CATEGORIES["type"])}
                sums["connected ends"] = columns["degree"] * ~ends
        elif table == "meshes":
            cut, areas = columns["on_border"], columns["area"]
            sums = {"meshes": ~cut, "cut meshes": cut, "mesh area": areas * ~cut, "all mesh area": areas}
            return self._tallied(columns, sums, values={"mesh areas": (areas, ~cut)})
        else:
            weights = np.ones(len(columns["y"]))
            in_pixels, physical = (
                np.exp(2j * columns[name]) if name in columns else None
                for name in ("orientation", "orientation_physical" if self.oblong else "orientation")
            )
            spreads = Spread(weights, in_pixels), Spread(weights, physical)
            return self._tallied(columns, counts_of(columns), spreads)
        return self._tallied(columns, sums)

    def _are_long(self, fibres: Columns) -> np.ndarray:
        if not isinstance(self._min_fibre_length, str):
            return fibres["length"] >= self._min_fibre_length
        pixel = self.pixel * (micrometres_per(self.store.placement.unit) or 1)
        return (
            self._physical(fibres, "length") >= parse_length(self._min_fibre_length, "min_fibre_length")[0] / pixel
        )

    def _of_curves(self, points: Columns, curves: Columns) -> list[Tally]:
        """Each step of a line counts where the pixel at its middle lies, and each curve where its middle does."""
        steps = Lines.of(points, curves).segments()
        physical = steps.lengths if self.square else np.hypot(*(steps.vectors * self._sides).T) / self.pixel
        beside = {name: values[steps.points] for name, values in points.items() if self._is_needed(name)}
        sums = {"length": steps.lengths, "physical length": physical}
        counts = self._counted(curves, points)
        axial = physical_axial(steps, tuple(self._sides)) / self.pixel if self.oblong else steps.axial
        spreads = Spread(steps.lengths, steps.axial), Spread(physical, axial)
        values = {}
        if "signed_curvature" in beside:
            values["curvatures"] = beside["signed_curvature"], steps.lengths
        if values and not self.square and (unit := self.store.placement.unit):
            values["physical curvatures"] = beside[f"signed_curvature_per_{symbol(unit)}"] * self.pixel, physical
        beside["y"], beside["x"] = np.floor(steps.middles.T + 0.5)
        return counts + self._tallied(beside, sums, spreads, values)

    def steps_of(self, curves: Columns, points: Columns) -> tuple[np.ndarray, Columns, np.ndarray]:
        """Of whole curves: the row of each step's curve, where the step counts, and its length on the specimen."""
        steps = Lines.of(points, curves).segments()
        places = {axis: points[axis][steps.points] for axis in self.store.plane_axes}
        places["y"], places["x"] = np.floor(steps.middles.T + 0.5)
        return steps.curves, places, np.hypot(*(steps.vectors * self._sides).T)

    def _counted(self, curves: Columns, points: Columns) -> list[Tally]:
        return self._tallied(curves | middles_of(curves, points, self.store.axes), counts_of(curves))

    def _is_needed(self, column: str) -> bool:
        return column.startswith(("width", "signed_curvature")) or column in self.store.placement.plane_axes

    def _physical(self, columns: Columns, name: str) -> np.ndarray:
        unit = self.store.placement.unit
        return columns[name] if self.square or not unit else columns[f"{name}_{symbol(unit)}"] / self.pixel

    def _tallied(
        self,
        columns: Columns,
        sums: Columns,
        spreads: tuple[Spread, Spread] | None = None,
        values: dict[str, tuple[np.ndarray, np.ndarray]] | None = None,
    ) -> list[Tally]:
        """With `spreads`, in pixels and on the specimen, also the items' directions and widths.

        `values` and their weights go into further histograms.
        """
        histograms: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # each item's share of the range, and its weight
        for name, (found, weights) in (values or {}).items():
            edges = self.edges(name)
            histograms[name] = (
                (np.searchsorted(edges, found) - 0.5) / (len(edges) - 1),
                weights * np.isfinite(found),
            )
        if spreads:
            in_pixels, physical = spreads
            if "width" in columns:
                histograms["widths"] = self._width_shares(columns["width"]), in_pixels.weights
            if "width" in columns and not self.square:
                histograms["physical widths"] = (
                    self._width_shares(self._physical(columns, "width")),
                    physical.weights,
                )
            for prefix, axial in (("", in_pixels.axial), ("physical ", physical.axial if self.oblong else None)):
                if axial is not None:
                    sums = sums | {
                        f"{prefix}cosine": np.nan_to_num(axial.real),
                        f"{prefix}sine": np.nan_to_num(axial.imag),
                    }
            if self._directions and physical.axial is not None:
                angles = tangent_of(physical.axial)
                histograms["directions"] = self._direction_shares(angles), physical.weights * np.isfinite(angles)
        tallies = []
        for items, local, rows in self.members(columns):
            for name, added in sums.items():
                tallies.append(_sparse(name, np.bincount(local, added[items]), rows, 1))
            for name, (shares, weights) in histograms.items():
                bins = self.bins(name)
                at = local * bins + (shares[items] * bins).astype(int).clip(0, bins - 1)
                tallies.append(_sparse(name, np.bincount(at, weights[items]), rows, bins))
        return tallies

    def _width_shares(self, widths: np.ndarray) -> np.ndarray:
        low, high = np.log(self.width_edges[[0, -1]])
        return (np.log(widths) - low) / (high - low)

    def _direction_shares(self, angles: np.ndarray) -> np.ndarray:
        place, angles = self.store.placement, np.nan_to_num(angles)
        turns = azimuth_of(angles, place.compass, place.pixel_size) / 180 if place.compass else angles / np.pi
        return (turns + 0.5 / DIRECTION_BINS) % 1

    def members(self, columns: Columns) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each tile: the items in its zones, each one's index into those zones' rows, and the rows."""
        places = np.array([columns[axis] for axis in self.store.axes], float)
        for tile, group in self.tiling.holding([columns[axis] for axis in self.store.plane_axes], places):
            owners, items = self.zones.holding(tile.plane, places[:, group])
            zones, local = _numbered(owners)
            yield group[items], local, self.zones.rows_of(tile.plane, zones)


def counts_of(objects: Columns) -> Columns:
    """Of curves, blobs or surfaces: all, and those of each kind that the table tells apart."""
    counts = {"count": np.ones(row_count(objects))}
    if "on_border" in objects:
        counts["cut"] = objects["on_border"]
    if "class" in objects:
        counts |= {f"branches {name}": objects["class"] == at for at, name in enumerate(CATEGORIES["class"][:3])}
    return counts


def _numbered(owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, without sorting."""
    least = owners.min() if len(owners) else 0
    present = np.bincount(owners - least) > 0
    return np.flatnonzero(present) + least, (np.cumsum(present) - 1)[owners - least]


def _sparse(name: str, totals: np.ndarray, rows: np.ndarray, bins: int) -> Tally:
    local, bin_of = np.divmod(filled := np.flatnonzero(totals), bins)
    return Tally(name, rows[local] * bins + bin_of, np.rint(totals[filled] * UNIT).astype(np.int64))

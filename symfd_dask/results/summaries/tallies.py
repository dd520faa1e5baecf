"""What one tile, or one part of a table, adds to each zone. Sums are integers, which add up in any order."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symfd_dask.objects.curves import Columns
from symfd_dask.objects.lines import Lines
from symfd_dask.objects.pixels import END_KIND, JUNCTION_KIND
from symfd_dask.results.store import Store
from symfd_dask.sources.zones import Zones
from symfd_dask.tiling import Tiling
from symfd_dask.units import symbol

UNIT = 2**22  # of a sum; that leaves room for 2e12 pixels
DIRECTION_BINS = 18  # the first is centred on the horizontal
_ALL_BINS, _WIDTH_BINS = 2**22, (32, 2048)  # a width histogram has fewer bins where there are many rows


class Tally(NamedTuple):
    """Rows count through the planes' zones. A histogram's index is `row * bins + bin`."""

    name: str
    indices: np.ndarray
    values: np.ndarray


class Survey:
    """The tasks that sum up one result over some zones."""

    def __init__(self, store: Store, zones: Zones, min_fibre_length: float, directions: bool) -> None:
        self.store, self.zones, self._min_fibre_length, self._directions = (
            store,
            zones,
            min_fibre_length,
            directions,
        )
        self.tiling: Tiling = store.labels["centres"].tiling(0)
        self.rows = math.prod(store.shape[:-2]) * len(zones)
        place, parts = store.placement, store.manifest.parameters
        self._sides = np.array(place.pixel_size or (1.0, 1.0))
        self.pixel = math.sqrt(self._sides.prod())  # physical lengths are summed in this unit
        self.square = self._sides[0] == self._sides[1]
        # An outline may be much narrower or wider than the range, and so may a ridge across oblong pixels.
        slack = 2 if "outlines" in store.labels else 1.001 * self._sides.max() / self.pixel
        widths = min(part["min_width"] for part in parts) / slack, max(part["max_width"] for part in parts) * slack
        self.width_edges = np.geomspace(*widths, int(np.clip(_ALL_BINS // self.rows, *_WIDTH_BINS)) + 1)

    def bins(self, name: str) -> int:
        return {"directions": DIRECTION_BINS}.get(name, len(self.width_edges) - 1 if "widths" in name else 1)

    def _first_row(self, plane: tuple[int, ...]) -> int:
        return int(np.ravel_multi_index(plane, self.store.shape[:-2])) * len(self.zones) if plane else 0

    def of_tile(self, index: int) -> list[Tally]:
        """The area that was analysed, and how much of it the objects cover."""
        tile, store, tallies = self.tiling[index], self.store, []
        if not (layers := list(self.zones.layers(tile.plane, tile.window))):
            return []
        masks = {"area": np.ones(tile.shape, bool)}
        if store.excluded:
            masks["area"] = store.excluded.read(0, tile.plane, tile.window, 0) == 0
        if labels := store.labels.get("outlines") or store.labels.get("filled"):
            masks["covered"] = masks["area"] & (labels.read(0, tile.plane, tile.window, 0) > 0)
        for part, pixels, zones in layers:
            for name, mask in masks.items():
                inside = pixels[mask[part]]
                counts = (
                    np.bincount(inside, None, len(zones) + 1)[1:] if len(zones) > 1 else [np.count_nonzero(inside)]
                )
                tallies.append(
                    Tally(name, self._first_row(tile.plane) + zones, np.multiply(counts, UNIT, dtype=np.int64))
                )
        return tallies

    def of_part(self, table: str, part: int) -> list[Tally]:
        columns = self.store.table(table).columns(part)
        if not len(columns["y"]):
            return []
        if table == "fibres":
            long = columns["length"] >= self._min_fibre_length
            length = columns["length"] * long
            sums = {"fibres": long, "fibre length": length, "straightness": columns["straightness"] * long}
            sums |= {"open fibres": long & ~columns["closed"], "gaps": columns["gap_length"] * long}
            sums["physical fibre length"] = self._physical(columns, "length") * long
        elif table == "nodes":
            ends = columns["kind"] == END_KIND
            sums = {
                "junctions": columns["kind"] == JUNCTION_KIND,
                "ends": ends,
                "free ends": ends & ~columns["bridged"],
            }
        elif "curve" in columns:
            return self._of_curves(columns)
        else:
            weights = np.ones(len(columns["y"]))
            axial = np.exp(2j * columns["orientation"]) if "orientation" in columns else None
            return self._tallied(columns, columns["y"], columns["x"], {"count": weights}, weights, axial)
        return self._tallied(columns, columns["y"], columns["x"], sums)

    def _of_curves(self, points: Columns) -> list[Tally]:
        """Each step of a line counts where its middle lies, and each curve where its middle point does."""
        if not points["curve"][0]:  # junctions and spurs come last
            return []
        curves = self.store.table("curves").columns(points["curve"][0] - 1)
        steps, middles = (
            Lines.of(points, curves).steps(),
            np.cumsum(curves["points"]) - (curves["points"] + 1) // 2,
        )
        physical = steps.lengths if self.square else np.hypot(*(steps.vectors * self._sides).T) / self.pixel
        beside = {name: values[steps.points] for name, values in points.items() if self._is_needed(name)}
        sums = {"length": steps.lengths, "physical length": physical}
        places = points["y"][middles], points["x"][middles]
        counts = self._tallied(curves, *places, {"count": np.ones(len(middles))})
        return counts + self._tallied(
            beside, steps.middles[:, 0], steps.middles[:, 1], sums, steps.lengths, steps.axial
        )

    def _is_needed(self, column: str) -> bool:
        return column.startswith("width") or column in self.store.placement.plane_axes

    def _physical(self, columns: Columns, name: str) -> np.ndarray:
        unit = self.store.placement.unit
        return columns[name] if self.square or not unit else columns[f"{name}_{symbol(unit)}"] / self.pixel

    def _tallied(
        self,
        columns: Columns,
        ys: np.ndarray,
        xs: np.ndarray,
        sums: Columns,
        weights: np.ndarray | None = None,
        axial: np.ndarray | None = None,
    ) -> list[Tally]:
        """With `weights`, also the histograms of the items' widths and directions."""
        histograms: Columns = {}
        if weights is not None and "width" in columns:
            widths = {"widths": columns["width"]} | (
                {} if self.square else {"physical widths": self._physical(columns, "width")}
            )
            low, high = np.log(self.width_edges[[0, -1]])
            histograms = {name: (np.log(values) - low) / (high - low) for name, values in widths.items()}
        if axial is not None:
            sums = sums | {"cosine": np.nan_to_num(axial.real), "sine": np.nan_to_num(axial.imag)}
            if self._directions:
                histograms["directions"] = (
                    np.angle(np.nan_to_num(axial)) / (2 * np.pi) + 0.5 / DIRECTION_BINS
                ) % 1

        tallies = []
        for plane, items, local, zones in self._members(columns, ys, xs):
            rows = self._first_row(plane) + zones
            for name, values in sums.items():
                tallies.append(_sparse(name, np.bincount(local, values[items]), rows, 1))
            for name, shares in histograms.items():
                bins = self.bins(name)
                at = local * bins + (shares[items] * bins).astype(int).clip(0, bins - 1)
                tallies.append(
                    _sparse(name, np.bincount(at, None if weights is None else weights[items]), rows, bins)
                )
        return tallies

    def _members(
        self, columns: Columns, ys: np.ndarray, xs: np.ndarray
    ) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray, np.ndarray]]:
        """For each layer of each tile: its plane, the items in it, each one's index into its zones, and those."""
        tiling, axes = self.tiling, self.store.placement.plane_axes
        ys, xs = (
            np.floor(at + 0.5).astype(int).clip(0, size - 1)
            for at, size in zip((ys, xs), tiling.shape[-2:], strict=True)
        )
        place = (*(columns[axis] for axis in axes), ys // tiling.side, xs // tiling.side)
        tiles = np.ravel_multi_index(place, (*tiling.shape[:-2], tiling.down, tiling.across))
        order = np.argsort(tiles, kind="stable")
        for own in filter(len, np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1)):
            plane, top, left = tiling[int(tiles[own[0]])].plane, int(ys[own].min()), int(xs[own].min())
            window = slice(top, int(ys[own].max()) + 1), slice(left, int(xs[own].max()) + 1)
            for part, pixels, zones in self.zones.layers(plane, window):
                rows, cols = ys[own] - top - part[0].start, xs[own] - left - part[1].start
                [near] = np.nonzero(
                    (rows >= 0) & (rows < pixels.shape[0]) & (cols >= 0) & (cols < pixels.shape[1])
                )
                found = pixels[rows[near], cols[near]].astype(np.int64)
                yield plane, own[near[found > 0]], found[found > 0] - 1, zones


def _sparse(name: str, totals: np.ndarray, rows: np.ndarray, bins: int) -> Tally:
    local, own = np.divmod(filled := np.flatnonzero(totals), bins)
    return Tally(name, rows[local] * bins + own, np.rint(totals[filled] * UNIT).astype(np.int64))

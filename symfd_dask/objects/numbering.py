"""The partitions of the tables, which tiles and seams make; where their ids start; and their statistics.

Ids count through each row's tiles, and then through its seams. A tile's partition is named by its index, and
those of a row's seams begin with "seams-ROW-".
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.objects.steps import Workspace
from symfd_dask.objects.tables import Columns, row_count

POINTS, CURVES = range(2)  # what a partition's rows are counted of
_WIDTH_BINS = np.geomspace(0.1, 4096, 20_001)  # a median from these is within 0.03 %


class Statistics(NamedTuple):
    """The few numbers that sum up many objects, in a form that adds up."""

    rows: np.ndarray
    totals: np.ndarray  # (objects, their length or area, the measure's peak)
    width_bins: np.ndarray  # those that hold objects
    tallies: np.ndarray

    @classmethod
    def of(cls, points: Columns, curves: Columns | None = None, peak: float = 0.0) -> "Statistics":
        """The objects are the curves or, without any table of those, the points."""
        objects, none = curves or points, np.empty(0)
        rows = np.array([row_count(points), row_count(curves) if curves else 0])
        totals = np.array([row_count(objects), objects.get("length", none).sum(), peak], np.float64)
        bins = np.searchsorted(_WIDTH_BINS, objects.get("width", none))
        return cls(rows, totals, *np.unique(bins, return_counts=True))

    @classmethod
    def taken_from(cls, columns: Columns) -> "Statistics":
        return cls._make(map(columns.pop, cls._fields))

    @classmethod
    def joined(cls, several: "Iterable[Statistics]") -> "Statistics":
        rows, totals, bins, tallies = zip(*several, strict=True)
        histogram = np.bincount(np.concatenate(bins), np.concatenate(tallies)).astype(np.int64)
        sums = np.append(np.sum(totals, 0)[:2], np.max(totals, 0)[2])
        return cls(np.sum(rows, 0), sums, np.flatnonzero(histogram), histogram[histogram > 0])

    @property
    def peak(self) -> float:
        return float(self.totals[2])

    def share_between(self, low: float, high: float) -> float:
        """Of the objects, by their widths."""
        first, last = np.searchsorted(_WIDTH_BINS, [low, high])
        return self.tallies[(first <= self.width_bins) & (self.width_bins <= last)].sum() / max(self.totals[0], 1)

    def summary(self, rows: dict[str, int], with_curves: bool) -> dict[str, object]:
        """As a result records it. `rows` are those of each table."""
        count, median = int(self.totals[0]), None
        if self.tallies.any():
            middle = self.width_bins[np.searchsorted(np.cumsum(self.tallies), [(count + 1) // 2, count // 2 + 1])]
            median = round(float(_WIDTH_BINS[middle.clip(0, len(_WIDTH_BINS) - 1)].mean()), 2)
        summary: dict[str, object] = {"objects": count, "total_length": None, "median_width": median}
        if with_curves:
            summary |= {"total_length": round(float(self.totals[1]), 2), "fibres": rows["fibres"]}
        if "surfaces" in rows:
            summary["total_area"] = round(float(self.totals[1]), 2)
        if "meshes" in rows:
            summary["meshes"] = rows["meshes"]
        return summary


def list_partitions(workspace: Workspace, band: int, partitions: dict[str, Statistics]) -> None:
    """Record a band's partitions, in the order of their ids."""
    starts = np.cumsum([(0, 0), *(statistics.rows for statistics in partitions.values())], 0)
    workspace.save(f"starts-{band}", {"names": np.array(list(partitions)), "starts": starts})
    workspace.save(f"band-{band}", Statistics.joined(partitions.values())._asdict())


def number_objects(workspace: Workspace, other_rows: dict[str, int]) -> None:
    """Sum over the bands, which is all that is serial. `other_rows` are of tables besides points and curves."""
    statistics = Statistics(**workspace.load("band-0"))
    starts = [np.zeros_like(statistics.rows), statistics.rows]
    for band in range(1, len(workspace.bands)):
        statistics = Statistics.joined([statistics, Statistics(**workspace.load(f"band-{band}"))])
        starts.append(statistics.rows)
    workspace.save("starts", {"starts": np.array(starts)})

    rows = {"points": statistics.rows[POINTS], "curves": statistics.rows[CURVES]} | other_rows
    totals = statistics._asdict()
    for table, empty in workspace.extractor.empty_tables().items():
        totals[table] = np.array(rows.get(table, 0))
        if not totals[table]:  # even an empty table has its columns
            workspace.write_table(table, empty, 0)
    workspace.save("totals", totals)


def load_totals(workspace: Workspace) -> tuple[Statistics, dict[str, int]]:
    """Of all objects, and each table's number of rows."""
    totals = workspace.load("totals")
    return Statistics.taken_from(totals), {table: int(rows) for table, rows in totals.items()}


class Numbering:
    """After `number_objects`: how many points and curves come before each band and partition."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self.starts = workspace, workspace.load("starts")["starts"]
        self.spans = lru_cache(self._spans)

    def _spans(self, band: int) -> dict[str, np.ndarray]:
        """For each partition of a band, the counts before and after it."""
        listed = self._workspace.load(f"starts-{band}")
        starts = listed["starts"] + self.starts[band]
        return {name: starts[at : at + 2] for at, name in enumerate(listed["names"].tolist())}

    def points_before(self, name: str, row: int) -> int:
        return int(self.spans(self._workspace.bands.band_of(row))[name][0, POINTS])

    def stored_by(self, index: int) -> Iterator[tuple[str, np.ndarray]]:
        """A tile's partition and, for a row's last, the seams', if they have points; with the counts before."""
        row, column = divmod(index, self._workspace.tiling.across)
        is_last = column == self._workspace.tiling.across - 1
        for name, (before, after) in self.spans(self._workspace.bands.band_of(row)).items():
            if after[POINTS] > before[POINTS] and (
                name == str(index) or (is_last and name.startswith(f"seams-{row}-"))
            ):
                yield name, before

"""What a summary takes from the columns of one table: the selected share, means and histograms."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.objects.tables import Columns
from symfd_dask.results.queries.rows import Partition, Rows
from symfd_dask.results.selection import Selection
from symfd_dask.results.summaries.tallies import Survey
from symfd_dask.units import parse_number

MOST_BINS, MOST_CELLS = 1000, 5_000_000  # the latter are bins in all rows
_DEGREES = {"orientation": (-90, 90), "elevation": (-90, 90), "relative_angle": (0, 90), "azimuth": (0, 180)}
_AXIAL = re.compile(r"orientation|elevation|azimuth")
# The figures that come from each table. The others are of curves, blobs or surfaces, unless they are of the zone.
_FIGURES = {
    "fibres": r"fibre|straightness|gap_",
    "nodes": r"junction|ends|free_ends|nodes_|connections_",
    "meshes": r"mesh|grain_",
}
_OF_THE_ZONE = re.compile(r"(area|volume|region_on_border|[zyx]|map_[xy])(_[a-z]?m[23]?|_ft2?)?")
_OF_A_PLACE = re.compile(r"(nearest_)?region|((start|end)_)?(distance|(map_)?[zyx])(_\w{1,2})?")
_OVER_THE_ZONE = re.compile(r"[a-z]+_density|(mesh_)?area_fraction|volume_fraction")
Sums = dict[Any, tuple[np.ndarray, np.ndarray]]  # by name: some indices, and what is added there


class Asked(NamedTuple):
    means: tuple[str, ...]
    edges: dict[str, np.ndarray]  # of each histogram's bins


def names_of(option: str, given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Of columns, in a list or with commas between them."""
    names = given.split(",") if isinstance(given, str) else list(given or ())
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{option} must name some columns, such as 'width_um,length_um', not {given!r}.")
    names = [name.strip() for name in names]
    if option == "mean" and (axial := [name for name in names if _AXIAL.match(name.lower())]):
        raise InputError(f"A plain mean of {axial[0]} would be wrong. The summary has the main direction already.")
    return tuple(dict.fromkeys("orientation_deg" if name == "angle" else name for name in names))


def fixed_edges(name: str, bins: int | str | None) -> np.ndarray | None:
    """None if they depend on the values."""
    if isinstance(bins, str) and not bins.strip().isdecimal():
        try:
            start, stop, step = (parse_number(part, "bins") for part in bins.split(":"))
            count = math.ceil((stop - start) / step - 1e-9)
        except (ValueError, ArithmeticError):
            raise InputError(f"bins must be a number of bins or START:STOP:STEP, not {bins!r}.") from None
        return (
            start + step * np.arange(check.integer("The number of bins", count * (step > 0), 1, MOST_BINS) + 1)
        ).round(12)
    wanted = (
        None if bins is None else check.integer("bins", int(bins) if isinstance(bins, str) else bins, 1, MOST_BINS)
    )
    if (name == "azimuth" or name.endswith("_deg")) and (ends := _DEGREES.get(re.sub("_physical|_deg", "", name))):
        return np.linspace(*ends, (wanted or (ends[1] - ends[0]) // 10) + 1)
    return None


def round_edges(low: float, high: float, bins: int | str | None) -> np.ndarray:
    """About so many bins of a round size."""
    low, high = (low, high) if low <= high else (0, 1)
    rough = (high - low or abs(low) or 1) / int(bins or 20)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = min(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
    return np.array(
        [float(f"{at * step:.12g}") for at in range(math.floor(low / step), math.floor(high / step) + 2)]
    )


def extremes(rows: Rows, partition: Partition, names: list[str]) -> np.ndarray:
    """For each column, its least value and minus its greatest."""
    values = (rows.numbers(partition.rows, name)[partition.passed] for name in names)
    return np.array([[np.min(sign * own[np.isfinite(own)], initial=np.inf) for sign in (1, -1)] for own in values])


def tally(rows: Rows, partition: Partition, survey: Survey, asked: Asked) -> tuple[np.ndarray, Sums]:
    """The ids that pass, and what the partition adds to the summary's rows."""
    frame, passed, sums = partition.rows, partition.passed, Sums()
    by_length = bool(rows.test or asked.edges)  # a mean needs no lengths
    for kind, (items, at, weights) in _parts(rows, partition, survey, by_length).items():
        sums["all", kind] = _added(at, weights)
        items, at, weights = (own[passed[items]] for own in (items, at, weights))
        sums["selected", kind] = _added(at, weights)
        for name in dict.fromkeys((*asked.means, *asked.edges)):
            known = np.isfinite(values := rows.numbers(frame, name)[items])
            if kind == "count":
                sums["sum", name] = _added(at[known], values[known])
            sums["known", kind, name] = _added(at[known], weights[known])
            if (edges := asked.edges.get(name)) is not None:
                # The last bin has its upper edge, also where single precision has rounded past an end.
                clipped = values.clip(edges[0], edges[-1])
                inside = np.isclose(values, clipped, 1e-6, 0)
                bins = np.searchsorted(edges[1:-1], clipped[inside], "right")
                sums["bins", kind, name] = _added(at[inside] * (len(edges) - 1) + bins, weights[inside])
    return frame.index.to_numpy()[passed] + 1, sums


def _parts(rows: Rows, partition: Partition, survey: Survey, by_length: bool) -> dict[str, tuple[np.ndarray, ...]]:
    """By count and by length: each part's object, its row of the summary, and how much it counts there."""
    frame, store = partition.rows, rows.store
    items, at = _members(survey, partition.places)
    parts: dict[str, tuple[np.ndarray, ...]] = {"count": (items, at, np.ones(len(items)))}
    if not by_length:
        return parts
    if rows.table == "curves" and len(frame):  # clipped at the zones' borders, as their total length is
        first = int(frame.index[0])
        curves, places, lengths = survey.steps_of(
            store.table("curves").columns(first), store.table("points").columns(store.points_of_curves(first))
        )
        steps, at = _members(survey, places)
        parts["length"] = curves[steps], at, lengths[steps]
    elif "length" in frame:
        physical = (name for name in frame if re.fullmatch(r"length_([numck]?m|ft)", name))
        parts["length"] = items, at, frame[next(physical, "length")].to_numpy(float)[items]
    return parts


def _members(survey: Survey, places: Columns) -> np.ndarray:
    """Every pair of a place and a row of the summary that holds it."""
    pairs = [np.array([items, own[local]]) for items, local, own in survey.members(places)]
    return np.hstack([np.empty((2, 0), int), *pairs])


def _added(indices: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present, local = np.unique(indices, return_inverse=True)
    return present, np.bincount(local, values, len(present))


class ColumnFigures:
    """The tallies of all partitions, added in their order."""

    def __init__(self, rows: int, asked: Asked) -> None:
        self._rows, self._asked, self._totals = rows, asked, dict[Any, np.ndarray]()
        if (cells := rows * sum(len(edges) - 1 for edges in asked.edges.values())) > MOST_CELLS:
            raise InputError(f"The histograms would have {cells:,} rows; the limit is {MOST_CELLS:,}.")

    def add(self, ids: np.ndarray, sums: Sums) -> np.ndarray:
        """Returns the ids."""
        for key, (indices, values) in sums.items():
            if key not in self._totals:
                self._totals[key] = np.zeros(
                    self._rows * (len(self._asked.edges[key[2]]) - 1 if key[0] == "bins" else 1)
                )
            self._totals[key][indices] += values
        return ids

    def added_to(self, table: pd.DataFrame, selection: Selection | None, object_table: str) -> pd.DataFrame:
        totals, added = self._totals, dict[str, Any]()
        with np.errstate(invalid="ignore"):
            if selection:
                first = next(at for at, name in enumerate(table) if name in ("area", "volume"))
                added = {
                    name: np.nan
                    for name in table.columns[first:]
                    if not _follows(name, selection.table, object_table)
                }
                added |= {
                    f"count_{which}": totals[which, "count"].astype(np.int64) for which in ("all", "selected")
                }
                for kind, name in (("count", "selected_share"), ("length", "selected_length_share")):
                    if ("all", kind) in totals:
                        added[name] = totals["selected", kind] / totals["all", kind]
            added |= {
                f"{name}_mean": totals["sum", name] / totals["known", "count", name] for name in self._asked.means
            }
        return table.assign(**added)

    def histograms(self, row_names: pd.DataFrame) -> pd.DataFrame:
        """With a row for each of the summary's, each column and each bin."""
        tables = []
        for name, edges in self._asked.edges.items():
            rows, bins = np.divmod(np.arange(self._rows * (len(edges) - 1)), len(edges) - 1)
            table = row_names.iloc[rows].assign(column=name, start=edges[bins], stop=edges[bins + 1])
            table["count"] = self._totals["bins", "count", name].astype(np.int64)
            for kind, share in (("count", "share"), ("length", "length_share")):
                if ("all", kind) in self._totals:
                    with np.errstate(invalid="ignore"):
                        table[share] = self._totals["bins", kind, name] / self._totals["known", kind, name][rows]
            tables.append(table)
        return pd.concat(tables, ignore_index=True)


def without_densities(table: pd.DataFrame, tested: Iterable[str]) -> pd.DataFrame:
    """A test of the objects' places keeps only a part of each zone, whose area is not known."""
    if not any(map(_OF_A_PLACE.fullmatch, map(str.lower, tested))):
        return table
    return table.assign(**{name: np.nan for name in table if _OVER_THE_ZONE.match(name)})


def _follows(figure: str, selected: str, object_table: str) -> bool:
    """Whether a figure is known for a selection from a table. Curves follow their fibres."""
    if _OF_THE_ZONE.fullmatch(figure):
        return True
    own = next((table for table, pattern in _FIGURES.items() if re.match(pattern, figure)), object_table)
    return own == selected or (own, selected) == ("curves", "fibres")

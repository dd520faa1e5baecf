"""A stored table with what a study asks of it, as a stream of Dask tasks over its partitions."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from symfd_dask import validation as check
from symfd_dask.errors import InputError, RunError, suggestion
from symfd_dask.objects.tables import ID_COLUMNS, TABLES
from symfd_dask.pipeline.executors.cluster import ClientLike
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduling
from symfd_dask.results.companions import companions_of, is_folder_of_files
from symfd_dask.results.exports.tables import system_name
from symfd_dask.results.listing import Results, open_results
from symfd_dask.results.queries.columns import ANGLES, INTENSITY, require_size
from symfd_dask.results.queries.grammar import Test
from symfd_dask.results.queries.groups import Groups, read_groups
from symfd_dask.results.queries.intensities import Intensities, Ledger
from symfd_dask.results.queries.relations import Relations
from symfd_dask.results.queries.rows import Partition, Rows
from symfd_dask.results.result import Result
from symfd_dask.results.selection import Ids, Selection
from symfd_dask.storage.locations import normalise
from symfd_dask.storage.retries import Value
from symfd_dask.units import micrometres_per, parse_length

_AT_ONCE = 4  # tasks for each thread, whose results wait for their turn


@dataclass(frozen=True)
class Query:
    """The options that `export`, `summarize`, `Result.table` and `preview` share, for some results."""

    results: dict[str, Result]
    table: str | None
    regions: dict[str, Any]  # for each result, if there are any
    border: str | None
    test: Test | None
    unit: str | None
    intensities: bool
    ring: float | str
    groups: Groups | None
    source: Any
    files: list[str]  # that it reads besides the results

    @classmethod
    def of(
        cls,
        results: Results,
        *,
        table: str | None = None,
        regions: Any = None,
        border: str | int | None = None,
        where: str | None = None,
        unit: str | None = None,
        intensities: bool = False,
        ring: float | str | None = None,
        groups: Any = None,
        source: Any = None,
    ) -> "Query":
        opened, unit = open_results(results), check.checked_unit(unit)
        test, ring = None if where is None else Test(where), check.length("ring", ring or 0, 0, math.inf)
        for result in opened.values():
            if unit or isinstance(ring, str):
                require_size(result.store, "--unit" if unit else f"A ring of {ring}")
        if border is not None and regions is None:
            raise InputError("--border names one of the --regions, which are not given.")
        if source is not None and len(opened) > 1:
            raise InputError("--source is for a single result.")
        paths = {name: result.store.manifest.source.path for name, result in opened.items()}
        by_name = {} if regions is None else _regions_by_result(regions, paths)
        given = (
            item.store.location if isinstance(item, Result) else item
            for item in (*by_name.values(), groups, source)
        )
        files = [normalise(item) for item in given if isinstance(item, str | os.PathLike)]
        table, named = table and check.choice("table", table, TABLES), None if border is None else str(border)
        intensities = check.flag("intensities", intensities) or bool(ring)
        sheet = None if groups is None else read_groups(groups, paths)
        _check_constants(test, sheet)
        return cls(opened, table, by_name, named, test, unit, intensities, ring, sheet, source, files)

    @property
    def inputs(self) -> list[str | None]:
        """What no output may replace."""
        return [*self.files, *(location for result in self.results.values() for location in result.store.inputs)]

    def warn_if_empty(self, passed: int, hint: str = "") -> None:
        if self.test and not passed:
            warnings.warn(f"No object passes the test {self.test.text!r}. {hint}".strip(), stacklevel=3)


def _check_constants(test: Test | None, groups: Groups | None) -> None:
    """Slips that would still select some objects."""
    for column, constant in test.constants if test else ():
        if column.lower() in ANGLES and isinstance(constant, float) and constant > math.pi:
            raise InputError(f"{column} is in radians, and never reaches {constant:g}. Test {column}_deg.")
        if groups and column in groups.columns and isinstance(constant, str):
            known = [values[column] or "" for values in groups.by_image.values()]
            if constant not in known:
                warnings.warn(
                    f"No image has the {column} {constant!r}. {suggestion(constant, known)}", stacklevel=4
                )


def _regions_by_result(regions: Any, sources: dict[str, str | None]) -> dict[str, Any]:
    """One for all; a list with one for each; or a folder with a file or a result for each."""
    if isinstance(regions, list | tuple):
        if len(regions) != len(sources):
            raise InputError(
                f"A list of regions needs an item for each of the {len(sources)} results, not {len(regions)}."
            )
        return dict(zip(sources, regions, strict=True))
    if not (isinstance(regions, str | os.PathLike | Result) or hasattr(regions, "dtype")):
        raise InputError(
            f"regions must be a result, or a drawing such as a GeoJSON file or a label image, not "
            f"{type(regions).__name__}."
        )
    if not is_folder_of_files(regions):
        return dict.fromkeys(sources, regions)
    return dict(zip(sources, companions_of(sources, regions, "regions for each result"), strict=True))


def in_order(
    scheduler: Scheduler, name: str, function: Callable[..., Value], items: Iterable[Any], *shared: Any
) -> Iterator[Value]:
    """Each item's `function(*shared, item)`, with only a few held at a time."""
    numbered = enumerate(items)
    while batch := list(itertools.islice(numbered, _AT_ONCE * scheduler.threads())):
        call = partial(_with_item, function)
        try:
            calls = scheduler.map(call, batch, lambda item: f"{name} {item[0]}", *shared, name=name)
            done = {number: value for (number, _), value in calls}
        except RunError as error:
            raise error.__cause__ if isinstance(error.__cause__, InputError) else error from None
        yield from (done.pop(number) for number, _ in batch)


def _with_item(function: Callable[..., Value], *arguments: Any) -> Value:
    return function(*arguments[:-1], arguments[-1][1])


class QueriedTable:
    """Of one result. A mistake in the query is found here, before any work. `named` are further columns to use."""

    def __init__(self, query: Query, name: str, named: Iterable[str] = (), needs_places: bool = False) -> None:
        self.query, self.name, self.result = query, name, query.results[name]
        self.store, self.table = self.result.store, self.result.chosen_table(query.table)
        named, stored = (
            [*named, *(query.test.columns if query.test else ())],
            self.store.table(self.table).frame(0),
        )
        self._measures = query.intensities or any(INTENSITY.fullmatch(own) and own not in stored for own in named)
        relations = Relations(self.store) if query.regions else None
        system = system_name(self.store.placement, short=True) if self.store.axes == "yx" else None
        self.rows = Rows(
            self.store, self.table, name, system, relations, query.test, query.unit, query.groups, needs_places
        )
        measured = self._intensities()
        self.head = self.rows.of(0, measured.columns(np.empty((0, *measured.shape))) if measured else {}, 0).rows
        for own in named:
            self.rows.column(self.head, own)
        self.passed = 0  # rows, so far
        self.is_related = any(own.startswith(("region", "nearest_", "distance", "relative_")) for own in named)

    def _intensities(self) -> Intensities | None:
        if not self._measures:
            return None
        store, ring = self.store, self.query.ring
        if isinstance(ring, str):
            ring = parse_length(ring, "ring")[0] / (
                (store.physical_pixel or 1) * (micrometres_per(store.placement.unit) or 1)
            )
        return Intensities(store, self.table, self.result.unchanged_source(self.query.source), ring)

    @contextmanager
    def prepared(self, scheduler: Scheduler, progress: bool = False, relate: bool = True) -> Iterator["Stream"]:
        """With its regions opened, unless they are not needed, and its intensities measured."""
        query, rows = self.query, self.rows
        if rows.relations:
            relations = Relations(self.store, query.regions[self.name], query.border) if relate else None
            rows = replace(rows, relations=relations)
            for column, constant in query.test.constants if query.test else ():
                if relations and column.lower() in ("region", "nearest_region") and isinstance(constant, str):
                    relations.warn_if_unknown(constant)
        with ExitStack() as stack:
            ledger = None
            if measured := self._intensities():
                ledger, items = stack.enter_context(closing(Ledger(measured.shape))), measured.items()
                found = in_order(
                    scheduler, "measure-intensities", Intensities.of_item, items, scheduler.share(measured)
                )
                for figures in itertools.chain.from_iterable(_shown(found, "intensities", len(items), progress)):
                    ledger.add(*figures)
            yield Stream(rows, scheduler, measured, ledger, progress)

    def frames(self, scheduler: Scheduler, progress: bool = False) -> Iterator[pd.DataFrame]:
        """The rows that pass. There is at least one frame."""
        with self.prepared(scheduler, progress) as stream:
            for frame in stream.map(_passing):
                self.passed += len(frame)
                yield frame

    def selected(self, scheduler: Scheduler) -> Result:
        """The result with only the objects that pass."""
        if not self.query.test:
            return self.result
        if self.table == "points" and self.store.manifest.object_table != "points":
            raise InputError(
                "Single points of lines or sheets cannot be selected for this. Choose another --table."
            )
        with self.prepared(scheduler, relate=self.is_related) as stream:
            selection = stream.selection(stream.map(passing_ids))
        self.query.warn_if_empty(selection.count)
        return self.result.selected(selection)


class Stream:
    def __init__(
        self, rows: Rows, scheduler: Scheduler, measured: Intensities | None, ledger: Ledger | None, progress: bool
    ) -> None:
        self.rows, self._scheduler, self._progress = rows, scheduler, progress
        self._measured, self._ledger, self._shared = measured, ledger, scheduler.share(rows)

    def map(self, function: Callable[..., Value], *shared: Any) -> Iterator[Value]:
        """`function(rows, partition, *shared)` of each, in their order."""
        table = self.rows.store.table(self.rows.table)
        partitions, task = table.partitions(), partial(_query_partition, function)

        def items() -> Iterator[tuple[int, Any]]:
            for first in partitions:
                if self._measured and self._ledger:
                    yield first, self._measured.columns(self._ledger.rows(first, table.row_count(first)))
                else:
                    yield first, {}

        found = in_order(self._scheduler, "query-partition", task, items(), self._shared, *shared)
        return _shown(found, self.rows.table, len(partitions), self._progress)

    def selection(self, passed: Iterable[np.ndarray]) -> Selection:
        """From each partition's `passing_ids`."""
        store, table, ids, count = self.rows.store, self.rows.table, Ids(), 0
        for some in passed:
            ids.add(some)
            count += len(some)
        by_column = {ID_COLUMNS[table]: ids}  # single points of lines have no such column, so no line is selected
        if table == "fibres":
            by_column["curve"] = Ids()
            for curves in store.table("curves").frames(["curve", "fibre"]):
                by_column["curve"].add(curves["curve"].to_numpy()[ids.have(curves["fibre"])])
        return Selection(table, by_column, count)


def _shown(stream: Iterator[Value], what: str, count: int, progress: bool) -> Iterator[Value]:
    return iter(tqdm(stream, what, count, leave=False, disable=not progress or count < 100))


def _query_partition(function: Callable[..., Value], rows: Rows, *arguments: Any) -> Value:
    return function(rows, rows.of(*arguments[-1]), *arguments[:-1])


def _passing(_: Rows, partition: Partition) -> pd.DataFrame:
    return partition.rows if partition.passed.all() else partition.rows[partition.passed]


def passing_ids(_: Rows, partition: Partition) -> np.ndarray:
    return partition.rows.index.to_numpy()[partition.passed] + 1


def table_of(result: Result, client: ClientLike, workers: int | None, **options: Any) -> pd.DataFrame:
    """For `Result.table`."""
    query = Query.of(result, **options)
    table = QueriedTable(query, next(iter(query.results)))
    with scheduling(client, workers, False) as scheduler:
        return pd.concat(table.frames(scheduler), ignore_index=True)

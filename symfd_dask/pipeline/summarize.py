"""Tables by region: a stream of Dask tasks over the tiles and the tables' partitions of stored results."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from symfd_dask import validation as check
from symfd_dask.errors import InputError, RunError
from symfd_dask.pipeline.executors.cluster import ClientLike
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduling
from symfd_dask.pipeline.queries import QueriedTable, Query
from symfd_dask.results.exports.summary import SUMMARY_FORMATS, check_summary_file, write_summary
from symfd_dask.results.exports.tables import with_twins
from symfd_dask.results.listing import Results
from symfd_dask.results.outlines import are_cut, is_empty_result
from symfd_dask.results.queries.columns import in_unit, require_size, with_degrees_and_seconds
from symfd_dask.results.queries.relations import open_regions
from symfd_dask.results.result import Result
from symfd_dask.results.store import Store
from symfd_dask.results.summaries.columns import (
    Asked,
    ColumnFigures,
    extremes,
    fixed_edges,
    names_of,
    round_edges,
    tally,
    without_densities,
)
from symfd_dask.results.summaries.summary import Summary
from symfd_dask.results.summaries.tallies import Survey, Tally
from symfd_dask.results.summaries.volumes import VolumeSummary, VolumeSurvey
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.sources.zones import Grid, LabelledRegions, Zones
from symfd_dask.storage.locations import PathLike
from symfd_dask.storage.output_file import format_of
from symfd_dask.units import listed

MAX_ROWS = 1_000_000  # for one result


@dataclass(frozen=True)
class Question:
    """What is to be summed up."""

    query: Query
    grid: Any
    min_fibre_length: float | str
    by_region: bool
    means: tuple[str, ...]
    histograms: tuple[str, ...]
    bins: int | str | None

    @classmethod
    def of(
        cls,
        results: Results,
        regions: Any = None,
        grid: Any = None,
        min_fibre_length: float | str = 0,
        *,
        per_image: bool = False,
        mean: str | Iterable[str] | None = None,
        histogram: str | Iterable[str] | None = None,
        bins: int | str | None = None,
        **options: Any,
    ) -> "Question":
        if regions is not None and grid is not None:
            raise InputError("Give either regions or a grid, not both.")
        if check.flag("per_image", per_image) and grid is not None:
            raise InputError("Give either --per-image or a grid, not both.")
        query, shortest = (
            Query.of(results, regions=regions, **options),
            check.length("min_fibre_length", min_fibre_length, 0, math.inf),
        )
        means, histograms = names_of("mean", mean), names_of("histogram", histogram)
        if histograms and means:
            raise InputError("--histogram gives a table of its own. Ask for --mean in another summary.")
        if bins is not None and not histograms:
            raise InputError("--bins is for --histogram.")
        if not (query.test or means or histograms) and (query.table or query.intensities or query.border):
            raise InputError(
                "In a summary, --table, --ring and --border serve only --where, --mean and --histogram."
            )
        for result in query.results.values():
            _check_objects(result)
            if isinstance(shortest, str):
                require_size(result.store, f"A min_fibre_length of {shortest}")
        empty = [name for name, result in query.regions.items() if not per_image and is_empty_result(result)]
        if 0 < len(empty) < len(query.results):
            warnings.warn(
                f"Left out, as the results that give their regions found nothing: {', '.join(empty)}.",
                stacklevel=3,
            )
            query = replace(query, results={name: own for name, own in query.results.items() if name not in empty})
        return cls(query, grid, shortest, regions is not None and not per_image, means, histograms, bins)

    def answers(
        self, scheduler: Scheduler, progress: bool, directions: bool
    ) -> Iterator[tuple[Summary, pd.DataFrame]]:
        """For each result, its sums and its rows."""
        query, named, passed = self.query, (*self.means, *self.histograms), 0
        tables = {name: QueriedTable(query, name, named, True) for name in query.results if query.test or named}
        asked = Asked(self.means, self._edges(tables.values(), scheduler))
        for name, result in query.results.items():
            zones, store, figures = self._zones(name, scheduler), result.store, None
            if queried := tables.get(name):
                figures, survey = ColumnFigures(zones.row_count, asked), survey_of(store, zones, 0, False)
                with queried.prepared(scheduler, progress, queried.is_related) as stream:
                    tallies = stream.map(tally, scheduler.share(survey), asked)
                    selection = stream.selection(itertools.starmap(figures.add, tallies))
                store = store.selected(selection) if query.test else store
            summary = sum_up(name, survey_of(store, zones, self.min_fibre_length, directions), scheduler, progress)
            if self.by_region:
                _check_regions(summary)
            table = summary.table()
            if self.by_region and (cut := are_cut(query.regions[name])) is not None:
                table["region_on_border"] = cut[table["region"].astype(int) - 1]
            if figures:
                table = figures.added_to(table, store.selection, store.manifest.object_table)
                table = without_densities(table, query.test.columns if query.test else ())
                passed += table["count_selected"].sum() if query.test else 0
                table = figures.histograms(pd.DataFrame(summary.row_names())) if self.histograms else table
            yield summary, self._finished(table, summary)
        query.warn_if_empty(passed, "Objects outside the regions count only with --per-image." * self.by_region)

    def _finished(self, table: pd.DataFrame, summary: Summary) -> pd.DataFrame:
        table = in_unit(with_degrees_and_seconds(table, summary.store), self.query.unit)
        if not (groups := self.query.groups):
            return table
        joined = groups.joined(table, summary.name)
        joined = joined[["image", *joined.columns[table.shape[1] :], *table.columns[1:]]]
        joined.attrs["group"] = joined.columns[1 + groups.main]
        return joined

    def _edges(self, tables: Iterable[QueriedTable], scheduler: Scheduler) -> dict[str, np.ndarray]:
        """All results get the same bins."""
        edges: dict[str, Any] = {name: fixed_edges(name, self.bins) for name in self.histograms}
        names = [name for name, own in edges.items() if own is None]
        found = np.full((len(names), 2), np.inf)
        for table in tables if names else ():
            with table.prepared(scheduler, relate=table.is_related) as stream:
                found = reduce(np.minimum, stream.map(extremes, names), found)
        return edges | {
            name: round_edges(low, -high, self.bins) for name, (low, high) in zip(names, found, strict=True)
        }

    def _zones(self, name: str, scheduler: Scheduler) -> Zones:
        store = self.query.results[name].store
        zones = Zones(store.placement, store.shape, store.steps)
        if self.grid is not None:
            zones = Grid(self.grid, store.placement, store.shape, store.steps)
        elif self.by_region:
            opened = open_regions(self.query.regions[name], store)
            zones = _labelled_regions(opened, zones, scheduler) if isinstance(opened, LabelImage) else opened
        if (rows := zones.row_count) > MAX_ROWS:
            raise InputError(f"{name} would have {rows:,} rows; the limit is {MAX_ROWS:,}. Use a larger --grid.")
        return zones


def _check_objects(result: Result) -> None:
    manifest, again = result.store.manifest, "Run its command again"
    result.require_objects()
    if "fibres" not in manifest.tables and manifest.options.mask:
        raise InputError(
            f"{result.path} does not record the area inside its mask. {again}, which measures no tile anew."
        )
    if "fibres" not in manifest.tables:
        warnings.warn(
            f"{result.path} is from version 0.1: it has no fibres or nodes, and any missing pixels count in its "
            f"area. {again}, which measures no tile anew.",
            stacklevel=4,
        )


def _labelled_regions(image: LabelImage, whole: Zones, scheduler: Scheduler) -> Zones:
    found, planes, held = [np.empty(0, np.int64)], [np.empty(0, np.int64)], 0
    tiles, per_plane = (
        range(len(image.tiling)),
        image.tiling.down * image.tiling.across * math.prod(whole.extent[:-2]),
    )
    try:
        for tile, in_tile in scheduler.map(
            LabelImage.labels_in, tiles, "tile {} of the labels".format, scheduler.share(image)
        ):
            found.append(in_tile)
            planes.append(np.full(len(in_tile), tile // per_plane))
            if (held := held + len(in_tile)) > MAX_ROWS:  # too many, unless they repeat
                image.check_labels(np.unique(np.concatenate(found)), MAX_ROWS)
                held = 0
    except RunError as error:
        raise error.__cause__ if isinstance(error.__cause__, InputError) else error from None
    labels, firsts, inverse = np.unique(np.concatenate(found), return_index=True, return_inverse=True)
    if not len(labels):
        raise InputError("The label image is zero all over, so it has no region.")
    zones, numbers = LabelledRegions(image, labels, whole), np.concatenate(planes)
    if image.has_objects_by_plane and (numbers[firsts][inverse] == numbers).all():
        zones.own_planes = numbers[firsts]
    return zones


def _check_regions(summary: Summary) -> None:
    names, areas = summary.zones.columns()["region"], np.bincount(summary.zones.by_row()[1], summary.count("area"))
    empty = [name for name, area in zip(names, areas, strict=True) if not area]
    if len(empty) == len(names):
        raise InputError(f"No region lies on the part of {summary.name} that was analysed.")
    if empty:
        warnings.warn(f"No pixel of {summary.name} was analysed in: {listed(empty)}.", stacklevel=4)


def survey_of(store: Store, zones: Zones, min_fibre_length: float | str, directions: bool) -> Survey:
    return (VolumeSurvey if store.axes == "zyx" else Survey)(store, zones, min_fibre_length, directions)


def sum_up(name: str, survey: Survey, scheduler: Scheduler, progress: bool) -> Summary:
    summary = VolumeSummary(name, survey) if isinstance(survey, VolumeSurvey) else Summary(name, survey)
    store, kind = survey.store, survey.store.manifest.object_table
    tables = set(store.manifest.tables) - {"curves"} if kind == "curves" else {"points", kind}
    items: list[Any] = [*range(len(survey.tiling))]
    items += [(table, first) for table in sorted(tables) for first in store.table(table).partitions()]
    stream = scheduler.map(_tally, items, lambda item: f"{item} of {name}", scheduler.share(survey))
    for _, tallies in tqdm(stream, "summary", len(items), leave=False, disable=not progress or len(items) < 100):
        summary.add(tallies)
    return summary


def _polygons(survey: Survey, scheduler: Scheduler) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    tiles, shared = range(len(survey.tiling)), scheduler.share(survey)
    found = dict(scheduler.map(Survey.polygons_of_tile, tiles, survey.tiling.describe, shared))
    return (found[index] for index in tiles)


def _tally(survey: Survey, item: int | tuple[str, int]) -> list[Tally]:
    return survey.of_tile(item) if isinstance(item, int) else survey.of_partition(*item)


def summarize(
    results: Results,
    regions: Any = None,
    grid: float | str | None = None,
    *,
    output: PathLike | None = None,
    min_fibre_length: float | str = 0,
    where: str | None = None,
    table: str | None = None,
    mean: str | Iterable[str] | None = None,
    histogram: str | Iterable[str] | None = None,
    bins: int | str | None = None,
    per_image: bool = False,
    border: str | int | None = None,
    ring: float | str | None = None,
    unit: str | None = None,
    groups: Any = None,
    source: Any = None,
    client: ClientLike = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> pd.DataFrame:
    """Count and measure the objects of stored results, by image, region or grid cell.

    Parameters
    ----------
    results : Result or path, several of them, or the folder of a batch
        What to sum up.
    regions : path, label image or Result, optional
        The zones are the named polygons of GeoJSON, ImageJ ROIs, a shapefile or a GeoPackage, which may
        overlap; an image's labels; or a result's outlines. For many results, also a list with one for
        each, or a folder with a file or a result for each.
    grid : float or str, optional
        The zones are squares, or in a volume cubes, of this side, such as 256 or "100um".
    output : path, optional
        Also write the table as .csv, .parquet, .geojson or .gpkg; or a grid as a heat map, .ome.zarr or .tif.
    min_fibre_length : float or str
        Shorter fibres are left out of the fibres' count and means.
    where : str, optional
        Sum up only the objects that pass a test, as for `export`, and add their share.
    table : str, optional
        Whose columns `where`, `mean` and `histogram` name. The default has the curves, blobs or surfaces.
    mean : str or sequence of str, optional
        Columns whose mean over the objects is added, as COLUMN_mean.
    histogram : str or sequence of str, optional
        Give these columns' histograms in place of the figures, with a row for each bin.
    bins : int or str, optional
        About how many bins those have, or "START:STOP:STEP".
    per_image : bool
        Give a row for the whole image, although `regions` give the objects their distances and angles.
    border, ring, unit, groups, source : optional
        As for `export`.
    client, workers, overwrite, progress : optional
        As for `run`.

    Returns
    -------
    DataFrame
        A row for each image, zone and plane or volume. The manual's page on summaries lists its columns.

    Examples
    --------
    >>> import tempfile, symfd_dask as sfd
    >>> image = np.zeros((64, 200))
    >>> image[30:35] = 100
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = sfd.summarize(sfd.run(image, folder, sfd.Ridges(polarity="bright")), grid=100)
    >>> table[["region", "area", "alignment"]].round(2).to_numpy().tolist()
    [['r0c0', 6400, 1.0], ['r0c1', 6400, 1.0]]
    """
    question = Question.of(
        results, regions, grid, min_fibre_length, where=where, table=table, mean=mean, histogram=histogram,
        bins=bins, per_image=per_image, border=border, ring=ring, unit=unit, groups=groups, source=source,
    )  # fmt: skip
    return answer(question, output, overwrite, client, workers, progress)


def answer(
    question: Question,
    output: PathLike | None = None,
    overwrite: bool = False,
    client: ClientLike = None,
    workers: int | None = None,
    progress: bool = False,
    draw: Callable[[Summary, Scheduler], object] | None = None,
) -> pd.DataFrame:
    """`draw` gets each result's summary, with its histogram of directions."""
    query = question.query
    location = output and check_summary_file(
        output, overwrite, query.inputs, len(query.results), question.grid is not None
    )
    kind = location and format_of(location, SUMMARY_FORMATS)
    if kind in ("geojson", "geopackage"):
        next(iter(query.results.values())).store.require_planes("GeoJSON" if kind == "geojson" else "A GeoPackage")
    if question.histograms and kind not in (None, "csv", "parquet"):
        raise InputError("Histograms are tables. Write CSV or Parquet.")
    tables = []
    with scheduling(client, workers, progress) as scheduler:
        for summary, rows in question.answers(scheduler, progress, directions=bool(draw)):
            tables.append((rows, summary.store))
            if draw:
                draw(summary, scheduler)
        columns = {name: None for frame, _ in tables for name in frame}
        table = pd.concat([with_twins(frame, columns, store) for frame, store in tables], ignore_index=True)
        table.attrs = rows.attrs
        if location:
            write_summary(table, summary, str(location), partial(_polygons, summary.survey, scheduler))
    return table

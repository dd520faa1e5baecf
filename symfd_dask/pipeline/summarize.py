"""Tables by region: a stream of Dask tasks over the tiles and the tables' partitions of stored results."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from symfd_dask import validation as check
from symfd_dask.errors import InputError, RunError
from symfd_dask.pipeline.executors.cluster import ClientLike
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduling
from symfd_dask.results.companions import companions_of, is_folder_of_files
from symfd_dask.results.exports.summary import SUMMARY_FORMATS, check_summary_file, write_summary
from symfd_dask.results.exports.tables import with_twins
from symfd_dask.results.listing import Results, open_results
from symfd_dask.results.outlines import is_empty_result, outlines_if_result
from symfd_dask.results.result import Result
from symfd_dask.results.store import Store
from symfd_dask.results.summaries.summary import Summary
from symfd_dask.results.summaries.tallies import Survey, Tally
from symfd_dask.results.summaries.volumes import VolumeSummary, VolumeSurvey
from symfd_dask.sources.formats.opening import is_image
from symfd_dask.sources.masks.label_image import LabelImage
from symfd_dask.sources.zones import DrawnRegions, Grid, LabelledRegions, Zones
from symfd_dask.storage.locations import PathLike, normalise
from symfd_dask.storage.output_file import format_of
from symfd_dask.units import listed, micrometres_per

MAX_ROWS = 1_000_000  # for one result


@dataclass(frozen=True)
class Question:
    """What is to be summed up."""

    results: dict[str, Result]
    regions: dict[str, Any]  # for each result, if there are any
    grid: Any
    min_fibre_length: float | str

    @classmethod
    def of(cls, results: Results, regions: Any, grid: Any, min_fibre_length: float | str) -> "Question":
        if regions is not None and grid is not None:
            raise InputError("Give either regions or a grid, not both.")
        opened, shortest = open_results(results), check.length("min_fibre_length", min_fibre_length, 0, math.inf)
        for result in opened.values():
            _check_objects(result)
            place = result.store.placement
            if isinstance(shortest, str) and not (place.pixel_size and micrometres_per(place.unit)):
                raise InputError(
                    f"min_fibre_length is {shortest!r}, but the pixel size of {result.path} is not known."
                )
        if regions is None:
            return cls(opened, {}, grid, shortest)
        by_name = _regions_by_result(regions, opened)
        empty = [name for name, result in by_name.items() if is_empty_result(result)]
        if 0 < len(empty) < len(opened):
            warnings.warn(
                f"Left out, as the results that give their regions found nothing: {', '.join(empty)}.",
                stacklevel=3,
            )
            opened = {name: result for name, result in opened.items() if name not in empty}
        return cls(opened, by_name, grid, shortest)

    @property
    def inputs(self) -> list[str | None]:
        given = (item.store.location if isinstance(item, Result) else item for item in self.regions.values())
        files = [normalise(item) for item in given if isinstance(item, str | os.PathLike)]
        return [*files, *(location for result in self.results.values() for location in result.store.inputs)]

    def summaries(self, scheduler: Scheduler, progress: bool, directions: bool = False) -> Iterator[Summary]:
        for name, result in self.results.items():
            survey = survey_of(result.store, self._zones(name, scheduler), self.min_fibre_length, directions)
            summary = sum_up(name, survey, scheduler, progress)
            if self.regions:
                _check_regions(summary)
            yield summary

    def _zones(self, name: str, scheduler: Scheduler) -> Zones:
        store, regions = self.results[name].store, outlines_if_result(self.regions.get(name))
        zones = Zones(store.placement, store.shape, store.steps)
        if self.grid is not None:
            zones = Grid(self.grid, store.placement, store.shape, store.steps)
        elif isinstance(regions, str | os.PathLike) and not is_image(normalise(regions)):
            zones = DrawnRegions(normalise(regions), zones)
        elif regions is not None:
            zones = _labelled_regions(LabelImage(regions, store.placement, store.shape), zones, scheduler)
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


def _regions_by_result(regions: Any, results: dict[str, Result]) -> dict[str, Any]:
    """One for all; a list with one for each; or a folder with a file or a result for each."""
    names = list(results)
    if isinstance(regions, list | tuple):
        if len(regions) != len(names):
            raise InputError(
                f"A list of regions needs an item for each of the {len(names)} results, not {len(regions)}."
            )
        return dict(zip(names, regions, strict=True))
    if not (isinstance(regions, str | os.PathLike | Result) or hasattr(regions, "dtype")):
        raise InputError(
            f"regions must be a result, or a drawing such as a GeoJSON file or a label image, not "
            f"{type(regions).__name__}."
        )
    if not is_folder_of_files(regions):
        return dict.fromkeys(names, regions)
    sources = {name: result.store.manifest.source.path for name, result in results.items()}
    return dict(zip(names, companions_of(sources, regions, "regions for each result"), strict=True))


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
        Also write the table as .csv, .parquet or .geojson; or a grid as a heat map, .ome.zarr or .tif.
    min_fibre_length : float or str
        Shorter fibres are left out of the fibres' count and means.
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
    question = Question.of(results, regions, grid, min_fibre_length)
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
    location = output and check_summary_file(
        output, overwrite, question.inputs, len(question.results), question.grid is not None
    )
    if location and format_of(location, SUMMARY_FORMATS) == "geojson":
        next(iter(question.results.values())).store.require_planes("GeoJSON")
    tables = []
    with scheduling(client, workers, progress) as scheduler:
        for summary in question.summaries(scheduler, progress, directions=bool(draw)):
            tables.append((summary.table(), summary.store))
            if draw:
                draw(summary, scheduler)
        columns = {name: None for frame, _ in tables for name in frame}
        table = pd.concat([with_twins(frame, columns, store) for frame, store in tables], ignore_index=True)
        if location:
            write_summary(table, summary, str(location), partial(_polygons, summary.survey, scheduler))
    return table

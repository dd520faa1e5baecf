"""Many inputs, one result each, and a table of how they went.

Small images run side by side, as a task each, and large ones one after another.
"""

import itertools
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from symfd_dask.errors import InputError, RunError
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.arguments import Run, checked_tile, checked_zarr_format
from symfd_dask.pipeline.execution import execute
from symfd_dask.pipeline.executors.cluster import SchedulerLostError, connected, thread_count
from symfd_dask.pipeline.executors.resources import available_cores, checked_memory, checked_workers
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduler_for
from symfd_dask.pipeline.parts import checked_part, forget_parts, images_of_part
from symfd_dask.pipeline.plan import Plan, plan_for
from symfd_dask.results.claim import check_output
from symfd_dask.results.companions import is_folder_of_files, masks_for, result_names, warn_of_orphans
from symfd_dask.results.describe import is_result
from symfd_dask.results.manifest import WORK
from symfd_dask.results.totals import physical_totals
from symfd_dask.sources.companions import without_cellposes_files
from symfd_dask.sources.formats.opening import is_zarr
from symfd_dask.sources.listing import Listing, is_batch, list_images
from symfd_dask.storage.csv_file import write_csv
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import Locations, PathLike, normalise, redact
from symfd_dask.storage.output_file import output_file
from symfd_dask.storage.text import terminal_safe
from symfd_dask.validation import checked_unit

if TYPE_CHECKING:
    from distributed import Client

Outcome = dict[str, Any]  # a run's summary, with its status
_SMALL = 2048 * 2048  # pixels; such an image has too few tiles to keep many workers busy
_LEAST_TILE = 512 * 512
_opening = threading.Lock()  # readers change the warning filters, which all threads share
SUMMARY = "summary.csv"
_FIGURES = {
    "objects": "Int64", "total_length": float, "median_width": float, "min_contrast": float,
    "tiles_total": "Int64", "tiles_computed": "Int64", "tiles_reused": "Int64", "tiles_skipped": "Int64",
    "seconds": float,
}  # fmt: skip
_COLUMNS = ["input", "output", "status", *_FIGURES, "error", "width_hint"]
_WHERE_GIVEN = ("total_area", "planes_hint")  # columns only if some image has them


def find_inputs(sources: PathLike | Iterable[PathLike], mask: Any = None, slices: bool = False) -> Listing:
    """The images that some paths, folders and patterns name, with a warning of what is left out.

    With `slices`, each folder or pattern is one stack.
    """
    sources = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if slices and not all(map(is_batch, sources)):
        raise InputError(
            "With --slices, each input is one stack: a folder, or a pattern in quotes, such as 'z*.tif'."
        )
    listing = Listing(list(dict.fromkeys(map(normalise, sources)))) if slices else list_images(sources, _is_ours)
    if is_folder_of_files(mask):
        images = without_cellposes_files(listing.images)
        listing.left_out |= dict.fromkeys(
            sorted(set(listing.images) - set(images)), "a mask or picture of cellpose"
        )
        listing.images = images
    if listing.left_out:
        warnings.warn(listing.describe_left_out(), stacklevel=3)
    return listing


def _is_ours(location: str) -> bool:
    """Results among the inputs are passed over."""
    if location.endswith(f"/{SUMMARY}"):
        return True
    begun = location.endswith(".ome.zarr") and Folder(location).exists(WORK)  # by another part, just now
    return begun or is_result(location)


def run_batch(
    inputs: PathLike | Iterable[PathLike], output: PathLike, detector: Detector, **options: Any
) -> pd.DataFrame:
    """Run a detector on many images. A bad one is recorded, and does not stop the others.

    Parameters
    ----------
    inputs : folder, glob pattern, or several paths
        The images.
    output : folder
        It gets NAME.ome.zarr for each input and, unless `part` is given, summary.csv.
    detector : Edges, Ridges, Blobs, Sheets or Strongest
        What to find.
    **options
        As for `run`. With more images than parts, `part` shares out whole images. `mask` may be a folder
        with a file or a result for each image. With `slices`, each input is the folder of one stack.
        `unit` is that of the summary's physical totals.

    Returns
    -------
    DataFrame
        The summary: a row for each input, whose `status` is "ok", "partial" or "failed". Its
        `attrs["left_out"]` gives the other files of a folder, each with the reason.
    """
    mask, unit = options.pop("mask", None), checked_unit(options.pop("unit", None))
    listing, folder = find_inputs(inputs, mask, options.get("slices", False)), Folder(normalise(output))
    sources, names = listing.images, [f"{name}.ome.zarr" for name in result_names(listing.images, folder.location)]
    client, progress = options.pop("client", None), options.pop("progress", False)
    # These mistakes are no single image's.
    part = checked_part(options.get("part"), options.get("overwrite", False))
    workers, memory = checked_workers(options.get("workers")), checked_memory(options.get("memory"))
    checked_tile(options.get("tile"))
    checked_zarr_format(options.get("zarr_format", 2))
    _check_folder(folder, sources)
    masks = masks_for(sources, mask) if is_folder_of_files(mask) else [mask] * len(sources)
    chosen = part and images_of_part(folder, names, part)
    if chosen is not None:
        del options["part"]

    rows = {
        name: {"input": redact(source), "output": name, "status": "partial"}
        for source, name in zip(sources, names, strict=True)
    }
    todo = {
        name: partial(Run.of, source, detector, mask=its_mask, **options)
        for source, name, its_mask in zip(sources, names, masks, strict=True)
        if chosen is None or name in chosen
    }
    with connected(client, workers, memory, progress) as cluster:
        for number, (name, outcome) in enumerate(_run_all(todo, folder, cluster, progress), 1):
            rows[name] |= outcome
            if progress:
                print(
                    f"[{number}/{len(todo)}] {terminal_safe(rows[name]['input'])}: {outcome['status']}",
                    file=sys.stderr,
                )
    columns = _COLUMNS + [name for name in _WHERE_GIVEN if any(name in row for row in rows.values())]
    summary = pd.DataFrame(list(rows.values()), columns=columns).astype(_FIGURES)
    summary = summary.join(pd.DataFrame([physical_totals(row, unit) for row in rows.values()]))
    if not part:
        forget_parts(folder)
        warn_of_orphans(folder.location, names)
        with output_file(f"{folder.location}/{SUMMARY}") as path:
            write_csv([summary], path)
    summary.attrs["left_out"] = {redact(path): reason for path, reason in listing.left_out.items()}
    return summary


def _check_folder(folder: Folder, sources: list[str]) -> None:
    name = redact(folder.location)
    if folder.filesystem.isfile(folder.path()) or folder.exists(WORK) or is_zarr(folder.location):
        raise InputError(f"Several inputs need a folder for their results, and {name} is a file or an image.")
    if Locations(sources).overlap(f"{folder.location}/{SUMMARY}"):
        raise InputError(f"The output {name} lies inside an input. Choose another folder.")
    earlier = folder.read(SUMMARY)
    if earlier is not None and not earlier.removeprefix(b"\xef\xbb\xbf").startswith(b"input,output,status"):
        raise InputError(f"{name} has a {SUMMARY} that symfd did not write. Move it, or choose another folder.")


class _Planned(NamedTuple):
    """It holds no open image, since many wait for their turn, and each would keep its file and its pixels."""

    name: str
    location: str
    prepare: Callable[[], Run]
    plan: Plan
    small: bool


def _run_all(
    runs: Mapping[str, Callable[[], Run]], folder: Folder, client: "Client | None", progress: bool
) -> Iterator[tuple[str, Outcome]]:
    """Each run's outcome, as they finish."""
    refused: dict[str, Outcome] = {}
    threads = thread_count(client) if client else available_cores()

    def planned() -> Iterator[_Planned]:
        for name, prepare in runs.items():
            try:
                run, location = _opened(prepare), f"{folder.location}/{name}"
                check_output(location, run.inputs)
                pixels = math.prod(run.image.shape)
                small = pixels <= _SMALL and len(runs) >= min(threads, pixels / _LEAST_TILE)
                yield _Planned(name, location, prepare, plan_for(run, location, client, small), small)
            except SchedulerLostError:
                raise
            except Exception as error:  # whatever is wrong with one image must not cost the others
                refused[name] = _failure(error)

    for workers, group in itertools.groupby(planned(), lambda item: item.small and item.plan.workers):
        items = iter(group)
        if workers:
            yield from _side_by_side(items, client, workers)
        for item in items:
            yield item.name, _outcome(item, scheduler_for(client, item.plan.workers), progress)
    yield from refused.items()


def _side_by_side(
    group: Iterator[_Planned], client: "Client | None", workers: int
) -> Iterator[tuple[str, Outcome]]:
    """If one kills its workers, those that were under way are run again, each alone."""
    under_way: dict[str, _Planned] = {}
    noted = (under_way.setdefault(item.name, item) for item in group)
    try:
        with scheduler_for(client, workers) as scheduler:
            for item, outcome in scheduler.map(_run_image, noted, lambda item: item.name):
                yield under_way.pop(item.name).name, outcome
    except SchedulerLostError:
        raise
    except RunError:
        for item in under_way.values():
            yield item.name, _outcome(item, scheduler_for(client, workers), False)


def _opened(prepare: Callable[[], Run]) -> Run:
    with _opening:
        return prepare()


def _run_image(item: _Planned) -> Outcome:
    return _outcome(item, Scheduler(), False)


def _outcome(item: _Planned, scheduler: Scheduler, progress: bool) -> Outcome:
    try:
        result = execute(_opened(item.prepare), item.location, item.plan, scheduler, progress, time.perf_counter())
    except SchedulerLostError:
        raise
    except Exception as error:
        return _failure(error)
    return result.summary | {"output": item.name, "status": "ok" if result.complete else "partial"}


def _failure(error: Exception) -> Outcome:
    return {"status": "failed", "error": redact(str(error) or type(error).__name__)}

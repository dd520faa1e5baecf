"""Looking for damage in every file of a result, as a stream of Dask tasks."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tqdm import tqdm

from symfd_dask.errors import DamagedResultError
from symfd_dask.pipeline.executors.cluster import ClientLike
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduling
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.result import Result, open_result
from symfd_dask.results.store import AREA_STAGE, MAPS_STAGE, ROUNDED_STAGE, Store, level_stage
from symfd_dask.storage.locations import PathLike

OBJECTS = "objects"  # stands for all the stages that make the tables and the labels' first level
_EXACT, _EXCLUDED = "exact", "excluded"
Redo = dict[str, set[int]]  # the tasks of each stage whose files are damaged


class Check(NamedTuple):
    stage: str
    task: int
    subject: str  # "maps", the name of some labels or a table, or one of the two above
    level: int | None  # None for a table
    number: int  # of the tile, or the table's partition


def checks_of_maps(store: Store, tiles: Sequence[int]) -> Iterator[Check]:
    """Of what is finished: among these tiles, and of the pyramid."""
    manifest, maps, exact = store.manifest, store.maps, store.checkpoints(MAPS_STAGE)
    done = exact | store.checkpoints(ROUNDED_STAGE)
    for index in tiles:
        if store.map_names and (manifest.maps_complete or index in done):
            yield from (
                Check(MAPS_STAGE, index, "maps", level, index) for level in range(1 + maps.tiles_write_level_1)
            )
        if index in exact and not manifest.stores_exact_maps:
            yield Check(MAPS_STAGE, index, _EXACT, 0, index)
    for level in range(1 + maps.tiles_write_level_1, maps.levels if store.map_names else 0):
        stage = level_stage("maps", level)
        blocks = range(len(maps.tiling(level))) if manifest.maps_complete else sorted(store.checkpoints(stage))
        yield from (Check(stage, index, "maps", level, index) for index in blocks)


def checks_of_objects(store: Store) -> Iterator[Check]:
    """Of finished objects. A table's partition -1 stands for its list of partitions."""
    for table in store.manifest.tables:
        try:
            partitions = store.table(table).partitions()
        except DamagedResultError:
            partitions = [-1, *store.table(table).listed()]
        yield from (Check(OBJECTS, 0, table, None, partition) for partition in partitions)
    for name, labels in store.labels.items():
        for level in range(labels.levels):
            stage = level_stage("labels", level) if level else OBJECTS
            for index in range(len(labels.tiling(level))):
                yield Check(stage, index, name, level, index)
    if store.excluded:
        yield from (
            Check(AREA_STAGE, index, _EXCLUDED, 0, index) for index in range(len(store.excluded.tiling(0)))
        )


def check_files(store: Store, check: Check) -> list[DamagedResultError]:
    if check.level is not None:
        return _pyramid(store, check.subject).damage_in(check.level, check.number)
    try:
        if check.number < 0:
            store.table(check.subject).partitions()
        else:
            store.table(check.subject).check(check.number)
    except DamagedResultError as error:
        return [error]
    return []


def _pyramid(store: Store, subject: str) -> Multiscale:
    if subject == "maps":
        return store.maps
    if subject == _EXACT:
        return store.exact
    return store.excluded if subject == _EXCLUDED and store.excluded else store.labels[subject]


def verify(
    result: Result | PathLike, *, client: ClientLike = None, workers: int | None = None, progress: bool = False
) -> dict[str, str]:
    """Check every file of a result. Of an unfinished one, the maps that are done are checked.

    Parameters
    ----------
    result : Result or path
        It is not changed.
    client, workers, progress : optional
        As for `run`.

    Returns
    -------
    dict
        What is wrong with each damaged file, by its path. It is empty if the result is whole.

    Examples
    --------
    >>> import os, tempfile, numpy as np, symfd_dask as sfd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = sfd.run(np.eye(64), folder, sfd.Ridges())
    ...     os.remove(f"{folder}/0/0/0/0")
    ...     list(sfd.verify(result).values())
    ['is missing']
    """
    try:
        store = open_result(
            result.store.location if isinstance(result, Result) else result, allow_incomplete=True
        ).store
    except DamagedResultError as error:
        return {error.file: error.problem}
    checks = list(checks_of_maps(store, range(len(store.maps.tiling(0)))))
    if store.manifest.found:
        checks += checks_of_objects(store)
    errors = list(store.damaged_descriptions().values())
    with scheduling(client, workers, progress) as scheduler:
        for _, found in _checked(store, checks, scheduler, progress):
            errors += found
    return dict(sorted((error.file, error.problem) for error in errors))


def tasks_to_redo(store: Store, checks: Iterable[Check], scheduler: Scheduler, progress: bool) -> Redo:
    redo: Redo = {}
    for check, found in _checked(store, list(checks), scheduler, progress):
        if found:
            redo.setdefault(check.stage, set()).add(check.task)
    return redo


def _checked(
    store: Store, checks: list[Check], scheduler: Scheduler, progress: bool
) -> Iterator[tuple[Check, list[DamagedResultError]]]:
    if checks:
        stream = scheduler.map(
            check_files, checks, lambda check: f"checking the {check.subject}", scheduler.share(store)
        )
        yield from tqdm(stream, "checking", len(checks), leave=False, disable=not progress or len(checks) < 200)

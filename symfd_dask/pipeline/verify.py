"""Looking for damage in every file of a result, as a stream of Dask tasks."""

from collections.abc import Iterable, Iterator

from tqdm import tqdm

from symfd_dask.errors import DamagedResultError
from symfd_dask.pipeline.executors.cluster import ClientLike
from symfd_dask.pipeline.executors.schedulers import Scheduler, scheduling
from symfd_dask.results.checks import Check, check_files, checks_of_maps, checks_of_objects
from symfd_dask.results.result import Result, open_result
from symfd_dask.results.store import Store
from symfd_dask.storage.locations import PathLike

Redo = dict[str, set[int]]  # the tasks of each stage whose files are damaged


def verify(
    result: Result | PathLike, *, client: ClientLike = None, workers: int | None = None, progress: bool = False
) -> dict[str, str]:
    """Check every file of a result. Of an unfinished one, the maps that are done are checked.

    Parameters
    ----------
    result : Result or path
    client, workers, progress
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

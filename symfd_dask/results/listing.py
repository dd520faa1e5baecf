"""Which results some paths and batch folders stand for, and a short name for each."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

from symfd_dask.errors import InputError
from symfd_dask.results.describe import is_result
from symfd_dask.results.manifest import WORK, read_manifest
from symfd_dask.results.result import Result, open_result
from symfd_dask.results.store import Store
from symfd_dask.sources.listing import is_batch, is_there, matches, short_names
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import PathLike, normalise, redact

Results: TypeAlias = "Result | PathLike | Iterable[Result | PathLike]"


def is_one_result(results: Results) -> bool:
    if not isinstance(results, str | os.PathLike):
        return isinstance(results, Result)
    return not is_batch(results) or Folder(normalise(results)).exists(WORK)


def open_results(results: Results) -> dict[str, Result]:
    """By name. Those in a folder that are unfinished are left out, with a warning."""
    found: dict[str, Result] = {}
    for item in [results] if isinstance(results, Result | str | os.PathLike) else results:
        if not isinstance(item, Result | str | os.PathLike):
            raise InputError(f"Expected a result or its path, not {type(item).__name__}. Store one with run.")
        opened = (
            [open_result(item)] if isinstance(item, Result) or is_one_result(item) else _in_folder(normalise(item))
        )
        found |= {result.store.location: result for result in opened}
    if not found:
        raise InputError("No results were given.")
    names = (name.encode("utf-8", "backslashreplace").decode() for name in short_names(list(found)))
    return dict(zip(names, found.values(), strict=True))


def result_locations(folder: str) -> list[str]:
    """Of a folder or a pattern, be they unfinished or damaged."""
    if not (found := list(filter(is_result, matches(folder)))):
        raise InputError(f"{redact(folder)} is not a symfd result, and holds none.")
    return found


def _in_folder(location: str) -> list[Result]:
    finished, unfinished = [], []
    for path in matches(location):
        if (manifest := read_manifest(path)) and manifest.complete:
            finished.append(Result(Store(path, manifest)))
        elif manifest or Folder(path).exists(WORK):
            unfinished.append(os.path.basename(redact(path)))
    left_out = f"Left out, as their runs have not finished: {', '.join(unfinished)}." if unfinished else ""
    if not finished:
        raise InputError(f"{redact(location)} is not a symfd result, and holds none. {left_out}".strip())
    if unfinished:
        warnings.warn(left_out, stacklevel=4)
    _warn_of_twins(finished)
    return finished


def _warn_of_twins(results: list[Result]) -> None:
    """Results of one file with the same settings, perhaps from before it was renamed, would count it twice."""
    alike: dict[str, list[Result]] = {}
    for result in results:
        manifest = result.store.manifest
        if manifest.source.path:
            key = repr((replace(manifest.source, path=None), manifest.parameters, manifest.options))
            alike.setdefault(key, []).append(result)
    twins = []
    for group in (group for group in alike.values() if len(group) > 1):
        paths = [str(result.store.manifest.source.path) for result in group]
        if len(set(paths)) < len(paths) or len({is_there(path) for path in paths}) > 1:
            twins.append(" and ".join(os.path.basename(result.path) for result in group[:3]))
    if twins:
        warnings.warn(
            f"These are results of the same image, which then counts more than once: {'; '.join(twins[:10])}. "
            "Delete the older ones.",
            stacklevel=5,
        )

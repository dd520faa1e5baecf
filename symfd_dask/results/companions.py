"""Which result in a folder belongs to which image. Its manifest decides, as names depend on the others."""

import os
import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.results.describe import is_result
from symfd_dask.results.manifest import earlier_manifest
from symfd_dask.sources.companions import named_after
from symfd_dask.sources.formats.opening import open_container
from symfd_dask.sources.image import SourceRecord
from symfd_dask.sources.listing import is_batch, is_there, matches, short_names
from symfd_dask.sources.masks.opening import means_tissue
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import PathLike, is_url, normalise, redact
from symfd_dask.units import listed

_SUFFIX = ".ome.zarr"


def _same_file(location: str) -> str:
    return redact(location) if is_url(location) else os.path.normcase(os.path.realpath(location))


def _sources_of(locations: list[str]) -> dict[str, SourceRecord]:
    """Of those that are results of files."""
    manifests = ((location, earlier_manifest(location)) for location in locations if location.endswith(".zarr"))
    return {location: manifest.source for location, manifest in manifests if manifest and manifest.source.path}


def result_names(sources: list[str], folder: str) -> list[str]:
    """Each image's name in a batch. One that has a result keeps its name, and no other takes that."""
    entries = [] if Folder(folder).filesystem.isfile(Folder(folder).path()) else Folder(folder).names()
    found = _sources_of([f"{folder}/{name}" for name in entries if name.endswith(_SUFFIX)])
    earlier = {os.path.basename(location).removesuffix(_SUFFIX): record for location, record in found.items()}
    usual, files = short_names(sources), list(map(_same_file, sources))
    counts, by_file, moved = Counter(files), dict[str, list[str]](), dict[str, list[str]]()
    for name, record in earlier.items():
        file = _same_file(str(record.path))
        by_file.setdefault(file, []).append(name)
        if file not in counts:
            moved.setdefault(os.path.basename(str(record.path)), []).append(name)
    names: list[str | None] = []
    for source, file, name in zip(sources, files, usual, strict=True):
        results = by_file.get(file, [])
        if name in results:
            names.append(name)
        elif results and counts[file] == 1:
            names.append(results[0])
        else:
            names.append(_claimed(source, name, moved.get(os.path.basename(redact(source)), []), earlier))
    taken = {name.lower() for name in earlier}
    return [
        name or _free_name(source, first, taken) for name, source, first in zip(names, sources, usual, strict=True)
    ]


def _claimed(source: str, usual: str, namesakes: list[str], earlier: dict[str, SourceRecord]) -> str | None:
    """The result that an image had before it was moved, which is then taken from the `namesakes`."""
    with suppress(InputError):  # the run will say what is wrong with it
        identity = open_container(source).identity() if namesakes else None
        for name in sorted(namesakes, key=lambda name: name != usual):
            if earlier[name].identity == identity:
                namesakes.remove(name)
                return name
    # The same name, and the old file gone: it has been replaced, which the run refuses or overwrites.
    if usual in namesakes and not is_there(str(earlier[usual].path)):
        namesakes.remove(usual)
        return usual
    return None


def _free_name(source: str, usual: str, taken: set[str]) -> str:
    """With as much more of its path as it takes."""
    names = redact(source).replace(os.sep, "/").split("/")
    longer = ("_".join(names[-depth:]).replace(":", "") for depth in range(1, len(names) + 1))
    numbered = (f"{usual}_{number}" for number in range(2, len(taken) + 3))
    name = next(
        name for group in ([usual], list(longer)[1:], numbered) for name in group if name.lower() not in taken
    )
    taken.add(name.lower())
    return name


def warn_of_orphans(folder: str, names: list[str]) -> None:
    """Of the results besides these whose images are gone, as when a bad one was taken out of a study."""
    others = sorted({name for name in Folder(folder).names() if name.endswith(_SUFFIX)} - set(names))
    orphans = [
        os.path.basename(location)
        for location, record in _sources_of([f"{folder}/{name}" for name in others]).items()
        if not is_there(str(record.path))
    ]
    if orphans:
        warnings.warn(
            f"{redact(folder)} also holds results whose images are gone: {listed(orphans)}. Summaries and "
            "exports count them until you delete them.",
            stacklevel=3,
        )


def is_folder_of_files(source: Any) -> bool:
    """Whether a mask or some regions are a folder or a pattern, with one for each image."""
    if not isinstance(source, str | os.PathLike) or means_tissue(source):
        return False
    return is_batch(source) and not is_result(normalise(source))


def masks_for(sources: list[str], folder: PathLike) -> list[str]:
    return companions_of(dict(zip(short_names(sources), sources, strict=True)), folder, "a mask for each image")


def companions_of(sources: dict[str, str | None], folder: PathLike, what: str) -> list[str]:
    """For each image's name and path: the result that was made from it, or else what is named after it."""
    files = {name: path and _same_file(path) for name, path in sources.items()}
    by_file: dict[str | None, list[str]] = {}
    for location, record in _sources_of(matches(normalise(folder))).items():
        by_file.setdefault(_same_file(str(record.path)), []).append(location)
    found = {name: results[0] for name, file in files.items() if len(results := by_file.get(file, [])) == 1}
    rest = [name for name in sources if name not in found]
    passed_over = {*found.values(), *filter(None, sources.values())}
    found |= dict(zip(rest, named_after(rest, folder, what, passed_over), strict=True))
    return [found[name] for name in sources]

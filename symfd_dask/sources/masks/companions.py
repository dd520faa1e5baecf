"""The files of regions or marks that go with some images."""

import os
import re
from functools import lru_cache

from symfd_dask.errors import InputError
from symfd_dask.sources.listing import matches, short_names
from symfd_dask.storage.locations import PathLike, normalise, redact

_DRAWING_SUFFIXES = (".gz", ".zip", ".geojson", ".json")
_OTHER_DRAWINGS = (".gpkg", ".shp", ".kml", ".roi", ".qpdata", ".csv", ".xml")


def refuse_other_drawings(path: PathLike, what: str) -> None:
    if (name := os.fspath(path)).lower().endswith(_OTHER_DRAWINGS):
        raise InputError(f"{redact(name)} is not GeoJSON or a label image. Export the {what} as GeoJSON.")


@lru_cache(maxsize=2**14)
def image_name(path: str) -> str:
    """In lower case, that of the image which a file is named after."""
    stem = short_names([path])[0].lower()
    for suffix in _DRAWING_SUFFIXES:
        stem = stem.removesuffix(suffix)
    return short_names([stem])[0]  # QuPath keeps the image's suffix


def files_named(name: str, files: list[str], names: list[str]) -> list[str]:
    """Those with an image's name or, failing that, with a word added to it: a.png, or else a_mask.png."""
    name, others = name.lower(), {other.lower() for other in names}
    stems = {path: image_name(path) for path in files}
    added = re.compile(rf"{re.escape(name)}[-_. ]+[a-z]+\d?")
    return [path for path, stem in stems.items() if stem == name] or [
        path for path, stem in stems.items() if added.fullmatch(stem) and stem not in others
    ]


def named_after(names: list[str], folder: PathLike, what: str) -> list[str]:
    """For each name, the one file of a folder or pattern that has it."""
    files, by_name = matches(normalise(folder)), dict[str, list[str]]()
    for path in files:
        by_name.setdefault(image_name(path), []).append(path)
    found = [by_name.get(name.lower()) or files_named(name, files, names) for name in names]
    for name, own in zip(names, found, strict=True):
        if len(own) != 1:
            raise InputError(
                f"{redact(normalise(folder))} needs one file of {what}, such as {name}.geojson, and has "
                f"{len(own)} for that one."
            )
    return [own[0] for own in found]

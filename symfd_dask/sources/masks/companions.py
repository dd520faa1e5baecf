"""The files of regions or marks that go with some images."""

import os

from symfd_dask.errors import InputError
from symfd_dask.sources.listing import matches, short_names
from symfd_dask.storage.locations import PathLike, normalise, redact

_DRAWING_SUFFIXES = (".gz", ".zip", ".geojson", ".json")
_OTHER_DRAWINGS = (".gpkg", ".shp", ".kml", ".roi", ".qpdata", ".csv", ".xml")


def refuse_other_drawings(path: PathLike, what: str) -> None:
    if (name := os.fspath(path)).lower().endswith(_OTHER_DRAWINGS):
        raise InputError(f"{redact(name)} is not GeoJSON or a label image. Export the {what} as GeoJSON.")


def image_name(path: str) -> str:
    """In lower case, that of the image which a file is named after."""
    stem = short_names([path])[0].lower()
    for suffix in _DRAWING_SUFFIXES:
        stem = stem.removesuffix(suffix)
    return short_names([stem])[0]  # QuPath keeps the image's suffix


def named_after(names: list[str], folder: PathLike, what: str) -> list[str]:
    """For each name, the one file of a folder or pattern that has it."""
    files: dict[str, list[str]] = {}
    for path in matches(normalise(folder)):
        files.setdefault(image_name(path), []).append(path)
    for name in names:
        if (count := len(files.get(name.lower(), []))) != 1:
            raise InputError(
                f"{redact(normalise(folder))} needs one file of {what}, such as {name}.geojson, and has "
                f"{count} for that one."
            )
    return [files[name.lower()][0] for name in names]

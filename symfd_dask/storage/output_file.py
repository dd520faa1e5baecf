"""Writing one output file: whole or not at all, and never over an input."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator

from symfd_dask.errors import InputError
from symfd_dask.storage.files import resolve
from symfd_dask.storage.locations import Locations, PathLike, is_url, normalise, redact
from symfd_dask.storage.retries import replace_file

Inputs = Locations | Iterable[str | None]
FORMATS: dict[tuple[str, ...], str] = {
    (".ome.tif", ".ome.tiff"): "ome-tiff",
    (".tif", ".tiff"): "tiff",
    (".csv",): "csv",
    (".parquet",): "parquet",
    (".geojson", ".json"): "geojson",
    (".gpkg",): "geopackage",
}


def format_of(location: str, formats: dict[tuple[str, ...], str]) -> str:
    for suffixes, name in formats.items():
        if location.lower().endswith(suffixes):
            return name
    raise InputError(f"The name must end in one of {', '.join(suffixes[0] for suffixes in formats)}.")


def check_not_an_input(location: str, inputs: Inputs) -> None:
    if (inputs if isinstance(inputs, Locations) else Locations(inputs)).overlap(location):
        raise InputError(
            f"{redact(location)} is an input, or lies inside one, in upper or lower case. Choose another name."
        )


def check_output_file(path: PathLike, overwrite: bool, inputs: Inputs) -> str:
    """The normalised location, if a file may be written there."""
    location = normalise(path)
    filesystem, name = resolve(location)
    check_not_an_input(location, inputs)
    if filesystem.isdir(name):
        raise InputError(f"{redact(location)} is a folder. Give the name of a file.")
    if filesystem.exists(name) and not overwrite:
        raise InputError(f"{redact(location)} exists. Choose another name, or replace it with --overwrite.")
    return location


@contextlib.contextmanager
def output_file(location: str) -> Iterator[str]:
    """A local path to write to, which becomes `location` if all goes well."""
    folder = tempfile.gettempdir() if is_url(location) else os.path.dirname(location)
    partial = os.path.join(folder, f".{uuid.uuid4().hex}.partial")
    try:
        os.makedirs(folder, exist_ok=True)
        open(partial, "xb").close()
    except OSError as error:
        raise InputError(f"Cannot write to {redact(location)}: {error.strerror}.") from None
    try:
        yield partial
        if is_url(location):
            filesystem, name = resolve(location)
            filesystem.put_file(partial, name)
        else:
            replace_file(partial, location)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)

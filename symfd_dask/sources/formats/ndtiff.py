"""Micro-Manager's NDTiff: a folder of TIFF stacks with one index, which tifffile follows."""

import os
from collections.abc import Iterator
from typing import Any

from symfd_dask.errors import InputError

INDEX = "NDTiff.index"
_FULL_RESOLUTION = "Full resolution"  # where version 2 keeps its files


def stacks_folder(location: str) -> str | None:
    """The folder with the index, if a local folder is such a data set."""
    folders = location, os.path.join(location, _FULL_RESOLUTION)
    return next((folder for folder in folders if os.path.isfile(os.path.join(folder, INDEX))), None)


def first_stack(location: str) -> str:
    folder = str(stacks_folder(location))
    entry = next(_entries(folder), None)
    if entry is None:
        raise InputError(f"{location} is an NDTiff data set that holds no image.")
    return os.path.join(folder, os.path.basename(entry[1]))


def channel_names(folder: str) -> tuple[str, ...]:
    """In the order of their first images, as tifffile numbers them. Empty if the index has only numbers."""
    names = dict.fromkeys(axes.get("channel") for axes, *_ in _entries(folder))
    return tuple(name for name in names if isinstance(name, str))


def _entries(folder: str) -> Iterator[Any]:
    import tifffile

    return tifffile.read_ndtiff_index(os.path.join(folder, INDEX))

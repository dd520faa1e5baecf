"""What tells that a source is still the one that a result was started from."""

import hashlib
import itertools
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from symfd_dask.storage.files import beside, is_clutter, resolve
from symfd_dask.storage.locations import is_url, is_web
from symfd_dask.storage.remote import RemoteFileSystem

_HASHED_WHOLE = 64 * 2**20
_HASHED_ENDS = 2**20
_LISTED_CHUNKS = 20_000  # a store's identity looks at no more files than these
_PIECE_VALUES = 2**24


def file_identity(location: str) -> dict[str, Any]:
    """A small file's checksum; a large one's ends and modification time."""
    filesystem, path = resolve(location)
    info = filesystem.info(path)
    size, digest = info["size"], hashlib.sha256()
    whole = size <= _HASHED_WHOLE
    for start, stop in [(0, size)] if whole else [(0, _HASHED_ENDS), (size - _HASHED_ENDS, size)]:
        digest.update(filesystem.cat_file(path, start=start, end=stop))
    return {"size": size, "checksum": digest.hexdigest()[:32]} | ({} if whole else {"modified": _stamp(info)})


def files_identity(locations: Iterable[str]) -> dict[str, Any]:
    """Of the further files of a source, by their names alone, so that they may move together."""
    return {f"file {os.path.basename(path)}": file_identity(path) for path in locations}


def slices_identity(locations: list[str]) -> dict[str, Any]:
    """Of files that may be too many to read: their names, sizes and versions, and the content of three."""
    infos = (filesystem.info(path) for filesystem, path in map(resolve, locations))
    listing = "\n".join(f"{os.path.basename(info['name'])} {info['size']} {_stamp(info)}" for info in infos)
    digest = hashlib.sha256(listing.encode(errors="replace")).hexdigest()[:32]
    return {"listing": digest} | files_identity(locations[at] for at in (0, len(locations) // 2, -1))


def _stamp(info: dict[str, Any]) -> str:
    """The version of a file, from its fsspec listing."""
    keys = ("ETag", "etag", "mtime", "LastModified", "updated", "created")
    return next((str(info[key]) for key in keys if key in info), "")


def store_identity(location: str, array: Any) -> dict[str, Any]:
    """The names, sizes and versions of a zarr array's first files; on the web, a few of its files' contents."""
    if is_web(location):
        grid = [-(-size // side) for size, side in zip(array.shape, array.shards or array.chunks, strict=True)]
        keys = [array.metadata.encode_chunk_key(tuple(at * (size - 1) // 2 for size in grid)) for at in range(3)]
        return {key: file_identity(found) for key in keys if (found := beside(location, [f"/{key}"]))}
    filesystem, root = resolve(location.rstrip("/"))
    if is_url(location) and getattr(array.store, "fs", None):  # with the settings that it was opened with
        original = getattr(array.store.fs, "sync_fs", array.store.fs)
        filesystem = RemoteFileSystem(
            type(original)(**original.storage_options | {"asynchronous": False}), location
        )

    def entries(folder: str) -> Iterator[str]:
        for info in sorted(filesystem.ls(folder, detail=True), key=lambda info: info["name"]):
            if is_clutter(info["name"].rstrip("/").rpartition("/")[2]):
                continue
            if info["type"] != "directory":
                yield f"{info['name'].removeprefix(root)} {info['size']} {_stamp(info)}"
            elif info["name"].rstrip("/") != folder.rstrip("/"):
                yield from entries(info["name"])

    listing = list(itertools.islice(entries(root), _LISTED_CHUNKS))
    return {"files": len(listing), "listing": hashlib.sha256("\n".join(listing).encode()).hexdigest()[:32]}


def array_identity(array: Any) -> dict[str, Any]:
    """The checksum of an array that no file stands behind, taken a piece at a time."""
    shape, chunks, digest = array.shape, getattr(array, "chunks", None), hashlib.sha256()
    if chunks and math.prod(shape[1:]) * chunks[0] > _PIECE_VALUES:
        piece = chunks
    else:  # runs in reading order, whose checksum is that of the whole
        piece = [
            min(max(_PIECE_VALUES // math.prod(shape[axis + 1 :]), 1), size) for axis, size in enumerate(shape)
        ]
    for corner in itertools.product(*(range(0, size, side) for size, side in zip(shape, piece, strict=True))):
        place = tuple(slice(start, start + side) for start, side in zip(corner, piece, strict=True))
        digest.update(np.ascontiguousarray(np.ma.filled(array[place])).data)
    return {"checksum": digest.hexdigest()[:32]}

"""Zarr 3's `sharding_indexed` files: some chunks, then each one's offset and length, then that index's CRC-32C."""

import google_crc32c
import numpy as np

from symfd_dask.storage.checksums import CHANGED, damage
from symfd_dask.storage.files import Folder

_ABSENT = 2**64 - 1


def pack_shard(chunks: list[bytes | None]) -> bytes:
    """`chunks` has all of the shard's, in reading order."""
    index, offset = np.full((len(chunks), 2), _ABSENT, "<u8"), 0
    for number, chunk in enumerate(chunks):
        if chunk is not None:
            index[number] = offset, len(chunk)
            offset += len(chunk)
    seal = google_crc32c.value(index.tobytes()).to_bytes(4, "little")
    return b"".join([*filter(None, chunks), index.tobytes(), seal])


def read_shard(folder: Folder, name: str, count: int, wanted: list[int]) -> list[bytes | None] | None:
    """Some of a shard's `count` chunks, without reading the others. None if it does not exist."""
    tail = folder.read(name, -16 * count - 4)
    if tail is None:
        return None
    if len(tail) != 16 * count + 4 or google_crc32c.value(tail[:-4]) != int.from_bytes(tail[-4:], "little"):
        raise damage(folder, name, CHANGED)
    spans = np.frombuffer(tail[:-4], "<u8").reshape(count, 2)[wanted].tolist()
    return [None if start == _ABSENT else folder.read(name, start, start + size) for start, size in spans]

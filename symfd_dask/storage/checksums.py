"""Telling that a file is still as it was written."""

import json
from typing import Any

import imagecodecs

from symfd_dask.errors import DamagedResultError
from symfd_dask.storage.files import Folder
from symfd_dask.storage.locations import redact

LOST, CHANGED = "is missing", "is cut short or changed"


def checksum(content: Any) -> int:
    """zlib's CRC-32, which libdeflate takes three times as fast."""
    return int(imagecodecs.deflate_crc32(content))


def damage(folder: Folder, name: str, problem: str) -> DamagedResultError:
    return DamagedResultError(redact(f"{folder.location}/{name}"), problem)


def read_whole(folder: Folder, name: str) -> bytes:
    if (content := folder.read(name)) is None:
        raise damage(folder, name, LOST)
    return content


def read_json(folder: Folder, name: str) -> dict[str, Any]:
    """JSON needs no checksum: cut short or zeroed, it does not parse."""
    content = read_whole(folder, name)
    try:
        return dict(json.loads(content))
    except (ValueError, TypeError):
        raise damage(folder, name, CHANGED) from None


def write_sealed(folder: Folder, name: str, content: bytearray) -> None:
    """A file that ends in its own checksum, which `content` gains."""
    content += checksum(content).to_bytes(4)
    folder.write(name, content)


def read_sealed(folder: Folder, name: str) -> bytearray:
    content = bytearray(read_whole(folder, name))
    seal = int.from_bytes(content[-4:])
    del content[-4:]
    if not content or checksum(content) != seal:
        raise damage(folder, name, CHANGED)
    return content

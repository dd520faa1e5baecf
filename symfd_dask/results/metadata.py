"""The small JSON files of a result's groups and arrays.

zarr-python takes a millisecond or two for each, which came to a third of the run of a small image. So
groups are written directly, and what it says of an array is remembered.
"""

import json
from functools import lru_cache
from typing import Any

import numcodecs
import zarr
import zarr.codecs
import zarr.storage
from zarr.core.buffer import default_buffer_prototype

from symfd_dask.errors import DamagedResultError
from symfd_dask.storage.checksums import read_json
from symfd_dask.storage.chunks import ATTRIBUTE, Layout
from symfd_dask.storage.files import Folder

Json = dict[str, Any]
ZGROUP = b'{"zarr_format": 2}'
_FAST, _DENSE = {"cname": "lz4", "clevel": 1}, {"cname": "zstd", "clevel": 2}


def read_attributes(group: Folder, zarr_format: int) -> Json:
    """Empty if the group has none, or if they are damaged."""
    try:
        document = read_json(group, "zarr.json" if zarr_format == 3 else ".zattrs")
    except DamagedResultError:
        return {}
    return document.get("attributes", {}) if zarr_format == 3 else document


def write_group(group: Folder, zarr_format: int, ome: Json, **others: Any) -> None:
    """Add attributes, in one write. OME's go where the format has them: 0.4 for zarr 2, and 0.5 for zarr 3."""
    if zarr_format == 3:
        ome = {"ome": {"version": "0.5", **ome}} if ome else {}
    else:
        ome = ome | {key: ome[key] | {"version": "0.4"} for key in ("omero", "image-label") if key in ome}
        ome |= {"multiscales": [ome["multiscales"][0] | {"version": "0.4"}]} if "multiscales" in ome else {}
    attributes = read_attributes(group, zarr_format) | ome | others
    if zarr_format == 3:
        group.write("zarr.json", _encoded({"attributes": attributes, "zarr_format": 3, "node_type": "group"}))
        return
    if group.read(".zgroup") is None:
        group.write(".zgroup", ZGROUP)
    if attributes:
        group.write(".zattrs", _encoded(attributes))


def _encoded(document: Json) -> bytes:
    return json.dumps(document).encode()


@lru_cache(maxsize=64)
def array_files(
    shape: tuple[int, ...],
    axes: tuple[str, ...],
    dtype: str,
    sides: tuple[int, int],
    zarr_format: int,
    dense: bool,
    layout: Layout,
) -> dict[str, bytes]:
    """What describes an array. `sides` are a chunk's and, in zarr 3, a shard's. Floats are filled with NaN."""
    chunks, shards = ((1,) * (len(shape) - layout.dimensions) + (side,) * layout.dimensions for side in sides)
    compression = _DENSE if dense else _FAST
    options: Json = {
        "compressors": numcodecs.Blosc(**compression, shuffle=numcodecs.Blosc.NOSHUFFLE),
        "chunk_key_encoding": {"name": "v2", "separator": "/"},
    }
    if zarr_format == 3:
        codec = zarr.codecs.BloscCodec(**compression, shuffle="noshuffle")
        options = {"compressors": codec, "shards": shards, "dimension_names": axes}
    if layout.block:
        options["attributes"] = {ATTRIBUTE: layout._asdict()}
    files: Json = {}
    fill = float("nan") if dtype.startswith("float") else 0
    store = zarr.storage.MemoryStore(files)
    zarr.create_array(
        store, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill, zarr_format=zarr_format, **options
    )
    return {name: content.to_bytes() for name, content in files.items() if layout.block or name != ".zattrs"}


@lru_cache(maxsize=64)
def described_array(name: str, description: bytes) -> zarr.Array | None:
    """An empty array with this `.zarray` or `zarr.json`; None if that is damaged."""
    store = zarr.storage.MemoryStore(
        {name: default_buffer_prototype().buffer.from_bytes(description)}, read_only=True
    )
    try:
        return zarr.open_array(store, mode="r", zarr_format=2 if name == ".zarray" else 3)
    except (ValueError, KeyError, TypeError):
        return None

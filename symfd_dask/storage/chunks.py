"""Windows of a result's zarr arrays, read and written in the calling thread, and held to their checksums.

zarr-python sends every chunk through one event loop and a pool of its own. For a run's many small
chunks that cost more than compressing them, and it ignored the number of workers.

A blank chunk is not stored, so zarr cannot tell it from a lost one. Therefore each block, the box that one
task writes, has a JSON file under `.checksums` with the CRC-32 of each of its chunks, or null for a blank one.
"""

import json
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import google_crc32c
import numcodecs
import numpy as np

from symfd_dask.errors import DamagedResultError
from symfd_dask.storage.checksums import CHANGED, LOST, checksum, damage, read_json
from symfd_dask.storage.files import Folder
from symfd_dask.tiling import Plane, Window, box_at, overlap, positions_on, shape_of, whole, within

ATTRIBUTE = "symfd_checksums"  # an array that has checksums keeps its `Layout` there
_Position = tuple[int, ...]  # of a chunk, shard or block among its like
_Checksums = dict[str, int | None]
_ABSENT = 2**64 - 1
_HEADER, _PLAIN_COPY = 16, 2  # of Blosc: the bytes before its blocks' offsets, and the flag of a chunk without any


class Layout(NamedTuple):
    channel_axis: int
    block: int | None  # its side; None if the array has no checksums
    dimensions: int = 2  # the last axes, which chunks span


class _File(NamedTuple):
    """A chunk's file or a shard, with some of its chunks."""

    key: str
    channel: int
    chunks: list[_Position]


class ChunkFiles:
    """For an array whose chunks and shards each hold one channel of one plane.

    Without checksums, `may_be_blank(plane, channel, window)` judges an absent chunk.
    """

    def __init__(
        self,
        folder: Folder,
        array: Any,
        layout: Layout,
        may_be_blank: Callable[[Plane, int, Window], bool] | None = None,
    ) -> None:
        self._folder, self._metadata, self._layout = folder, array.metadata, layout
        self._may_be_blank = may_be_blank
        self.shape, self.dtype, self._fill = array.shape, array.dtype, array.fill_value
        spatial, self._sharded = slice(-layout.dimensions, None), array.shards is not None
        self._extent, self._sides = array.shape[spatial], array.chunks[spatial]
        self._file_sides = (array.shards or array.chunks)[spatial]
        self._channels = range(array.shape[layout.channel_axis])
        [codec] = array.compressors
        if array.metadata.zarr_format == 3:
            codec = numcodecs.Blosc(codec.cname.value, codec.clevel, numcodecs.Blosc.NOSHUFFLE)
        self._codec = codec

    def read(self, plane: Plane, channels: Sequence[int], window: Window) -> np.ndarray:
        """The stacked channels of a window that lies inside the array."""
        stack = np.empty((len(channels), *shape_of(window)), self.dtype)
        chunk = np.empty(self._sides, self.dtype)
        for block, inside in self._blocks(window):
            expected = self._read_checksums(plane, block)
            for channel, pixels in zip(channels, stack, strict=True):
                for file in self._files(plane, channel, inside):
                    for position, content in zip(file.chunks, self._checked(plane, file, expected), strict=True):
                        shared = overlap(box := box_at(position, self._sides), window)
                        if content is None:
                            pixels[within(shared, window)] = self._fill
                        else:
                            self._decode(file, content, chunk, within(shared, box)[0])
                            pixels[within(shared, window)] = chunk[within(shared, box)]
        return stack

    def damage_in(self, plane: Plane, window: Window) -> list[DamagedResultError]:
        """What is wrong with the files of a window."""
        found, chunk = [], np.empty(self._sides, self.dtype)
        for block, inside in self._blocks(window):
            try:
                expected = self._read_checksums(plane, block)
            except DamagedResultError as error:
                found.append(error)
                continue
            for file in (file for channel in self._channels for file in self._files(plane, channel, inside)):
                try:
                    contents = self._checked(plane, file, expected, blank_too=True)
                    if expected is None:
                        for content in filter(None, contents):
                            self._decode(file, content, chunk)
                except DamagedResultError as error:
                    found.append(error)
        return found

    def write(self, plane: Plane, window: Window, stack: np.ndarray, revising: bool = False) -> None:
        """Whole chunks of one block, whose pieces must come in reading order. Channels past `stack` are blank.

        `revising` mends files that may exist already, and touches none that is right.
        """
        [(block, _)] = self._blocks(window)
        write, checksums = self._folder.revise if revising else self._folder.write, _Checksums()
        for channel in self._channels:
            for file in self._files(plane, channel, window):
                contents = [
                    self._encoded(stack[channel], window, position) if channel < len(stack) else None
                    for position in file.chunks
                ]
                for position, content in zip(file.chunks, contents, strict=True):
                    checksums[_name(channel, position)] = None if content is None else checksum(content)
                if (packed := self._packed(file, contents)) is not None:
                    write(file.key, packed)
                elif revising:
                    self._folder.remove(file.key)
        if side := self._layout.block:
            if any(span.start % side for span in window):
                checksums = read_json(self._folder, _checksums_key(plane, block)) | checksums
            write(_checksums_key(plane, block), json.dumps(checksums, sort_keys=True).encode())

    def _blocks(self, window: Window) -> Iterator[tuple[_Position, Window]]:
        sides = (self._layout.block or max(self._extent),) * len(window)
        return ((block, overlap(box_at(block, sides), window)) for block in positions_on(window, sides))

    def _files(self, plane: Plane, channel: int, window: Window) -> Iterator[_File]:
        at = self._layout.channel_axis
        for position in positions_on(window, self._file_sides):
            key = self._metadata.encode_chunk_key((*plane[:at], channel, *plane[at:], *position))
            yield _File(
                key, channel, positions_on(overlap(box_at(position, self._file_sides), window), self._sides)
            )

    def _read_checksums(self, plane: Plane, block: _Position) -> _Checksums | None:
        return read_json(self._folder, _checksums_key(plane, block)) if self._layout.block else None

    def _numbers_in_shard(self, file: _File) -> tuple[int, list[int]]:
        """How many chunks a shard has, and which of them are the file's."""
        grid = np.floor_divide(self._file_sides, self._sides)
        return int(grid.prod()), np.ravel_multi_index(
            tuple(np.transpose(file.chunks)), tuple(grid), mode="wrap"
        ).tolist()

    def _contents(self, file: _File) -> list[bytes | None] | None:
        if self._sharded:
            return read_shard(self._folder, file.key, *self._numbers_in_shard(file))
        return None if (content := self._folder.read(file.key)) is None else [content]

    def _checked(
        self, plane: Plane, file: _File, expected: _Checksums | None, blank_too: bool = False
    ) -> list[bytes | None]:
        """Each chunk's bytes, or None for a blank one. Only `blank_too` looks for a file that should be absent."""
        blank: list[bytes | None] = [None] * len(file.chunks)
        if expected is None:
            stored = self._contents(file)
            for position, content in zip(file.chunks, stored or blank, strict=True):
                box = overlap(box_at(position, self._sides), whole(self._extent))
                if content is None and self._may_be_blank and not self._may_be_blank(plane, file.channel, box):
                    raise damage(self._folder, file.key, CHANGED if stored else LOST)
            return stored or blank
        wanted = [expected.get(_name(file.channel, position), "unwritten") for position in file.chunks]
        stored = None if wanted == blank and not blank_too else self._contents(file)
        if [None if content is None else checksum(content) for content in stored or blank] != wanted:
            raise damage(self._folder, file.key, CHANGED if stored else LOST)
        return stored or blank

    def _decode(self, file: _File, content: bytes, chunk: np.ndarray, rows: slice | None = None) -> None:
        """At least the `rows` along its first axis, if those are given."""
        try:
            # Blosc believes the lengths in its header, and would read past the end of a cut chunk.
            if self._codec.codec_id == "blosc" and struct.unpack_from("<4xI4xI", content) != (
                chunk.nbytes,
                len(content),
            ):
                raise ValueError
            if rows and self._codec.codec_id == "blosc":
                self._codec.decode(*_blocks_of(content, chunk, rows))
            else:
                self._codec.decode(content, chunk)
        except (ValueError, RuntimeError, struct.error):
            raise damage(self._folder, file.key, CHANGED) from None

    def _encoded(self, pixels: np.ndarray, window: Window, position: _Position) -> bytes | None:
        """None for a chunk that holds only the fill value."""
        shared = overlap(box := box_at(position, self._sides), window)
        values, chunk = pixels[within(shared, window)], np.empty(self._sides, self.dtype)
        if values.shape != chunk.shape:
            chunk[:] = self._fill
        chunk[within(shared, box)] = values
        bits = f"u{self.dtype.itemsize}"
        is_blank = (chunk.view(bits) == np.array(self._fill, self.dtype).view(bits)).all()
        return None if is_blank else self._codec.encode(chunk)

    def _packed(self, file: _File, contents: list[bytes | None]) -> bytes | None:
        """A file's bytes. A shard keeps what the block's earlier pieces have put in it."""
        if not self._sharded:
            return contents[0]
        count, numbers = self._numbers_in_shard(file)
        earlier = read_shard(self._folder, file.key, count, list(range(count))) if numbers[0] else None
        chunks = earlier or [None] * count
        for number, content in zip(numbers, contents, strict=True):
            chunks[number] = content
        return pack_shard(chunks) if any(chunks) else None


def _blocks_of(content: bytes, chunk: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
    """A Blosc chunk that lists only the blocks with some rows; and the bytes that these fill."""
    flags, block = struct.unpack_from("<2xB5xI", content)
    first, last = rows.start * chunk.strides[0] // max(block, 1), -(-rows.stop * chunk.strides[0] // max(block, 1))
    if flags & _PLAIN_COPY or not block or chunk.nbytes % block or (last - first) * block == chunk.nbytes:
        return content, chunk
    shorter = bytearray(content)
    struct.pack_into("<I", shorter, 4, (last - first) * block)
    shorter[_HEADER : _HEADER + 4 * (last - first)] = content[_HEADER + 4 * first : _HEADER + 4 * last]
    return shorter, chunk.reshape(-1).view(np.uint8)[first * block : last * block]


def _name(channel: int, position: _Position) -> str:
    return "/".join(map(str, (channel, *position)))


def _checksums_key(plane: Plane, block: _Position) -> str:
    """Few folders for a stack of small planes, and a folder for each row of a large one."""
    return f".checksums/{block[0]}/{'-'.join(map(str, (*plane, *block[1:])))}.json"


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

"""Windows of a result's zarr arrays, read and written in the calling thread, and held to their checksums.

zarr-python sends every chunk through one event loop and a pool of its own. For a run's many small
chunks that cost more than compressing them, and it ignored the number of workers.

A blank chunk is not stored, so zarr cannot tell it from a lost one. Therefore each block, the square that one
task writes, has a JSON file under `.checksums` with the CRC-32 of each of its chunks, or null for a blank one.
"""

import itertools
import json
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numcodecs
import numpy as np

from symfd_dask.errors import DamagedResultError
from symfd_dask.storage.checksums import CHANGED, LOST, checksum, damage, read_json
from symfd_dask.storage.files import Folder
from symfd_dask.storage.shards import pack_shard, read_shard
from symfd_dask.tiling import Window, overlap, within

ATTRIBUTE = "symfd_checksums"  # an array that has checksums keeps its `Layout` there
Plane = tuple[int, ...]  # an index for each axis but those of the channels, y and x
_Place = tuple[int, int]  # the row and column of a square
_Checksums = dict[str, int | None]


class Layout(NamedTuple):
    channel_axis: int
    block: int | None  # None if the array has no checksums


class _File(NamedTuple):
    """A chunk's file or a shard, with some of its chunks."""

    key: str
    channel: int
    chunks: list[_Place]


class ChunkFiles:
    """For an array whose chunks and shards are single (y, x) squares.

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
        self._side, self._sharded = array.chunks[-1], array.shards is not None
        self._file_side = (array.shards or array.chunks)[-1]
        self._channels = range(array.shape[layout.channel_axis])
        [codec] = array.compressors
        if array.metadata.zarr_format == 3:
            codec = numcodecs.Blosc(codec.cname.value, codec.clevel, numcodecs.Blosc.NOSHUFFLE)
        self._codec = codec

    def read(self, plane: Plane, channels: Sequence[int], window: Window) -> np.ndarray:
        """(channel, y, x), of a window that lies inside the array."""
        stack = np.empty((len(channels), *(part.stop - part.start for part in window)), self.dtype)
        chunk = np.empty((self._side, self._side), self.dtype)
        for block, part in self._blocks(window):
            expected = self._read_checksums(plane, block)
            for channel, pixels in zip(channels, stack, strict=True):
                for file in self._files(plane, channel, part):
                    for place, content in zip(file.chunks, self._checked(plane, file, expected), strict=True):
                        shared = overlap(square := _square(place, self._side), window)
                        if content is None:
                            pixels[within(shared, window)] = self._fill
                        else:
                            self._decode(file, content, chunk)
                            pixels[within(shared, window)] = chunk[within(shared, square)]
        return stack

    def damage_in(self, plane: Plane, window: Window) -> list[DamagedResultError]:
        """What is wrong with the files of a window."""
        found, chunk = [], np.empty((self._side, self._side), self.dtype)
        for block, part in self._blocks(window):
            try:
                expected = self._read_checksums(plane, block)
            except DamagedResultError as error:
                found.append(error)
                continue
            for file in (file for channel in self._channels for file in self._files(plane, channel, part)):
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
                    self._encoded(stack[channel], window, place) if channel < len(stack) else None
                    for place in file.chunks
                ]
                for place, content in zip(file.chunks, contents, strict=True):
                    checksums[_name(channel, place)] = None if content is None else checksum(content)
                if (packed := self._packed(file, contents)) is not None:
                    write(file.key, packed)
                elif revising:
                    self._folder.remove(file.key)
        if side := self._layout.block:
            if any(part.start % side for part in window):
                checksums = read_json(self._folder, _checksums_key(plane, block)) | checksums
            write(_checksums_key(plane, block), json.dumps(checksums, sort_keys=True).encode())

    def _blocks(self, window: Window) -> Iterator[tuple[_Place, Window]]:
        side = self._layout.block or max(self.shape[-2:])
        return ((block, overlap(_square(block, side), window)) for block in _touched(window, side))

    def _files(self, plane: Plane, channel: int, window: Window) -> Iterator[_File]:
        at = self._layout.channel_axis
        for place in _touched(window, self._file_side):
            key = self._metadata.encode_chunk_key((*plane[:at], channel, *plane[at:], *place))
            yield _File(key, channel, _touched(overlap(_square(place, self._file_side), window), self._side))

    def _read_checksums(self, plane: Plane, block: _Place) -> _Checksums | None:
        return read_json(self._folder, _checksums_key(plane, block)) if self._layout.block else None

    def _numbers_in_shard(self, file: _File) -> tuple[int, list[int]]:
        """How many chunks a shard has, and which of them are the file's."""
        across = self._file_side // self._side
        return across**2, [row % across * across + column % across for row, column in file.chunks]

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
            for place, content in zip(file.chunks, stored or blank, strict=True):
                square = overlap(_square(place, self._side), _square((0, 0), *self.shape[-2:]))
                if content is None and self._may_be_blank and not self._may_be_blank(plane, file.channel, square):
                    raise damage(self._folder, file.key, CHANGED if stored else LOST)
            return stored or blank
        wanted = [expected.get(_name(file.channel, place), "unwritten") for place in file.chunks]
        stored = None if wanted == blank and not blank_too else self._contents(file)
        if [None if content is None else checksum(content) for content in stored or blank] != wanted:
            raise damage(self._folder, file.key, CHANGED if stored else LOST)
        return stored or blank

    def _decode(self, file: _File, content: bytes, chunk: np.ndarray) -> None:
        try:
            # Blosc believes the lengths in its header, and would read past the end of a cut chunk.
            if self._codec.codec_id == "blosc" and struct.unpack_from("<4xI4xI", content) != (
                chunk.nbytes,
                len(content),
            ):
                raise ValueError
            self._codec.decode(content, chunk)
        except (ValueError, RuntimeError, struct.error):
            raise damage(self._folder, file.key, CHANGED) from None

    def _encoded(self, pixels: np.ndarray, window: Window, place: _Place) -> bytes | None:
        """None for a chunk that holds only the fill value."""
        shared = overlap(square := _square(place, self._side), window)
        own, chunk = pixels[within(shared, window)], np.empty((self._side, self._side), self.dtype)
        if own.shape != chunk.shape:
            chunk[:] = self._fill
        chunk[within(shared, square)] = own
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


def _square(place: _Place, height: int, width: int | None = None) -> Window:
    (row, column), width = place, width or height
    return slice(row * height, (row + 1) * height), slice(column * width, (column + 1) * width)


def _touched(window: Window, side: int) -> list[_Place]:
    rows, columns = (range(part.start // side, -(-part.stop // side)) for part in window)
    return list(itertools.product(rows, columns))


def _name(channel: int, place: _Place) -> str:
    return f"{channel}/{place[0]}/{place[1]}"


def _checksums_key(plane: Plane, block: _Place) -> str:
    """Few folders for a stack of small planes, and a folder for each row of a large one."""
    return f".checksums/{block[0]}/{'-'.join(map(str, (*plane, block[1])))}.json"

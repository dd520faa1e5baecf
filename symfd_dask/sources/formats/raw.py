"""Arrays that lie in a file in one run, plain or packed; and .npy files."""

import bz2
import gzip
import math
import operator
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import ArrayContainer, array_series
from symfd_dask.sources.formats.container import damaged, parsing
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import redact
from symfd_dask.units import format_bytes

GZIP = b"\x1f\x8b"
_SHORT_BYTES, _PIECE_BYTES = 2**14, 2**22
_MOST_DEFLATED = 1040  # bytes that deflate can pack into one


class RawFile:
    """An open file that several arrays and threads share."""

    def __init__(self, location: str, file: IO[bytes] | None = None) -> None:
        self.location, self.file, self.lock = location, file or open_file(location), threading.Lock()
        weakref.finalize(self, self.file.close)


class RawArray:
    """Windows of an array in a file. Plain reads, unlike a memory map, leave no pages in the process."""

    def __init__(
        self, raw: RawFile, start: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool = False
    ) -> None:
        self._raw, self._start, self._fortran = raw, start, fortran
        self.shape, self.dtype = shape, dtype
        if start + math.prod(shape) * dtype.itemsize > raw.file.seek(0, 2):
            raise damaged(raw.location, f"too short for its declared size of {shape}")

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        order = slice(None, None, -1 if self._fortran else 1)
        shape, index = self.shape[order], index[order]
        spans = [
            range(size)[span] if isinstance(span, slice) else range(span, span + 1)
            for size, span in zip(shape, index, strict=True)
        ]
        # Short rows are read whole, many at a time.
        split = len(shape) - 1
        while split and math.prod(shape[split:]) * self.dtype.itemsize <= _SHORT_BYTES:
            split -= 1
        run, steps = (len(spans[split]), *shape[split + 1 :]), np.cumprod([1, *shape[:0:-1]])[::-1].tolist()
        inner = (slice(None), *(slice(span[0], span[-1] + 1) for span in spans[split + 1 :]))
        window = np.empty(tuple(map(len, spans)), self.dtype.newbyteorder("="))
        with self._raw.lock, parsing(self._raw.location):
            for position in np.ndindex(window.shape[:split]):
                first = (span[at] for span, at in zip(spans, (*position, 0), strict=False))
                self._raw.file.seek(self._start + sum(map(operator.mul, first, steps)) * self.dtype.itemsize)
                content = self._raw.file.read(math.prod(run) * self.dtype.itemsize)
                window[position] = np.frombuffer(content, self.dtype).reshape(run)[inner]
        window = window[tuple(slice(None) if isinstance(span, slice) else 0 for span in index)]
        return window.T if self._fortran else window


class PackedArray:
    """An array in a compressed stream, which cannot be read by windows. Each process unpacks it once, to disk.

    `offset` is where the stream starts in the file, and `start` where the array starts in the stream.
    """

    def __init__(
        self, raw: RawFile, codec: str, offset: int, start: int, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._raw, self._codec, self._offset, self._start = raw, codec, offset, start
        self.shape, self.dtype, self._size = shape, dtype, start + math.prod(shape) * dtype.itemsize
        self._unpacked: RawArray | None = None
        if codec == "deflate" and self._size > _MOST_DEFLATED * raw.file.seek(0, 2):
            raise damaged(raw.location, f"too short for its declared size of {shape}")

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        with self._raw.lock:
            self._unpacked = self._unpacked or RawArray(self._unpack(), self._start, self.shape, self.dtype)
        return self._unpacked[index]

    def _unpack(self) -> RawFile:
        location, folder = self._raw.location, tempfile.gettempdir()
        if self._size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{redact(location)} unpacks to {format_bytes(self._size)}, but {folder} has {format_bytes(free)} "
                "free. Set TMPDIR to a larger disk, or save the image uncompressed."
            )
        target = RawFile(location, tempfile.TemporaryFile())  # noqa: SIM115 (it closes with its owner)
        self._raw.file.seek(self._offset)
        with parsing(location):
            for piece in _unpacked(self._raw.file, self._codec):
                target.file.write(piece)
                if target.file.tell() > self._size + _PIECE_BYTES:  # short of that, it goes on to the checksum
                    break
        return target


def _unpacked(file: IO[bytes], codec: str) -> Iterator[bytes]:
    """A "deflate" stream may have gzip's header or zlib's."""
    is_gzip = file.read(2) == GZIP
    file.seek(-2, 1)
    if is_gzip or codec == "bzip2":
        stream = gzip.GzipFile(fileobj=file) if is_gzip else bz2.BZ2File(file)
        yield from iter(partial(stream.read, _PIECE_BYTES), b"")
        return
    inflater = zlib.decompressobj()
    while not inflater.eof and (packed := inflater.unconsumed_tail or file.read(_PIECE_BYTES)):
        yield inflater.decompress(packed, _PIECE_BYTES)
    yield inflater.flush()


def header_stream(raw: RawFile) -> tuple[Any, bool]:
    """A file from its start, through gzip if it is packed; and whether it is."""
    raw.file.seek(0)
    is_packed = raw.file.read(2) == GZIP
    raw.file.seek(0)
    return gzip.GzipFile(fileobj=raw.file) if is_packed else raw.file, is_packed


def array_in(raw: RawFile, start: int, shape: tuple[int, ...], dtype: np.dtype, is_packed: bool) -> Any:
    """Of a file that is plain, or packed as a whole."""
    return PackedArray(raw, "deflate", 0, start, shape, dtype) if is_packed else RawArray(raw, start, shape, dtype)


class NpyContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self.location, raw = location, RawFile(location)
        with parsing(location):
            old = np.lib.format.read_magic(raw.file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = header(raw.file)
        if dtype.hasobject and location.lower().endswith("_seg.npy"):
            raise InputError(
                f"{redact(location)} is cellpose's pickle, which is not opened. Save its masks as PNG."
            )
        if dtype.hasobject:
            raise InputError(f"{redact(location)} holds Python objects, not pixels.")
        array = RawArray(raw, raw.file.tell(), shape, dtype, fortran)
        super().__init__([array_series(array)], [[array]])

"""Arrays that lie uncompressed in a file, and .npy files."""

import math
import threading
import weakref
from typing import IO, Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import ArrayContainer, array_series
from symfd_dask.sources.formats.container import damaged, parsing
from symfd_dask.storage.files import open_file
from symfd_dask.storage.locations import redact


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
        spans = [np.arange(size)[span].reshape(-1) for size, span in zip(shape, index, strict=True)]
        # A short last axis, such as colour, is read whole with the one before it.
        split = len(shape) - (2 if shape[-1] <= 16 else 1)
        run = (len(spans[split]), *shape[split + 1 :])
        window = np.empty((*map(len, spans[:split]), *run), self.dtype)
        with self._raw.lock, parsing(self._raw.location):
            for position in np.ndindex(window.shape[:split]):
                first = [span[at] for span, at in zip(spans, position, strict=False)] + [spans[split][0]]
                offset = np.ravel_multi_index(first + [0] * (len(run) - 1), shape)
                self._raw.file.seek(self._start + int(offset) * self.dtype.itemsize)
                content = self._raw.file.read(math.prod(run) * self.dtype.itemsize)
                window[position] = np.frombuffer(content, self.dtype).reshape(run)
        picks = [slice(None) if isinstance(span, slice) else 0 for span in index[: split + 1]]
        window = window[(*picks, *index[split + 1 :])]
        return window.T if self._fortran else window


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

"""Plain arrays as containers: NumPy, Dask and zarr arrays, and .npy files."""

import hashlib
import itertools
import math
import os
import threading
import weakref
from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.io.formats.container import RGB, Container, Level, Series, damaged, file_identity, stamp
from symfd_dask.io.locations import is_url, resolve
from symfd_dask.measures.maps import without_mask

_LISTED_CHUNKS = 20_000  # a store's identity looks at no more files than these


def guess_axes(shape: tuple[int, ...]) -> tuple[str, ...]:
    """Names for an array that gives none: the last two are the image, unless it looks like RGB."""
    if len(shape) < 2:
        raise InputError(f"An image needs two axes or more, but this one has shape {shape}.")
    if len(shape) == 3 and shape[2] in (1, 3, 4) and min(shape[:2]) > 4:
        return ("y", "x", "c")
    return (*(f"axis_{index}" for index in range(len(shape) - 2)), "y", "x")


def array_level(array: Any, axes: tuple[str, ...], downsample: tuple[float, float] = (1.0, 1.0)) -> Level:
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None) or (1,) * len(axes)
    height, width = (chunks[axes.index(axis)] for axis in "yx")
    return Level(
        tuple(array.shape), (height, width), downsample, depth=math.prod(chunks) // max(height * width, 1)
    )


def array_series(array: Any, axes: tuple[str, ...] | None = None, name: str = "") -> Series:
    axes = axes or guess_axes(tuple(array.shape))
    count = array.shape[axes.index("c")] if "c" in axes else 0
    colour = axes[-1] == "c" and count in (3, 4)
    return Series(
        name,
        axes,
        (array_level(array, axes),),
        np.dtype(array.dtype),
        channels=RGB if colour else ("",) * count,
        colour=colour,
        alpha=3 if colour and count == 4 else None,
        nodata=math.nan if isinstance(getattr(array, "_meta", array), np.ma.MaskedArray) else None,
    )


class ArrayContainer(Container):
    """Anything that can be sliced: `arrays` holds one array for each level of each series."""

    def __init__(self, series: list[Series], arrays: list[list[Any]]) -> None:
        self.series, self.arrays = series, arrays

    @property
    def companions(self) -> list[str]:
        return _stores_behind(self.arrays[0][0]) if self.arrays[0] else []

    def read(
        self, series: int, level: int, plane: tuple[int, ...], channels: list[int], rows: slice, columns: slice
    ) -> np.ndarray:
        layout, first = self.series[series], min(channels)
        window = self.arrays[series][level][layout.index(plane, slice(first, max(channels) + 1), rows, columns)]
        if hasattr(window, "dask"):
            window = _compute(window)
        kept = [axis for axis in layout.axes if axis in ("c", "y", "x")]
        window = without_mask(window).transpose([kept.index(axis) for axis in "cyx" if axis in kept])
        return window[[channel - first for channel in channels]] if "c" in kept else window[None]

    def identity(self) -> dict[str, Any]:
        array = self.arrays[0][0]
        folders = [folder_identity(path) for path in self.companions if os.path.isdir(path)]
        if hasattr(array, "dask"):
            return {"dask_name": array.name, "stores": folders}
        if folders:
            return folders[0]
        digest = hashlib.sha256()
        step = getattr(array, "chunks", None) or (max(2**24 // math.prod(array.shape[1:]), 1),)
        for start in range(0, array.shape[0], step[0]):
            digest.update(np.ascontiguousarray(np.ma.filled(array[start : start + step[0]])).data)
        return {"checksum": digest.hexdigest()[:32]}


def _stores_behind(array: Any) -> list[str]:
    """The paths that a zarr array, a memory map or an opened image reads, also from within a Dask graph."""
    if hasattr(array, "dask"):
        # Dask keeps what `from_array` was given as a layer of one value.
        layers = (layer for name, layer in array.dask.layers.items() if name.startswith("original-"))
        originals = (getattr(value, "value", value) for layer in layers for value in layer.values())
        return sorted({path for original in originals for path in _stores_behind(original)})
    store = getattr(array, "store", None)
    on_disk = "file" in getattr(getattr(store, "fs", None), "protocol", ())  # as Dask opens a path
    if root := getattr(store, "path" if on_disk else "root", None):
        return [os.path.abspath(f"{root}/{array.path}")]
    if isinstance(array, np.memmap) and array.filename:
        return [os.fspath(array.filename)]
    return getattr(array, "locations", [])


def _compute(window: Any) -> np.ndarray:
    """Compute a Dask window in this thread, unless its chunks are held by a cluster."""
    from distributed import futures_of, get_client

    return window.compute(scheduler=get_client() if futures_of(window) else "synchronous")


def folder_identity(location: str) -> dict[str, Any]:
    """The names, sizes and versions of a store's first files."""
    filesystem, root = resolve(location.rstrip("/"))

    def entries(folder: str) -> Any:
        for info in sorted(filesystem.ls(folder, detail=True), key=lambda info: info["name"]):
            if info["type"] != "directory":
                yield f"{info['name'].removeprefix(root)} {info['size']} {stamp(info)}"
            elif info["name"].rstrip("/") != folder.rstrip("/"):
                yield from entries(info["name"])

    try:
        listing = list(itertools.islice(entries(root), _LISTED_CHUNKS))
    except OSError:  # a web server need not list its folders
        if not is_url(location):
            raise
        listing = []
    return {"files": len(listing), "listing": hashlib.sha256("\n".join(listing).encode()).hexdigest()[:32]}


class NpyContainer(ArrayContainer):
    def __init__(self, location: str) -> None:
        self._location = location
        array = _NpyArray(location)
        super().__init__([array_series(array)], [[array]])

    def identity(self) -> dict[str, Any]:
        return file_identity(self._location)


class _NpyArray:
    """Windows of a .npy file. Plain reads, unlike a memory map, leave no pages in the process."""

    def __init__(self, location: str) -> None:
        filesystem, path = resolve(location)
        self._file, self._lock = filesystem.open(path, "rb"), threading.Lock()
        weakref.finalize(self, self._file.close)
        try:
            old = np.lib.format.read_magic(self._file) == (1, 0)
            header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            self.shape, self._fortran, self.dtype = header(self._file)
        except ValueError as error:
            raise damaged(location, error) from None
        self._start = self._file.tell()
        if self.dtype.hasobject:
            raise InputError(f"{location} holds Python objects, not pixels.")
        if self._start + math.prod(self.shape) * self.dtype.itemsize > filesystem.size(path):
            raise damaged(location, f"too short for its declared size of {self.shape}")

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        order = slice(None, None, -1 if self._fortran else 1)
        shape, index = self.shape[order], index[order]
        spans = [np.arange(size)[part].reshape(-1) for size, part in zip(shape, index, strict=True)]
        # A short last axis, such as colour, is read whole with the one before it.
        split = len(shape) - (2 if shape[-1] <= 16 else 1)
        run = (len(spans[split]), *shape[split + 1 :])
        window = np.empty((*map(len, spans[:split]), *run), self.dtype)
        with self._lock:
            for position in np.ndindex(window.shape[:split]):
                first = [span[at] for span, at in zip(spans, position, strict=False)] + [spans[split][0]]
                offset = np.ravel_multi_index(first + [0] * (len(run) - 1), shape)
                self._file.seek(self._start + int(offset) * self.dtype.itemsize)
                content = self._file.read(math.prod(run) * self.dtype.itemsize)
                window[position] = np.frombuffer(content, self.dtype).reshape(run)
        picks = [slice(None) if isinstance(part, slice) else 0 for part in index[: split + 1]]
        window = window[(*picks, *index[split + 1 :])]
        return window.T if self._fortran else window

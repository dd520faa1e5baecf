"""Plain arrays as containers: NumPy, Dask and zarr arrays."""

import math
import os
from typing import Any

import numpy as np

from symfd_dask.arrays import without_mask
from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import RGB, Container, Level, Series, chunks_problem
from symfd_dask.sources.formats.identity import array_identity, store_identity
from symfd_dask.storage.stored_array import StoredArray, anchored, inputs_of
from symfd_dask.tiling import Plane, Window


def guess_axes(shape: tuple[int, ...]) -> tuple[str, ...]:
    """Names for an array that gives none: the last two are the image, unless it looks like RGB."""
    if len(shape) < 2:
        raise InputError(f"An image needs two axes or more, but this one has shape {shape}.")
    if len(shape) == 3 and shape[2] in (1, 3, 4) and min(shape[:2]) > 4:
        return ("y", "x", "c")
    return (*(f"axis_{index}" for index in range(len(shape) - 2)), "y", "x")


def array_level(array: Any, axes: tuple[str, ...], downsample: tuple[float, float] = (1.0, 1.0)) -> Level:
    chunks = [int(np.max(sizes)) for sizes in getattr(array, "chunks", None) or (1,) * len(axes)]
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
        problem=chunks_problem(array.shape, array.chunks) if isinstance(array, StoredArray) else None,
    )


class ArrayContainer(Container):
    """Anything that can be sliced: `arrays` holds one array for each level of each series."""

    def __init__(self, series: list[Series], arrays: list[list[Any]]) -> None:
        self.series, self.arrays = series, arrays

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        layout, first = self.series[series], min(channels)
        pixels = self.arrays[series][level][layout.index(plane, slice(first, max(channels) + 1), *window)]
        if hasattr(pixels, "dask"):
            pixels = _compute(pixels)
        kept = [axis for axis in layout.axes if axis in ("c", "y", "x")]
        pixels = without_mask(pixels).transpose([kept.index(axis) for axis in "cyx" if axis in kept])
        return pixels[[channel - first for channel in channels]] if "c" in kept else pixels[None]


class GivenArray(ArrayContainer):
    """An array that the caller passed."""

    def __init__(self, array: Any) -> None:
        self._array = anchored(array)
        super().__init__([array_series(self._array)], [[self._array]])

    @property
    def _stores(self) -> dict[str, Any]:
        found = {
            item.location.rstrip("/"): item.array
            for item in inputs_of(self._array)
            if isinstance(item, StoredArray)
        }
        return dict(sorted(found.items()))

    @property
    def companions(self) -> list[str]:
        """What a zarr array, a memory map or an opened image reads, also from within a Dask graph."""
        paths = set(self._stores)
        for item in inputs_of(self._array):
            mapped = isinstance(item, np.memmap) and item.filename
            paths |= {os.fspath(mapped)} if mapped else set(getattr(item, "locations", []))
        return sorted(paths)

    def identity(self) -> dict[str, Any]:
        stores = [store_identity(location, array) for location, array in self._stores.items()]
        if hasattr(self._array, "dask"):
            return {"dask_name": self._array.name, "stores": stores}
        return stores[0] if stores else array_identity(self._array)


def _compute(window: Any) -> np.ndarray:
    """Compute a Dask window in this thread, unless its chunks are held by a cluster."""
    from distributed import futures_of, get_client

    futures = futures_of(window)
    return window.compute(scheduler=(futures[0].client or get_client()) if futures else "synchronous")

"""Plain arrays as containers: NumPy, Dask and zarr arrays."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from symfd_dask.arrays import without_mask
from symfd_dask.errors import InputError
from symfd_dask.sources.formats.container import RGB, SLAB_BYTES, Along, Container, Level, Series, chunks_problem
from symfd_dask.sources.formats.identity import array_identity, store_identity
from symfd_dask.storage.stored_array import StoredArray, anchored, inputs_of
from symfd_dask.tiling import Plane, Window, shape_of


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
    planes = [size for axis, size in zip(axes, chunks, strict=True) if axis not in ("c", "y", "x")]
    deep = Along(int(np.argmax(planes)), max(planes)) if max(planes, default=1) > 1 else None
    depth = math.prod(chunks) // max(height * width, 1)
    return Level(tuple(array.shape), (height, width), downsample, depth=depth, deep=deep)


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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_slabs"}

    def read(self, series: int, level: int, plane: Plane, channels: list[int], window: Window) -> np.ndarray:
        """A chunk that holds many planes is decoded once for all, if they are asked for in turn."""
        layout = self.series[series]
        deep = layout.levels[level].deep
        most = SLAB_BYTES // (
            math.prod(shape_of(window)) * (max(channels) - min(channels) + 1) * layout.dtype.itemsize
        )
        if deep is None or most < 2:
            return self._sliced(series, level, plane, channels, window)
        at, size = plane[deep.axis], layout.shape(level)[deep.axis]
        start, planes = at // deep.planes * deep.planes, math.ceil(deep.planes / math.ceil(deep.planes / most))
        first = at - (at - start) % planes
        along = Along(deep.axis, min(first + planes, start + deep.planes, size) - first)
        place = series, level, (*plane[: deep.axis], first, *plane[deep.axis + 1 :]), channels, window, along
        return self._slabs.get(repr(place), self.read_stack, *place, room=2 * SLAB_BYTES)[:, at - first].copy()

    def read_stack(
        self, series: int, level: int, plane: Plane, channels: list[int], window: Window, along: Along
    ) -> np.ndarray:
        if self.series[series].levels[level].cached:
            return super().read_stack(series, level, plane, channels, window, along)
        planes: list[Any] = list(plane)
        planes[along.axis] = slice(plane[along.axis], plane[along.axis] + along.planes)
        return self._sliced(series, level, planes, channels, window)

    def _sliced(
        self, series: int, level: int, plane: Sequence[Any], channels: list[int], window: Window
    ) -> np.ndarray:
        """One of the plane's indices may be a slice."""
        layout, first = self.series[series], min(channels)
        index = layout.index(plane, slice(first, max(channels) + 1), *window)
        pixels = self.arrays[series][level][index]
        if hasattr(pixels, "dask"):
            pixels = _compute(pixels)
        kept = [axis for axis, span in zip(layout.axes, index, strict=True) if isinstance(span, slice)]
        order = [kept.index(axis) for axis in ("c", *layout.plane_axes, "y", "x") if axis in kept]
        pixels = without_mask(pixels).transpose(order)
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

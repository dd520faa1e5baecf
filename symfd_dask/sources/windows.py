"""Reading a large image by windows: as a Dask array, or for single pixels."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.tiling import Plane, Window

Reader = Callable[[Plane, Window], np.ndarray]
_WINDOW_PIXELS = 2**23


def lazy_windows(
    read: Reader,
    chunks: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    name: str | None = None,
    locations: tuple[str, ...] = (),
    samples: int = 0,
    dimensions: int = 2,
) -> da.Array:
    """`locations` are the files that it reads, which a run must not write over. `samples` make a last axis."""
    leading = len(chunks) - dimensions
    if samples:
        chunks = (*chunks, (samples,))
    name = name or f"windows-{uuid.uuid4().hex}"
    windows = _Windows(read, tuple(map(sum, chunks)), dtype, slice(leading, leading + dimensions), name, locations)
    return da.from_array(windows, chunks, name=name, fancy=False, meta=np.empty((0,) * len(chunks), dtype))


@dataclass(frozen=True, eq=False)
class _Windows:
    read: Reader
    shape: tuple[int, ...]
    dtype: np.dtype
    spatial: slice  # of its axes
    name: str
    locations: tuple[str, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __dask_tokenize__(self) -> str:
        return self.name

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        wanted = [np.arange(size)[span] for size, span in zip(self.shape, index, strict=True)]
        planes, pixels = wanted[: self.spatial.start], np.empty([along.size for along in wanted], self.dtype)
        if pixels.size:
            window = tuple(slice(int(along.min()), int(along.max()) + 1) for along in wanted[self.spatial])
            steps: list[Any] = [slice(None, None, getattr(span, "step", None)) for span in index[self.spatial]]
            for position in np.ndindex(pixels.shape[: len(planes)]):
                plane = tuple(int(along.flat[at]) for along, at in zip(planes, position, strict=True))
                found = self.read(plane, window)[*steps, *wanted[self.spatial.stop :]]
                pixels[position] = found.reshape(pixels.shape[len(planes) :])
        return pixels.reshape([along.size for along in wanted if along.ndim])


def sample(read: Callable[[Window], np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The pixels at (rows, columns): two-dimensional indices, inside the image, that broadcast together."""
    top, bottom, left, right = (
        int(at) for indices in (rows, columns) for at in (indices.min(), indices.max() + 1)
    )
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    if (bottom - top) * (right - left) <= _WINDOW_PIXELS:
        window = read((slice(top, bottom), slice(left, right)))
        if rows.shape[1] == columns.shape[0] == 1:  # a grid, for which this is several times as fast
            if (np.diff(rows[:, 0]) == 1).all() and (np.diff(columns[0]) == 1).all():
                return window
            return window[rows[:, 0] - top].take(columns[0] - left, 1)
        return window[rows - top, columns - left]
    axis = int(np.argmax(shape))
    halves = (
        np.array_split(indices, 2, axis) if indices.shape[axis] > 1 else [indices] * 2
        for indices in (rows, columns)
    )
    return np.concatenate([sample(read, *half) for half in zip(*halves, strict=True)], axis)


def resample(
    read: Callable[[Window], np.ndarray], size: tuple[int, ...], onto: tuple[int, ...], window: Window
) -> np.ndarray:
    """A window of an image of `size`, as if it were stretched to the size `onto`."""
    rows, columns = (
        np.minimum((np.arange(span.start, span.stop) + 0.5) * side / other, side - 1).astype(int)
        for span, side, other in zip(window, size, onto, strict=True)
    )
    return sample(read, rows[:, None], columns[None])

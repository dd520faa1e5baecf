"""A Dask array from a function that reads windows of planes."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.tiling import Plane, Window

Reader = Callable[[Plane, Window], np.ndarray]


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

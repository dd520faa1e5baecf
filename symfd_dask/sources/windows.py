"""A Dask array from a function that reads windows of planes."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.arrays import refuse_array_expressions

Reader = Callable[[tuple[int, ...], slice, slice], np.ndarray]


def lazy_windows(
    read: Reader,
    chunks: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    name: str | None = None,
    locations: tuple[str, ...] = (),
    samples: int = 0,
) -> da.Array:
    """`locations` are the files that it reads, which a run must not write over. `samples` make a last axis."""
    refuse_array_expressions()
    chunks += ((samples,),) * bool(samples)
    windows = _Windows(read, tuple(map(sum, chunks)), dtype, locations, bool(samples))
    return da.from_array(
        windows, chunks, name=name or False, fancy=False, meta=np.empty((0,) * len(chunks), dtype)
    )


class _Windows:
    def __init__(
        self, read: Reader, shape: tuple[int, ...], dtype: np.dtype, locations: tuple[str, ...], sampled: bool
    ) -> None:
        self._read, self.shape, self.dtype, self.ndim, self.locations = read, shape, dtype, len(shape), locations
        self._axes = self.ndim - sampled  # up to x

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        spans = [np.arange(size)[part] for size, part in zip(self.shape, index, strict=True)]
        *planes, rows, columns = (span.reshape(-1) for span in spans[: self._axes])
        window = np.empty([span.size for span in spans], self.dtype)
        if window.size:
            box = [slice(int(span.min()), int(span.max()) + 1) for span in (rows, columns)]
            steps: tuple[Any, ...] = tuple(
                slice(None, None, getattr(part, "step", None)) for part in index[len(planes) : self._axes]
            )
            steps += tuple(spans[self._axes :])
            for position in np.ndindex(window.shape[: len(planes)]):
                plane = tuple(int(span[at]) for span, at in zip(planes, position, strict=True))
                window[position] = self._read(plane, *box)[steps].reshape(window.shape[len(planes) :])
        return window.reshape([span.size for span in spans if span.ndim])

"""What lies beyond the image's border, by numpy.pad's names."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

# numpy.pad's other modes fill with statistics of whole rows, which no tile can know.
BOUNDARIES = ("symmetric", "reflect", "wrap", "edge", "constant")


def source_indices(start: int, stop: int, size: int, boundary: str) -> np.ndarray:
    """The index inside the image of each position; "constant" is taken as "edge"."""
    positions = np.arange(start, stop)
    if boundary == "wrap":
        return positions % size
    if boundary in ("edge", "constant") or size == 1:
        return positions.clip(0, size - 1)
    repeated = int(boundary == "symmetric")
    period = 2 * (size - 1 + repeated)
    folded = positions % period
    return np.where(folded < size, folded, period - repeated - folded)


def read_padded(
    read: Callable[[slice, slice], np.ndarray], shape: tuple[int, ...], window: tuple[slice, ...], boundary: str
) -> np.ndarray:
    """A window that may reach past the image, from reads that do not."""
    inside = [slice(max(part.start, 0), min(part.stop, size)) for part, size in zip(window, shape, strict=True)]
    if tuple(inside) == tuple(window):
        return read(*inside)
    if boundary == "constant":
        pairs = zip(inside, window, strict=True)
        return np.pad(read(*inside), [(own.start - part.start, part.stop - own.stop) for own, part in pairs])
    (row_runs, rows), (column_runs, columns) = (
        _runs(source_indices(part.start, part.stop, size, boundary))
        for part, size in zip(window, shape, strict=True)
    )
    pieces = [[read(row_run, column_run) for column_run in column_runs] for row_run in row_runs]
    return np.block(pieces).take(rows, 0).take(columns, 1)


def _runs(indices: np.ndarray) -> tuple[list[slice], np.ndarray]:
    """The contiguous ranges that hold the indices, and the indices into those ranges joined."""
    unique, inverse = np.unique(indices, return_inverse=True)
    runs = np.split(unique, np.flatnonzero(np.diff(unique) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs], inverse


def pad_lazily(image: da.Array, halo: int, boundary: str) -> da.Array:
    """Pad the last two axes. Dask's own pad and boundaries fail for images smaller than the halo."""
    for axis in (image.ndim - 2, image.ndim - 1):
        size = image.shape[axis]
        rims: list[Any] = []
        for start in (-halo, size):
            indices = source_indices(start, start + halo, size, boundary)
            low, high = int(indices.min()), int(indices.max()) + 1
            near = image[(slice(None),) * axis + (slice(low, high),)].rechunk({axis: -1})
            chunks = (*near.chunks[:axis], (halo,), *near.chunks[axis + 1 :])
            rim = near.map_blocks(np.take, indices - low, axis, chunks=chunks, meta=near._meta)
            rims.append(da.zeros_like(rim) if boundary == "constant" else rim)
        image = da.concatenate([rims[0], image, rims[1]], axis)
    return image

"""Single pixels of a large image, read in bounded windows."""

from collections.abc import Callable

import numpy as np

from symfd_dask.tiling import Window

_WINDOW_PIXELS = 2**23


def sample(read: Callable[[Window], np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The pixels at (rows, columns): two-dimensional indices, inside the image, that broadcast together."""
    top, bottom, left, right = (
        int(at) for indices in (rows, columns) for at in (indices.min(), indices.max() + 1)
    )
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    if (bottom - top) * (right - left) <= _WINDOW_PIXELS:
        window = read((slice(top, bottom), slice(left, right)))
        if rows.shape[1] == columns.shape[0] == 1:  # a grid, for which this is several times as fast
            return window[rows[:, 0] - top].take(columns[0] - left, 1)
        return window[rows - top, columns - left]
    axis = int(np.argmax(shape))
    halves = (
        np.array_split(indices, 2, axis) if indices.shape[axis] > 1 else [indices] * 2
        for indices in (rows, columns)
    )
    return np.concatenate([sample(read, *half) for half in zip(*halves, strict=True)], axis)


def resample(
    read: Callable[[Window], np.ndarray],
    size: tuple[int, ...],
    onto: tuple[int, ...],
    window: Window,
) -> np.ndarray:
    """A window of an image of `size`, as if it were stretched to the size `onto`."""
    rows, columns = (
        np.minimum((np.arange(span.start, span.stop) + 0.5) * side / other, side - 1).astype(int)
        for span, side, other in zip(window, size, onto, strict=True)
    )
    return sample(read, rows[:, None], columns[None])

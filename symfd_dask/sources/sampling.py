"""Single pixels of a large image, read in bounded windows."""

from collections.abc import Callable

import numpy as np

from symfd_dask.tiling import Window

_WINDOW_PIXELS = 2**23


def sample(read: Callable[[Window], np.ndarray], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The pixels at (rows, columns): two-dimensional indices, inside the image, that broadcast together."""
    top, bottom, left, right = (int(at) for part in (rows, columns) for at in (part.min(), part.max() + 1))
    shape = np.broadcast_shapes(rows.shape, columns.shape)
    if (bottom - top) * (right - left) <= _WINDOW_PIXELS:
        window = read((slice(top, bottom), slice(left, right)))
        if rows.shape[1] == columns.shape[0] == 1:  # a grid, for which this is several times as fast
            return window[rows[:, 0] - top].take(columns[0] - left, 1)
        return window[rows - top, columns - left]
    axis = int(np.argmax(shape))
    halves = (np.array_split(part, 2, axis) if part.shape[axis] > 1 else [part] * 2 for part in (rows, columns))
    return np.concatenate([sample(read, *half) for half in zip(*halves, strict=True)], axis)


def resample(
    read: Callable[[Window], np.ndarray],
    size: tuple[int, ...],
    onto: tuple[int, ...],
    window: Window,
) -> np.ndarray:
    """A window of an image of `size`, as if it were stretched to the size `onto`."""
    rows, columns = (
        np.minimum((np.arange(part.start, part.stop) + 0.5) * own / other, own - 1).astype(int)
        for part, own, other in zip(window, size, onto, strict=True)
    )
    return sample(read, rows[:, None], columns[None])

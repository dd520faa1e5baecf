"""Marks as pixels, whichever way they were made."""

from typing import NamedTuple

import numpy as np

from symfd_dask.tiling import Window, shape_of

PATCH = 128  # pixels; marks are located to squares of this side
Patch = tuple[tuple[int, ...], int, int]  # a plane, and such a square's row and column


class Sheet(NamedTuple):
    """Of a window."""

    areas: np.ndarray  # a number for each outline, or what was painted
    lines: np.ndarray  # open ones
    loops: np.ndarray  # and a number for the inside of each closed one
    points: np.ndarray
    rejected: np.ndarray  # "not this"
    regions: np.ndarray  # where the marks say that they are complete

    @classmethod
    def blank(cls, window: Window) -> "Sheet":
        shape = shape_of(window)
        return cls(*(np.zeros(shape, dtype) for dtype in (np.int32, bool, np.int32, bool, bool, bool)))

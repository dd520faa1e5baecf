"""Object pixels as sorted lists that say which neighbours belong with them.

The links make seams easy: an object is complete once none of its links leads out of the list.
"""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.tiling import Window, shape_of

ROW = 2**24  # a pixel's key is row * ROW + column
# A pixel's neighbours, anticlockwise from the east; bit k of a code stands for neighbour k.
ROW_STEPS = np.array([0, -1, -1, -1, 0, 1, 1, 1])
COLUMN_STEPS = np.array([1, 1, 0, -1, -1, -1, 0, 1])
KEY_STEPS = ROW_STEPS * ROW + COLUMN_STEPS
NO_ANCHOR = -1
LINE_KIND, END_KIND, JUNCTION_KIND, LOOP_KIND, SPUR_KIND = range(5)  # as in `CATEGORIES`


class Pixels(NamedTuple):
    keys: np.ndarray
    links: np.ndarray  # bit k: the neighbour at KEY_STEPS[k] is part of the same object
    kinds: np.ndarray  # LINE_KIND, unless it is a junction or spur and so part of no curve
    anchors: np.ndarray  # (n, 2): keys of the junctions at which a curve's end pixel stops
    values: np.ndarray  # (n, 4): the maps in the order of MAP_NAMES
    cut: np.ndarray  # whether its object would reach past the image or the mask from here

    @classmethod
    def none(cls) -> "Pixels":
        shapes = ((0, np.int64), (0, np.uint8), (0, np.int8), ((0, 2), np.int64), ((0, 4), np.float32), (0, bool))
        return cls(*(np.empty(*shape) for shape in shapes))

    @classmethod
    def merged(cls, pieces: "list[Pixels]") -> "Pixels":
        joined = cls(*(np.concatenate(columns) for columns in zip(*pieces, strict=True)))
        return joined.take(np.argsort(joined.keys, kind="stable"))

    def take(self, indices: np.ndarray) -> "Pixels":
        return Pixels(*(column.take(indices, 0) for column in self))


def flat_steps(states: np.ndarray) -> np.ndarray:
    return ROW_STEPS * states.shape[1] + COLUMN_STEPS


def in_window(ys: np.ndarray, xs: np.ndarray, window: Window) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Which pixels lie in it, and their index into it."""
    rows, columns = window
    inside = (rows.start <= ys) & (ys < rows.stop) & (columns.start <= xs) & (xs < columns.stop)
    return inside, (ys[inside] - rows.start, xs[inside] - columns.start)


def flat_in(array: np.ndarray, window: Window, flat: np.ndarray) -> np.ndarray:
    """Flat indices into a window of an array, as flat indices into the array."""
    rows, columns = np.divmod(flat, shape_of(window)[1])
    return (rows + window[0].start) * array.shape[1] + columns + window[1].start


@helper
def find(keys: np.ndarray, index: int, bit: int) -> int:
    """The index of a pixel's neighbour in the sorted keys, or -1."""
    wanted = keys[index] + KEY_STEPS[bit]
    # Gallop outwards, since a neighbour is at most one image row away in the list.
    low, high, reach = index, index, 1
    while low > 0 and keys[low] > wanted:
        low, high, reach = max(low - reach, 0), low, reach * 8
    while high < len(keys) - 1 and keys[high] < wanted:
        low, high, reach = high, min(high + reach, len(keys) - 1), reach * 8
    while low < high:
        middle = (low + high) >> 1
        if keys[np.uint64(middle)] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if keys[low] == wanted else -1


@kernel
def neighbours(keys: np.ndarray, links: np.ndarray) -> np.ndarray:
    """(n, 8): the index of each linked neighbour, or -1."""
    found = np.full((len(keys), 8), -1, np.int32)
    for index in range(len(keys)):
        for bit in range(1, 5):  # those that come earlier in the list; links go both ways
            other = find(keys, index, bit) if links[index] >> bit & 1 else -1
            if other >= 0:
                found[index, bit], found[other, (bit + 4) % 8] = other, index
    return found


@helper
def root(parents: np.ndarray, index: int | np.int64) -> int:
    while parents[index] != index:
        parents[index] = parents[parents[index]]
        index = parents[index]
    return int(index)


@kernel
def first_pixels(linked: np.ndarray) -> np.ndarray:
    """For each pixel, the index of the first pixel of its object."""
    parents = np.arange(len(linked))
    for index in range(len(linked)):
        for bit in range(1, 5):
            if linked[index, bit] >= 0:
                first, other = root(parents, index), root(parents, np.int64(linked[index, bit]))
                parents[max(first, other)] = min(first, other)
    for index in range(len(linked)):
        parents[index] = parents[parents[index]]
    return parents


@kernel
def connect_runs(starts: np.ndarray, stops: np.ndarray, stride: int, diagonal: bool) -> np.ndarray:
    """For each of some ascending runs of flat indices, the index of one that stands for its component."""
    parents, above = np.arange(len(starts)), 0
    for run in range(len(starts)):
        while stops[above] <= starts[run] - stride - diagonal:
            above += 1
        other = above
        while other < run and starts[other] < stops[run] - stride + diagonal:
            parents[root(parents, run)] = root(parents, other)
            other += 1
    for run in range(len(starts)):
        parents[run] = root(parents, run)
    return parents

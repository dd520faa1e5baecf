"""Object pixels as sorted lists that say which neighbours belong with them.

The links make seams easy: an object is complete once none of its links leads out of the list.
"""

import itertools
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.tiling import Window, corner_of, shape_of

ROW = 2**24  # a pixel's key is row * ROW + column
# A pixel's neighbours, anticlockwise from the east; bit k of a code stands for neighbour k.
ROW_STEPS = np.array([0, -1, -1, -1, 0, 1, 1, 1])
COLUMN_STEPS = np.array([1, 1, 0, -1, -1, -1, 0, 1])
# The same by the number of axes. The first half, but for its first, comes earlier in reading order, and the second
# half lies opposite.
_EARLIER = np.array(list(itertools.product((-1, 0, 1), repeat=3))[:13])
STEPS = {2: np.column_stack([ROW_STEPS, COLUMN_STEPS]), 3: np.roll(np.vstack([_EARLIER, -_EARLIER]), 1, 0)}
STRIDES = {2: np.array([ROW, 1]), 3: np.array([2**42, 2**21, 1])}  # a key is a place times these
NO_ANCHOR = -1
LINE_KIND, END_KIND, JUNCTION_KIND, LOOP_KIND, SPUR_KIND = range(5)  # as in `CATEGORIES`


class Pixels(NamedTuple):
    keys: np.ndarray
    links: np.ndarray  # bit k: the neighbour at STEPS[k] is part of the same object
    kinds: np.ndarray  # LINE_KIND, unless it is a junction or spur and so part of no curve
    anchors: np.ndarray  # (n, 2): keys of the junctions at which a curve's end pixel stops
    values: np.ndarray  # a column for each of MAP_NAMES, or of VOLUME_MAP_NAMES
    cut: np.ndarray  # whether its object would reach past the image or the mask from here

    @classmethod
    def none(cls, dimensions: int = 2) -> "Pixels":
        links, maps = (np.uint8, 4) if dimensions == 2 else (np.uint32, 5)
        shapes = ((0, np.int64), (0, links), (0, np.int8), ((0, 2), np.int64), ((0, maps), np.float32), (0, bool))
        return cls(*(np.empty(*shape) for shape in shapes))

    @classmethod
    def merged(cls, pieces: "list[Pixels]") -> "Pixels":
        joined = cls(*(np.concatenate(columns) for columns in zip(*pieces, strict=True)))
        return joined.take(np.argsort(joined.keys, kind="stable"))

    def take(self, indices: np.ndarray) -> "Pixels":
        return Pixels(*(column.take(indices, 0) for column in self))


def places_of(keys: np.ndarray, dimensions: int) -> np.ndarray:
    """With a last axis of ([z,] y, x)."""
    places = keys[..., None] // STRIDES[dimensions]
    places[..., 1:] %= STRIDES[dimensions][-2]
    return places


def are_in(places: np.ndarray, window: Window) -> np.ndarray:
    """Of rows of whole numbers."""
    return np.all((places >= corner_of(window)) & (places < [span.stop for span in window]), 1)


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
def find(keys: np.ndarray, index: int, step: int) -> int:
    """The index of a pixel's neighbour in the sorted keys, or -1."""
    wanted = keys[index] + step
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


def neighbours(keys: np.ndarray, links: np.ndarray, dimensions: int = 2) -> np.ndarray:
    """A column for each of the `STEPS`: the index of that neighbour if it is linked, or -1."""
    return _neighbours(keys, links, STEPS[dimensions] @ STRIDES[dimensions])


@kernel
def _neighbours(keys: np.ndarray, links: np.ndarray, steps: np.ndarray) -> np.ndarray:
    found, half = np.full((len(keys), len(steps)), -1, np.int32), len(steps) // 2
    for index in range(len(keys)):
        for bit in range(1, half + 1):  # those that come earlier in the list; links go both ways
            other = find(keys, index, steps[bit]) if links[index] >> bit & 1 else -1
            if other >= 0:
                found[index, bit], found[other, bit + half if bit < half else 0] = other, index
    return found


def links_to(linked: np.ndarray) -> np.ndarray:
    """The way back from `neighbours`."""
    if linked.shape[1] == 8:
        return np.packbits(linked.reshape(-1) >= 0, bitorder="little")
    return np.packbits(linked >= 0, 1, bitorder="little").view("<u4").ravel()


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
        for bit in range(1, linked.shape[1] // 2 + 1):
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

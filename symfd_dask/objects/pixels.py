"""Object pixels as sorted lists that say which neighbours belong with them.

The links make seams easy: an object is complete once none of its links leads out of the list.
"""

import itertools
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.simd import element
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
_EACH_BYTE, _GATHERING = np.uint64(0x0101010101010101), np.uint64(0x0102040810204080)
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
    first, *others = (keys >> int(stride).bit_length() - 1 for stride in STRIDES[dimensions])
    return np.stack([first, *(along & STRIDES[dimensions][-2] - 1 for along in others)], -1)


def divided(flat: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """As `np.divmod`, in a third of its time."""
    rows = flat // width
    return rows, flat - rows * width


def are_in(places: np.ndarray, window: Window) -> np.ndarray:
    """Of rows of whole numbers."""
    return np.all((places >= corner_of(window)) & (places < [span.stop for span in window]), 1)


def flat_steps(states: np.ndarray) -> np.ndarray:
    return ROW_STEPS * states.shape[1] + COLUMN_STEPS


@lean_helper
def states_around(states: np.ndarray, width: int, pixel: int) -> np.uint64:
    """The bytes of a pixel's neighbours in a flat array, with that of neighbour k in byte k."""
    above, below = pixel - width, pixel + width
    upper = element(states, above + 1) | element(states, above) << 8 | element(states, above - 1) << 16
    lower = element(states, below - 1) | element(states, below) << 8 | element(states, below + 1) << 16
    return np.uint64(element(states, pixel + 1) | upper << 8 | element(states, pixel - 1) << 32 | lower << 40)


@lean_helper
def code_of(around: np.uint64, bit: int) -> int:
    """Which of those have a bit set. The product moves them into the highest byte."""
    return np.int64((around >> np.uint64(bit) & _EACH_BYTE) * _GATHERING >> np.uint64(56))  # type: ignore[return-value]


def in_window(ys: np.ndarray, xs: np.ndarray, window: Window) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Which pixels lie in it, and their index into it."""
    rows, columns = window
    inside = (rows.start <= ys) & (ys < rows.stop) & (columns.start <= xs) & (xs < columns.stop)
    return inside, (ys[inside] - rows.start, xs[inside] - columns.start)


def flat_in(array: np.ndarray, window: Window, flat: np.ndarray) -> np.ndarray:
    """Flat indices into a window of an array, as flat indices into the array."""
    rows, columns = divided(flat, shape_of(window)[1])
    return (rows + window[0].start) * array.shape[1] + columns + window[1].start


def neighbours(keys: np.ndarray, links: np.ndarray, dimensions: int = 2) -> np.ndarray:
    """A column for each of the `STEPS`: the index of that neighbour if it is linked, or -1."""
    steps = STEPS[dimensions] @ STRIDES[dimensions]
    _neighbours(keys, links, steps, found := np.full((len(keys), len(steps)), -1, np.int32))
    return found


@lean_kernel
def _neighbours(keys: np.ndarray, links: np.ndarray, steps: np.ndarray, found: np.ndarray) -> None:
    half = len(steps) // 2
    for bit in range(1, half + 1):  # those that come earlier in the list; links go both ways
        other, back = 0, bit + half if bit < half else 0
        for index in range(len(keys)):
            wanted = keys[index] + steps[bit]
            while element(keys, other) < wanted:
                other += 1
            if links[index] >> bit & 1 and element(keys, other) == wanted:
                found[index, bit], found[other, back] = other, index


def links_to(linked: np.ndarray) -> np.ndarray:
    """The way back from `neighbours`."""
    if linked.shape[1] == 8:
        return np.packbits(linked.reshape(-1) >= 0, bitorder="little")
    return np.packbits(linked >= 0, 1, bitorder="little").view("<u4").ravel()


@lean_helper
def root(parents: np.ndarray, index: int | np.int64) -> int:
    while parents[index] != index:
        parents[index] = parents[parents[index]]
        index = parents[index]
    return int(index)


def first_pixels(linked: np.ndarray) -> np.ndarray:
    """For each pixel, the index of the first pixel of its object."""
    _join_pixels(linked, parents := np.arange(len(linked)))
    return parents


@lean_kernel
def _join_pixels(linked: np.ndarray, parents: np.ndarray) -> None:
    for index in range(len(linked)):
        for bit in range(1, linked.shape[1] // 2 + 1):
            if linked[index, bit] >= 0:
                first, other = root(parents, index), root(parents, np.int64(linked[index, bit]))
                parents[max(first, other)] = min(first, other)
    for index in range(len(linked)):
        parents[index] = parents[parents[index]]


def connect_runs(starts: np.ndarray, stops: np.ndarray, stride: int, diagonal: bool) -> np.ndarray:
    """For each of some ascending runs of flat indices, the index of one that stands for its component."""
    _join_runs(starts, stops, stride, diagonal, parents := np.arange(len(starts)))
    return parents


@lean_kernel
def _join_runs(starts: np.ndarray, stops: np.ndarray, stride: int, diagonal: bool, parents: np.ndarray) -> None:
    above = 0
    for run in range(len(starts)):
        while stops[above] <= starts[run] - stride - diagonal:
            above += 1
        other = above
        while other < run and starts[other] < stops[run] - stride + diagonal:
            parents[root(parents, run)] = root(parents, other)
            other += 1
    for run in range(len(starts)):
        parents[run] = root(parents, run)

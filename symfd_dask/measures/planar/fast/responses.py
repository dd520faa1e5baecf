"""A basis's responses in a cell, which are made as they are read. A *block* is a row of a strip.

Strips must be read from the left, and their blocks from the top. A coarse level keeps two strips of nodes. Their
rows are interpolated to the strip's pixels, or *widened*, and the last few of those give a block.
"""

from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper
from symfd_dask.measures.planar.fast.filtering import filter_strip, transform
from symfd_dask.measures.planar.fast.grids import BEFORE, TAPS, Pyramid, node_count
from symfd_dask.measures.planar.fast.taps import WIDENED_TOGETHER, Taps
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, element, load_block, prefetch, repeat_block, store

PITCH = 2 * BLOCK  # between the filters of what is fetched
_STRIP, _FILTERED, _WIDENED = range(3)


class Responses(NamedTuple):
    taps: Taps
    spectra: np.ndarray
    work: np.ndarray
    done: np.ndarray  # for each level: the present _STRIP, how many of nodes are _FILTERED, and rows _WIDENED


class Spectra:
    """A cell's, which the families of a bank share. Valid until this thread makes another."""

    def __init__(self, image: Pyramid) -> None:
        self._image, self._made = image, set[int]()

    def responses(self, taps: Taps, name: str) -> Responses:
        """Valid until the next call with this name."""
        spectra, work = scratch("spectra", (taps.spectra_size,)), scratch(name, (taps.work_size,))
        for index, (power, margin, start) in enumerate(taps.levels[["power", "margin", "spectrum"]].tolist()):
            if start not in self._made:
                nodes, before = self._image.on_grid(1 << power)
                height, width = (node_count(side, 1 << power) + 2 * margin for side in self._image.shape)
                transform(nodes, before - margin - BEFORE * (power > 0), height, width, taps, index, work, spectra)
                self._made.add(start)
        return Responses(taps, spectra, work, np.full((len(taps.levels), 3), -1))


@lean_helper
def _nodes_of(level: Any, strip: int) -> tuple[int, int]:
    """The range of columns that a strip of pixels needs."""
    return strip * BLOCK >> level.power, (strip * BLOCK + BLOCK - 1 >> level.power) + (TAPS if level.power else 1)


@lean_helper
def _start_of(level: Any, strip: int) -> int:
    """Of a strip of nodes, in the work array."""
    return level.values + (strip & 1 if level.power else 0) * level.size * level.stride


@lean_helper
def fetch(responses: Responses, strip: int, row: int, target: np.ndarray, at: int) -> None:
    """Write the blocks of an even row and of the next, as (filter, block, pixel)."""
    taps, work, done = responses.taps, responses.work, responses.done
    for index in range(len(taps.levels)):
        level = taps.levels[index]
        if done[index, _STRIP] != strip:
            first, last = _nodes_of(level, strip)
            for own in range(max(first // BLOCK, done[index, _FILTERED]), (last - 1) // BLOCK + 1):
                filter_strip(taps, level, responses.spectra, own, work, _start_of(level, own))
            done[index, _STRIP], done[index, _FILTERED], done[index, _WIDENED] = strip, (last - 1) // BLOCK + 1, 0
        power, filters, stride, widened = level.power, level.filters, level.stride, level.widened
        if power == 0:
            source = level.values + (level.margin + row) * stride
            for own in range(filters):
                store(target, at + own * PITCH, load_block(work, source + own * BLOCK))
                store(target, at + own * PITCH + BLOCK, load_block(work, source + stride + own * BLOCK))
        else:
            top, length = row >> power, (filters + WIDENED_TOGETHER) * BLOCK
            for node_row in range(max(top, done[index, _WIDENED]), top + TAPS):
                _widen(responses, level, strip, node_row, widened + node_row % TAPS * length)
            done[index, _WIDENED] = top + TAPS
            weight = level.interpolator + row - (top - BEFORE << power)
            upper_weights, lower_weights = _weights(taps, weight, power), _weights(taps, weight + 1, power)
            for own in range(filters):
                upper = lower = repeat_block(0)
                for tap in range(TAPS):
                    nodes = load_block(work, widened + (top + tap) % TAPS * length + own * BLOCK)
                    upper, lower = upper + nodes * upper_weights[tap], lower + nodes * lower_weights[tap]
                store(target, at + own * PITCH, upper)
                store(target, at + own * PITCH + BLOCK, lower)
        at += filters * PITCH


@lean_helper
def _weights(taps: Taps, at: int, power: int) -> Any:
    """Of the TAPS nodes around a pixel."""
    values, step = taps.floats, 1 << power
    return (
        element(values, at),
        element(values, at - step),
        element(values, at - 2 * step),
        element(values, at - 3 * step),
        element(values, at - 4 * step),
        element(values, at - 5 * step),
    )


@lean_helper
def _widen(responses: Responses, level: Any, strip: int, row: int, target: int) -> None:
    """Some filters past the last come along, and mean nothing."""
    weights, work, step, end = responses.taps.floats, responses.work, 1 << level.power, level.filters * BLOCK
    (first, last), down = _nodes_of(level, strip), (level.margin + row) * level.stride
    centre, seam = level.interpolator + strip * BLOCK - (first - BEFORE) * step, BLOCK - first % BLOCK
    left = _start_of(level, first // BLOCK) + down + first % BLOCK
    right, own = _start_of(level, first // BLOCK + 1) + down - seam, 0
    next_left, next_right = left + level.stride, (right + seam if last - first > seam else left) + level.stride
    while own < end:
        a = b = c = d = e = f = repeat_block(0)
        for node in range(last - first):
            weight, at = load_block(weights, centre - node * step), (left if node < seam else right) + own + node
            a = a + weight * element(work, at)
            b = b + weight * element(work, at + BLOCK)
            c = c + weight * element(work, at + 2 * BLOCK)
            d = d + weight * element(work, at + 3 * BLOCK)
            e = e + weight * element(work, at + 4 * BLOCK)
            f = f + weight * element(work, at + 5 * BLOCK)
        for sums in (a, b, c, d, e, f):
            store(work, target + own, sums)
            prefetch(work, next_left + own)
            prefetch(work, next_right + own)
            own += BLOCK

"""Where a basis's responses lie, and reading them for a block of pixels, whatever their grid.

A level's are laid out as (strip of 8 columns, pair of filters, row, filter in pair, column in strip).
A coarse one is interpolated along the rows once for each strip of pixels, and then down the columns
for each *block*, which is two rows of a strip.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper
from symfd_dask.measures.planar.fast.basis import Level
from symfd_dask.measures.planar.fast.grids import BEFORE, TAPS, interpolator, node_count
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import (
    BLOCK,
    LANES,
    element,
    load,
    load_block,
    prefetch,
    regroup,
    repeat,
    repeat_block,
    store,
)

# The columns of the table of levels. A step is 2 ** _POWER; _TOP is the first row that is not the margin's.
_POWER, _STRIPS, _PAIRS, _ROWS, _TOP, _START, _WIDE_ROWS, _WIDE_START, _CENTRE = range(9)


class Responses(NamedTuple):
    values: np.ndarray
    levels: np.ndarray
    weights: np.ndarray  # each level's interpolator, between zeros
    widened: np.ndarray  # one strip of pixels at each level's rows
    strips: int
    blocks: int  # in a strip


def lay_out(shape: tuple[int, int], levels: Sequence[Level], sizes: list[int], name: str) -> Responses:
    strips, blocks = -(-shape[1] // LANES), -(-shape[0] // 2)
    weights, centres = _interpolators(tuple(level.step for level in levels))
    table, start, wide_start = [], 0, 0
    for level, size, centre in zip(levels, sizes, centres, strict=True):
        count, pairs = -(-node_count(strips * LANES, level.step) // LANES), len(level.parities) // 2
        # An odd number of rows keeps the filters out of each other's cache sets.
        rows, wide_rows = (size + 1) | 1, ((node_count(2 * blocks, level.step) + 1) | 1) * (level.step > 1)
        table.append(
            [level.step.bit_length() - 1, count, pairs, rows, level.radius, start, wide_rows, wide_start, centre]
        )
        start, wide_start = start + count * pairs * rows * BLOCK, wide_start + pairs * wide_rows * BLOCK
    values, widened = scratch(name, (start,)), scratch(f"{name}, widened", (wide_start,))
    return Responses(values, np.array(table), weights, widened, strips, blocks)


@lru_cache(maxsize=64)
def _interpolators(steps: tuple[int, ...]) -> tuple[np.ndarray, list[int]]:
    """All in one array, and where each has its centre."""
    padded = [np.pad(interpolator(step), LANES) for step in steps]
    ends = np.cumsum([len(rows) for rows in padded])
    return np.concatenate(padded, dtype=np.float32), [
        end - 1 - len(rows) // 2 for end, rows in zip(ends, padded, strict=True)
    ]


def level_values(responses: Responses, index: int) -> np.ndarray:
    """(strip and pair, row, filter and column)."""
    level = responses.levels[index].tolist()
    shape = level[_STRIPS] * level[_PAIRS], level[_ROWS], BLOCK
    return responses.values[level[_START] :][: math.prod(shape)].reshape(shape)


@lean_helper
def widen(responses: Responses, strip: int) -> None:
    """Get ready to fetch the blocks of a strip."""
    values, weights, widened = responses.values, responses.weights, responses.widened
    for level in responses.levels:
        power, pairs, rows, wide_rows = level[_POWER], level[_PAIRS], level[_ROWS], level[_WIDE_ROWS]
        first, last = strip * LANES >> power, ((strip + 1) * LANES - 1 >> power) + TAPS
        for pair in range(pairs):
            target = level[_WIDE_START] + pair * wide_rows * BLOCK
            source = level[_START] + (pair * rows + level[_TOP]) * BLOCK
            for row in range(0, wide_rows - 1, 2):
                for node in (first, last - 1):  # of the next pair
                    ahead = source + ((node >> 3) * pairs * rows + rows + row) * BLOCK
                    prefetch(values, ahead)
                    prefetch(values, ahead + BLOCK)
                upper_a = upper_b = lower_a = lower_b = repeat(0)
                for node in range(first, last):
                    weight = load(weights, level[_CENTRE] + strip * LANES - (node - BEFORE << power))
                    at = source + ((node >> 3) * pairs * rows + row) * BLOCK + (node & 7)
                    upper_a = upper_a + weight * element(values, at)
                    upper_b = upper_b + weight * element(values, at + LANES)
                    lower_a = lower_a + weight * element(values, at + BLOCK)
                    lower_b = lower_b + weight * element(values, at + BLOCK + LANES)
                store(widened, target + row * BLOCK, upper_a)
                store(widened, target + row * BLOCK + LANES, upper_b)
                store(widened, target + (row + 1) * BLOCK, lower_a)
                store(widened, target + (row + 1) * BLOCK + LANES, lower_b)


@lean_helper
def fetch(responses: Responses, strip: int, block: int, target: np.ndarray, at: int) -> None:
    """Write a block of each filter's response, one after the other."""
    values, weights, widened = responses.values, responses.weights, responses.widened
    for level in responses.levels:
        power, pairs = level[_POWER], level[_PAIRS]
        if power == 0:
            step = level[_ROWS] * BLOCK
            source = level[_START] + strip * pairs * step + (level[_TOP] + 2 * block) * BLOCK
            for _ in range(pairs):
                prefetch(values, source + 4 * BLOCK)
                prefetch(values, source + 5 * BLOCK)
                _store_pair(load_block(values, source), load_block(values, source + BLOCK), target, at)
                source, at = source + step, at + 2 * BLOCK
            continue
        node, step = 2 * block >> power, level[_WIDE_ROWS] * BLOCK
        source, weight = level[_WIDE_START] + node * BLOCK, level[_CENTRE] + 2 * block - (node - BEFORE << power)
        for _ in range(pairs):
            upper = lower = repeat_block(0)
            for tap in range(TAPS):
                row = load_block(widened, source + tap * BLOCK)
                upper = upper + row * element(weights, weight - (tap << power))
                lower = lower + row * element(weights, weight + 1 - (tap << power))
            _store_pair(upper, lower, target, at)
            source, at = source + step, at + 2 * BLOCK


@lean_helper
def _store_pair(upper: Any, lower: Any, target: np.ndarray, at: int) -> None:
    first, second = regroup(upper, lower)
    store(target, at, first)
    store(target, at + BLOCK, second)

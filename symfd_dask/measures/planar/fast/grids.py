"""Coarser grids for wide molecules: which one holds a molecule, the image on it, and the way back.

A grid's *nodes* are a power of two, its *step*, apart, and one lies on the cell's first pixel.
"""

import math
from functools import cache

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, alternate, element, load_block, put, store
from symfd_dask.molecules.generators import Molecule

TAPS = 6  # nodes that a pixel is interpolated from, along each axis
BEFORE = TAPS // 2 - 1  # of them, before its own
_USABLE = 2.75  # radians a node, where a molecule's spectrum has fallen to a hundredth
_LEAST_RADIUS = 9  # nodes, so that the taper stays smooth
_SHARPNESS = 11.5  # of the interpolating Kaiser-Bessel window
_REACH = 11  # of the half-band filter, whose even taps are zero
_ODD_TAPS = (np.sinc(np.arange(-_REACH, _REACH + 1) / 2) * np.kaiser(2 * _REACH + 3, 7.5)[1:-1])[_REACH + 1 :: 2]
_HALF_BAND = tuple((_ODD_TAPS / (4 * _ODD_TAPS.sum())).astype(np.float32))


def coarsest_step(molecule: Molecule, radius: int) -> int:
    allowance = 1.1 if molecule.generator.radial else 1  # the other generators' bandwidth has one already
    widest = min(_USABLE / (allowance * molecule.bandwidth(0.01)), radius / _LEAST_RADIUS)
    return 2 ** max(math.floor(math.log2(widest)), 0)


def node_count(pixels: int, step: int) -> int:
    """How many nodes a row of pixels is interpolated from."""
    return pixels if step == 1 else (pixels - 1) // step + TAPS


@cache
def interpolator(step: int) -> np.ndarray:
    """A node's weight for each pixel from TAPS / 2 steps before it to as many after it."""
    distance = np.linspace(-1, 1, TAPS * step + 1)
    weights = np.i0(_SHARPNESS * np.sqrt(1 - distance**2)) - 1
    return weights * step / weights.sum()


def round_trip_gain(frequencies: np.ndarray, step: int) -> np.ndarray:
    """What going to a grid and back does to a wave, in radians a pixel. The filters undo it."""
    if step == 1:
        return np.ones_like(frequencies)
    weights = interpolator(step)
    gain = (np.cos(np.outer(frequencies, np.arange(len(weights)) - len(weights) // 2)) * weights).sum(1) / step
    for spacing in 2 ** np.arange(step.bit_length() - 1):
        gain *= 0.5 + 2 * (np.cos(np.outer(frequencies * spacing, np.arange(1, _REACH + 1, 2))) * _HALF_BAND).sum(
            1
        )
    return gain


class Pyramid:
    """A cell with its halo, on each grid that is asked for. Valid until this thread makes another."""

    def __init__(self, window: np.ndarray, halo: int) -> None:
        self.shape = window.shape[0] - 2 * halo, window.shape[1] - 2 * halo
        self._halo, self._grids = halo, {1: (np.ascontiguousarray(window), halo)}

    def on_grid(self, step: int) -> tuple[np.ndarray, int]:
        """The values, and how many nodes lie before the cell."""
        if step not in self._grids:
            (finer, before), margin = self.on_grid(step // 2), self._halo // step + TAPS // 2
            values = scratch(f"grid {step}", tuple((size - 1) // step + 1 + 2 * margin for size in self.shape))
            start = before - 2 * margin
            left = max(_REACH - start, 0)
            line = scratch("line", (left + max(finer.shape[1], start + 2 * (values.shape[1] + _REACH + BLOCK)),))
            _halve(finer, start, left, line, scratch("parted", (2, values.shape[1] + _REACH + BLOCK)), values)
            self._grids[step] = values, margin
        return self._grids[step]


@lean_kernel
def _halve(
    finer: np.ndarray, start: int, left: int, line: np.ndarray, parted: np.ndarray, target: np.ndarray
) -> None:
    """The target's first node is the finer grid's node `start`. Past that grid, its last values go on.

    `line` has room for `left` of those before a row. Rows are longer than a block, so the last block may overlap.
    """
    (height, width), count, evens = finer.shape, target.shape[1], parted.shape[1]
    for row in range(len(target)):
        middle = start + 2 * row
        for block in range(0, width, BLOCK):
            column = min(block, width - BLOCK)
            total = load_block(finer, _clamped(middle, height) * width + column) * 0.5
            for index in range(len(_HALF_BAND)):
                above = load_block(finer, _clamped(middle - 2 * index - 1, height) * width + column)
                below = load_block(finer, _clamped(middle + 2 * index + 1, height) * width + column)
                total = total + (above + below) * _HALF_BAND[index]
            store(line, left + column, total)
        for column in range(left):
            put(line, column, element(line, left))
        for column in range(left + width, len(line)):
            put(line, column, element(line, left + width - 1))

        for column in range(0, count + _REACH, BLOCK):
            at = left + start - _REACH + 2 * column
            odd, even = alternate(load_block(line, at), load_block(line, at + BLOCK))
            store(parted, column, odd)
            store(parted, evens + column, even)
        for block in range(0, count, BLOCK):
            column = min(block, count - BLOCK) + _REACH // 2
            total = load_block(parted, evens + column) * 0.5
            for index in range(len(_HALF_BAND)):
                sides = load_block(parted, column - index) + load_block(parted, column + 1 + index)
                total = total + sides * _HALF_BAND[index]
            store(target, row * count + column - _REACH // 2, total)


@lean_helper
def _clamped(row: int, height: int) -> int:
    return min(max(row, 0), height - 1)

"""Coarser grids for wide molecules: which one holds a molecule, the image on it, and the way back.

A grid's *nodes* are a power of two, its *step*, apart, and one lies on the cell's first pixel.
"""

import math
from functools import cache

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.scratch import scratch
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
            line, odd = scratch("line", (finer.shape[1],)), scratch("odd", (values.shape[1] + _REACH,))
            _halve(finer, before - 2 * margin, line, odd, values)
            self._grids[step] = values, margin
        return self._grids[step]


@lean_kernel
def _halve(finer: np.ndarray, start: int, line: np.ndarray, odd: np.ndarray, target: np.ndarray) -> None:
    """The target's first node is the finer grid's node `start`. Past that grid, its last values go on."""
    last_row, last_column, half = finer.shape[0] - 1, finer.shape[1] - 1, np.float32(0.5)
    for row in range(target.shape[0]):
        middle, result = start + 2 * row, target[row]
        middle_row = finer[min(max(middle, 0), last_row)]
        for column in range(len(line)):
            line[column] = half * middle_row[column]
        for index, weight in enumerate(_HALF_BAND):
            above = finer[min(max(middle - 2 * index - 1, 0), last_row)]
            below = finer[min(max(middle + 2 * index + 1, 0), last_row)]
            for column in range(len(line)):
                line[column] += weight * (above[column] + below[column])
        for column in range(len(odd)):
            odd[column] = line[min(max(start + 2 * column - _REACH, 0), last_column)]
        for column in range(len(result)):
            result[column] = half * line[min(max(start + 2 * column, 0), last_column)]
        for index, weight in enumerate(_HALF_BAND):
            left, right = odd[_REACH // 2 - index :], odd[_REACH // 2 + 1 + index :]
            for column in range(len(result)):
                result[column] += weight * (left[column] + right[column])

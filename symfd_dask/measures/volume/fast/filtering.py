"""A scale's separable filters, as banded matrices.

A wide Gaussian is two narrower ones in turn. The first smooths onto a coarse grid, and the derivatives of the
second lead back to the voxels, so that no filter has more than about 30 taps for each voxel.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, element, load_block, repeat_block, store
from symfd_dask.molecules.gaussians import Gaussians, derivatives, radius_of

_LEAST_DEVIATION = 1.45  # in steps of a coarse grid; its aliases are then below 0.1 %
PARTS = ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (2, 0))  # the orders along z and x that `filter_planes` gives


class Band(NamedTuple):
    """Output i is the sum of weights[order, i] times the inputs from starts[i] on."""

    starts: np.ndarray
    weights: np.ndarray  # (order, output, tap); along x, (order, block of outputs, tap, lane)

    @classmethod
    def of(cls, matrices: np.ndarray, lanes: int) -> "Band":
        """From (order, output, input). Outputs go in groups of `lanes`, the last filled up with zeros."""
        groups = np.pad(matrices, [(0, 0), (0, -matrices.shape[1] % lanes), (0, 0)])
        groups = groups.reshape(len(matrices), -1, lanes, inputs := matrices.shape[2])
        used = np.any(groups, (0, 2))
        firsts = used.argmax(1)
        taps = int((inputs - used[:, ::-1].argmax(1) - firsts).max())
        starts = np.minimum(firsts, inputs - taps)
        weights = np.stack([groups[:, at, :, start : start + taps] for at, start in enumerate(starts)], 1)
        return cls(starts, np.ascontiguousarray(weights.swapaxes(2, 3), np.float32))


@lru_cache(maxsize=256)
def bands_of(gaussians: Gaussians, scale: int, axis: int, size: int) -> tuple[Band | None, Band]:
    """For so many voxels and their halo: to the coarse grid if there is one, and from there to the voxels."""
    deviation, halo = gaussians.deviations[scale, axis], gaussians.halos[axis]
    step, lanes = 2 ** max(math.floor(math.log2(deviation / _LEAST_DEVIATION)), 0), BLOCK if axis == 2 else 1
    window, voxels, nodes, down = (
        np.arange(-halo, size + halo),
        np.arange(size),
        np.arange(-halo, size + halo),
        None,
    )
    if step > 1:
        deviation /= math.sqrt(2)
        nodes = step * np.arange(-(radius_of(deviation) // step), (size - 1 + radius_of(deviation)) // step + 1)
        down = Band.of(_matrices(window, nodes, deviation, 1)[:1], lanes)
    return down, Band.of(_matrices(nodes, voxels, deviation, gaussians.spacing[axis]), lanes)


def _matrices(inputs: np.ndarray, outputs: np.ndarray, deviation: float, spacing: float) -> np.ndarray:
    matrices = np.zeros((3, len(outputs), len(inputs)))
    for row, place in enumerate(outputs):
        near = np.abs(inputs - place) <= radius_of(deviation)
        matrices[:, row, near] = derivatives((inputs[near] - place) * spacing, deviation * spacing)
    return matrices


def on_grid(window: np.ndarray, downs: list[Band | None], scale: int) -> np.ndarray:
    """A window smoothed onto a scale's grid. Its rows must be a block long, or longer."""
    for axis, band in enumerate(downs):
        if band:
            shape = list(window.shape)
            shape[axis] = len(band.starts) * band.weights.shape[3]
            is_last = not any(downs[axis + 1 :])
            target = scratch(f"grid {scale}" if is_last else f"towards the grid {axis}", tuple(shape))
            _smooth(window, axis, *band, target)
            window = target
    return window


@lean_kernel
def _smooth(source: np.ndarray, axis: int, starts: np.ndarray, weights: np.ndarray, target: np.ndarray) -> None:
    if axis == 2:
        _along_rows(source, starts, weights[0], target)
    elif axis == 1:
        for plane in range(len(source)):
            for row, start in enumerate(starts):
                _combine(source[plane], start, source.shape[2], weights[0, row], target[plane, row])
    else:
        for plane, start in enumerate(starts):
            _combine(source, start, source[0].size, weights[0, plane], target[plane])


@lean_kernel
def filter_planes(
    grid: np.ndarray, deep: Band, wide: Band, first: int, planes: np.ndarray, parts: np.ndarray
) -> None:
    """Write the `PARTS` of some planes from the `first` on, as (plane, part, row, x). `planes` is for work."""
    for plane in range(len(parts)):
        for order in range(3):
            _combine(
                grid, deep.starts[first + plane], grid[0].size, deep.weights[order, first + plane], planes[order]
            )
        for part, (along_z, along_x) in enumerate(PARTS):
            _along_rows(planes[along_z], wide.starts, wide.weights[along_x], parts[plane, part])


@lean_helper
def _combine(source: np.ndarray, start: int, length: int, weights: np.ndarray, target: np.ndarray) -> None:
    """The weighted sum of some rows or planes, of this length, from the `start` on."""
    for block in range(0, length, BLOCK):
        at = min(block, length - BLOCK)
        store(target, at, weighted_sum(source, start * length + at, length, weights, 0, weights.size))


@lean_helper
def weighted_sum(
    source: np.ndarray, at: int, stride: int, weights: np.ndarray, first: int, taps: int
) -> np.ndarray:
    """Of blocks that lie a stride apart, with the weights from the `first` on."""
    total = repeat_block(np.float32(0))
    for tap in range(taps):
        total = total + load_block(source, at + tap * stride) * element(weights, first + tap)
    return total


@lean_helper
def _along_rows(source: np.ndarray, starts: np.ndarray, weights: np.ndarray, target: np.ndarray) -> None:
    """Four rows at a time, which share the weights. The last ones may be done twice."""
    length, width, taps = source.shape[-1], target.shape[-1], weights.shape[1]
    rows = source.size // length
    for group in range(0, rows, 4):
        first, second = group, min(group + 1, rows - 1)
        third, fourth = min(group + 2, rows - 1), min(group + 3, rows - 1)
        for block, start in enumerate(starts):
            a = b = c = d = repeat_block(np.float32(0))
            for tap in range(taps):
                lanes = load_block(weights, (block * taps + tap) * BLOCK)
                a = a + lanes * element(source, first * length + start + tap)
                b = b + lanes * element(source, second * length + start + tap)
                c = c + lanes * element(source, third * length + start + tap)
                d = d + lanes * element(source, fourth * length + start + tap)
            store(target, first * width + block * BLOCK, a)
            store(target, second * width + block * BLOCK, b)
            store(target, third * width + block * BLOCK, c)
            store(target, fourth * width + block * BLOCK, d)

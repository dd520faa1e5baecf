"""The matches in a cell, a few planes at a time.

The last filter, along y, runs on a block of voxels at once. It first gives only the three coefficients that the
gate needs, and most blocks end there.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import kernel, lean_helper
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import (
    BLOCK,
    absolute,
    lanes_greater,
    load_block,
    lowest_bit,
    repeat_block,
    square_root,
    store,
)
from symfd_dask.measures.volume.fast.filtering import PARTS, bands_of, filter_planes, on_grid, weighted_sum
from symfd_dask.measures.volume.fast.fitting import FOUND, WORK, Shape, fit_solid, fit_surface
from symfd_dask.measures.volume.matches import ORDERS, PENALTIES, Matches, Penalties, gate_of
from symfd_dask.molecules.gaussians import Gaussians

PLANES = 2  # at a time, so that their parts stay in the cache
_SOURCES = np.array([(PARTS.index((z, x)), y) for z, y, x in ORDERS])  # each order's part, and its order along y


class _Rows(NamedTuple):
    """The bands along y of all scales."""

    starts: np.ndarray  # (scale, row)
    taps: np.ndarray
    weights: np.ndarray  # (scale, row, order, tap)


@lru_cache(maxsize=16)
def _rows_of(gaussians: Gaussians, size: int) -> _Rows:
    bands = [bands_of(gaussians, scale, 1, size)[1] for scale in range(len(gaussians.sigmas))]
    taps = np.array([band.weights.shape[2] for band in bands])
    weights = np.zeros((len(bands), size, 3, taps.max()), np.float32)
    for scale, band in enumerate(bands):
        weights[scale, ..., : taps[scale]] = band.weights[..., 0].swapaxes(0, 1)
    return _Rows(np.stack([band.starts for band in bands]), taps, weights)


def match(window: np.ndarray, gaussians: Gaussians, polarity: int, beta: float) -> Matches:
    """As `reference.match`, for float32."""
    depth, height, width = (size - 2 * halo for size, halo in zip(window.shape, gaussians.halos, strict=True))
    window = np.pad(window, [(0, 0), (0, 0), (0, -width % BLOCK)], "edge") if width % BLOCK else window
    sizes, scales = (depth, height, width + -width % BLOCK), range(len(gaussians.sigmas))
    bands = [[bands_of(gaussians, scale, axis, size) for axis, size in enumerate(sizes)] for scale in scales]
    window = np.ascontiguousarray(window)
    grids = [on_grid(window, [down for down, _ in bands[scale]], scale) for scale in scales]

    parts = scratch("parts", (len(grids), PLANES, len(PARTS), window.shape[1], sizes[2]))
    voxels = scratch("voxels", (depth * height * width + 1,), np.int64)
    found, count = scratch("found", (len(voxels), FOUND)), 0
    rows, shape, gate = _rows_of(gaussians, height), Shape.of(gaussians, beta), gate_of(gaussians, beta)
    works = [scratch("planes", (3, *window.shape[1:])).ravel()[: 3 * math.prod(grid.shape[1:])] for grid in grids]
    for first in range(0, depth, PLANES):
        planes = min(PLANES, depth - first)
        for scale, grid in enumerate(grids):
            (_, deep), _, (_, wide) = bands[scale]
            filter_planes(grid, deep, wide, first, works[scale].reshape(3, *grid.shape[1:]), parts[scale, :planes])
        options = shape, PENALTIES[gaussians.across], polarity, gate
        count += _match_planes(parts, rows, first, planes, width, *options, voxels[count:], found[count:])
    found = found[:count]
    return Matches(voxels[:count], found[:, 0], found[:, 1:4], found[:, 4], found[:, 5])


@kernel
def _match_planes(
    parts: np.ndarray,
    rows: _Rows,
    first: int,
    planes: int,
    width: int,
    shape: Shape,
    penalties: Penalties,
    polarity: int,
    gate: float,
    voxels: np.ndarray,
    found: np.ndarray,
) -> int:
    """Returns how many `voxels` it has found."""
    scales, height = rows.starts.shape
    fields, screened = np.empty((scales, len(ORDERS), BLOCK), np.float32), np.empty(BLOCK, np.float32)
    own, work, count = np.empty((scales, len(ORDERS))), np.empty((WORK, scales)), 0
    gated = 0 if shape.odd else 3  # the first of the gate's three orders
    for plane in range(planes):
        for row in range(height):
            for left in range(0, width, BLOCK):
                _fill(fields, gated, gated + 3, parts, rows, plane, row, left)
                strength = _screened(fields, shape)
                signed = strength * polarity if polarity else absolute(strength)
                lanes = lanes_greater(signed, repeat_block(np.float32(gate))) & (
                    (1 << min(width - left, BLOCK)) - 1
                )
                if not lanes:
                    continue
                store(screened, 0, strength)
                _fill(fields, 0, gated, parts, rows, plane, row, left)
                _fill(fields, gated + 3, len(ORDERS), parts, rows, plane, row, left)
                while lanes:
                    lane = lowest_bit(lanes)
                    lanes, sign = lanes & (lanes - 1), np.sign(screened[lane])
                    for scale in range(scales):
                        for order in range(len(ORDERS)):
                            own[scale, order] = (sign if order < 3 else -sign) * fields[scale, order, lane]
                    fit = fit_surface(own, shape, work) if shape.odd else fit_solid(own, shape, penalties, work)
                    if fit[0] > 0:
                        for at in range(FOUND):
                            found[count, at] = fit[at]
                        found[count, FOUND - 1] *= sign
                        voxels[count] = ((first + plane) * height + row) * width + left + lane
                        count += 1
    return count


@lean_helper
def _fill(
    fields: np.ndarray, start: int, stop: int, parts: np.ndarray, rows: _Rows, plane: int, row: int, left: int
) -> None:
    """Some of the `ORDERS`, for a block of voxels."""
    scales, planes, _, height, stride = parts.shape
    for scale in range(scales):
        for order in range(start, stop):
            part = (scale * planes + plane) * len(PARTS) + _SOURCES[order, 0]
            at = (part * height + rows.starts[scale, row]) * stride + left
            first = ((scale * rows.starts.shape[1] + row) * 3 + _SOURCES[order, 1]) * rows.weights.shape[3]
            block = weighted_sum(parts, at, stride, rows.weights, first, rows.taps[scale])
            store(fields, (scale * len(ORDERS) + order) * BLOCK, block)


@lean_helper
def _screened(fields: np.ndarray, shape: Shape) -> np.ndarray:
    """What is held against the gate."""
    total = repeat_block(np.float32(0))
    for axis in range(3):
        along = repeat_block(np.float32(0))
        for scale in range(len(fields)):
            variance, at = shape.variances[scale, axis], (scale * len(ORDERS) + axis) * BLOCK
            if shape.odd:
                along = along + load_block(fields, at) * np.sqrt(variance)
            else:
                along = along - load_block(fields, at + 3 * BLOCK) * variance
        total = total + (along * along if shape.odd else along)
    return square_root(total) if shape.odd else total

"""Applying the U-Net on one thread. Each pixel gets the same arithmetic wherever it stands, unlike in a BLAS."""

from typing import Any

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.learned.layers import HEAD, REACH, Weights, forward
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import BLOCK, element, load_block, repeat_block, store, where_greater

_TOGETHER = 6  # pixels whose sums stay in registers


def outputs_of(weights: Weights, shades: np.ndarray) -> np.ndarray:
    """For all but a margin of the `REACH`."""

    def layer(name: str, planes: np.ndarray, added: np.ndarray | None) -> np.ndarray:
        (height, width, depth), (rows, count) = planes.shape, weights[name].shape
        padded = np.pad(weights[name], [(0, 0), (0, -count % BLOCK)]) if count % BLOCK else weights[name]
        blocks = scratch("weights", (padded.shape[1] // BLOCK, rows, BLOCK))  # which is aligned
        blocks[:] = padded.reshape(rows, -1, BLOCK).swapaxes(0, 1)
        radius = int(rows > depth + 1)
        # Rows wrap around, and the first and last are not computed. All of that stays within the margin.
        result = np.empty((height, width, padded.shape[1]), np.float32)
        result[:2] = result[-2:] = 0
        added = np.empty((0, 0, 0), np.float32) if added is None else added
        _convolve(planes, blocks, radius, added, np.float32(-np.inf if name == HEAD else 0), result)
        return result[..., :count]

    return forward(layer, np.ascontiguousarray(shades, np.float32))[REACH:-REACH, REACH:-REACH]


@lean_kernel
def _convolve(
    planes: np.ndarray, weights: np.ndarray, radius: int, added: np.ndarray, floor: np.float32, result: np.ndarray
) -> None:
    """`weights` is (block of the result's planes, row, plane in the block)."""
    (height, width, depth), count, rows = planes.shape, result.shape[2], weights.shape[1]
    start, stop = radius * (width + 1), height * width - radius * (width + 1)
    for group in range(start, stop, _TOGETHER):
        pixel = min(group, stop - _TOGETHER)
        for block in range(len(weights)):
            at = block * rows * BLOCK
            first = second = third = fourth = fifth = sixth = load_block(weights, at + (rows - 1) * BLOCK)
            for down in range(-radius, radius + 1):
                left = (pixel + down * width - radius) * depth
                for source in range(left, left + (2 * radius + 1) * depth):
                    weight, at = load_block(weights, at), at + BLOCK
                    first = first + weight * element(planes, source)
                    second = second + weight * element(planes, source + depth)
                    third = third + weight * element(planes, source + 2 * depth)
                    fourth = fourth + weight * element(planes, source + 3 * depth)
                    fifth = fifth + weight * element(planes, source + 4 * depth)
                    sixth = sixth + weight * element(planes, source + 5 * depth)
            target = pixel * count + block * BLOCK
            _finish(first, added, floor, result, target)
            _finish(second, added, floor, result, target + count)
            _finish(third, added, floor, result, target + 2 * count)
            _finish(fourth, added, floor, result, target + 3 * count)
            _finish(fifth, added, floor, result, target + 4 * count)
            _finish(sixth, added, floor, result, target + 5 * count)


@lean_helper
def _finish(sums: Any, added: np.ndarray, floor: np.float32, result: np.ndarray, at: int) -> None:
    if len(added):
        sums = sums + load_block(added, at)
    store(result, at, where_greater(sums, repeat_block(floor), sums, repeat_block(floor)))

"""Reduced levels that keep thin features: of each 2 × 2 pixels, the strongest survives whole."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.tiling import Tile, within

METHOD = "of each 2 x 2 pixels, the one whose first channel is largest"
_PIECE = 512  # of the reduced level; bounds the memory of one read


def reduce_tile(pyramid: Multiscale, level: int, tile: Tile) -> None:
    """Write one tile of a level from the stored level above it."""
    reduced = None
    for piece in tile.pieces(_PIECE):
        rows, columns = (slice(2 * part.start, 2 * part.stop) for part in piece.window)
        halved = halve(pyramid.read(level - 1, tile.plane, (rows, columns)))
        if reduced is None:
            reduced = np.empty((len(halved), *tile.shape), halved.dtype)
        reduced[:, *within(piece.window, tile.window)] = halved
    if reduced is not None:
        pyramid.write(level, tile, reduced)


@kernel
def halve(stack: np.ndarray) -> np.ndarray:
    channels, height, width = stack.shape
    halved = np.empty((channels, (height + 1) // 2, (width + 1) // 2), stack.dtype)
    flat, chosen = stack.reshape(channels, -1), np.empty(halved.shape[2], np.uint64)
    for row in range(halved.shape[1]):
        upper, lower = 2 * row * width, min(2 * row + 1, height - 1) * width
        for column in range(halved.shape[2]):
            left, right = 2 * column, min(2 * column + 1, width - 1)
            best = np.uint64(upper + left)
            for other in (np.uint64(upper + right), np.uint64(lower + left), np.uint64(lower + right)):
                best = other if flat[0, other] > flat[0, best] else best
            chosen[column] = best
        for channel in range(channels):
            for column in range(halved.shape[2]):
                halved[channel, row, column] = flat[channel, chosen[column]]
    return halved

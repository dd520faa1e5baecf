"""Reduced levels that keep thin features: of the pixels that become one, the strongest survives whole."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.tiling import Tile, Window, assembled

METHOD = "of the pixels that become one, that whose first channel is largest"


def write_tile(pyramid: Multiscale, piece: Tile, stack: np.ndarray) -> None:
    """A tile of level 0, or its next piece; with its share of level 1, if it has one."""
    pyramid.write(0, piece, stack)
    if not pyramid.tiles_write_level_1:
        return
    tile = pyramid.tiling(0)[piece.index]
    if piece == tile:
        pyramid.write(1, tile.halved(), _halved(stack, along_z=True))
    elif all(span.stop == last.stop for span, last in zip(piece.window, tile.window, strict=True)):
        reduce_tile(pyramid, 1, tile.halved())


def reduce_tile(pyramid: Multiscale, level: int, tile: Tile) -> None:
    """Write one tile of a level from the stored level above it, a chunk at a time."""
    steps = np.floor_divide(pyramid.factors(level), pyramid.factors(level - 1)).tolist()

    def reduced(piece: Tile) -> tuple[Window, np.ndarray]:
        above = tuple(
            slice(step * span.start, step * span.stop) for span, step in zip(piece.window, steps, strict=True)
        )
        return piece.window, _halved(pyramid.read(level - 1, tile.plane, above), along_z=steps[0] == 2)

    pyramid.write(level, tile, assembled(tile.window, map(reduced, tile.pieces(pyramid.chunk(level)))))


def _halved(stack: np.ndarray, along_z: bool) -> np.ndarray:
    """Of (channel, [z,] y, x). Of equals, the first in reading order survives."""
    if stack.ndim == 3:
        return _halve_plane(np.ascontiguousarray(stack))
    depth = stack.shape[1]
    planes = np.stack([_halved(stack[:, z], along_z) for z in range(depth)], 1)
    if not along_z:
        return planes
    first, second = planes[:, ::2], planes[:, np.arange(1, depth + 1, 2).clip(None, depth - 1)]
    return np.where(second[:1] > first[:1], second, first)


@kernel
def _halve_plane(stack: np.ndarray) -> np.ndarray:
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

"""A volume seen along each of its axes, read a block at a time."""

import math

import numpy as np

from symfd_dask.sources.image import Image
from symfd_dask.tiling import Plane, Tiling, Window, corner_of, shape_of, shifted

_BLOCK = (16, 1024, 1024)
_MOST_VOXELS = 2**30  # that are read; beyond these, layers of blocks are skipped


def projections(image: Image, plane: Plane, window: Window, bins: list[int], dark: bool) -> list[np.ndarray]:
    """Along z, y and x: the brightest voxel, or the darkest, behind each pixel of `bins` voxels."""
    shape, best = shape_of(window), np.fmin if dark else np.fmax
    counts = [-(-size // side) for size, side in zip(shape, bins, strict=True)]
    views = [np.full(np.delete(counts, axis), np.nan, np.float32) for axis in range(3)]
    sides = tuple(side * max(block // side, 1) for side, block in zip(bins, _BLOCK, strict=True))
    blocks, every = Tiling(shape, sides), math.ceil(math.prod(shape) / _MOST_VOXELS)
    for block in blocks:
        if block.corner[0] // sides[0] % every:
            continue
        voxels = image.read(plane, shifted(block.window, corner_of(window)))
        for axis, view in enumerate(views):
            seen, others = best.reduce(voxels, axis), [other for other in range(3) if other != axis]
            for at, other in enumerate(others):
                seen = best.reduceat(seen, np.arange(0, seen.shape[at], bins[other]), at)
            top, left = (block.corner[other] // bins[other] for other in others)
            target = view[top : top + seen.shape[0], left : left + seen.shape[1]]
            best(target, seen, out=target, casting="unsafe")
    return views

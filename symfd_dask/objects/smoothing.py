"""Gaussian smoothing of the image, for the steps that read it."""

import numpy as np

from symfd_dask.compiled import lean_helper, lean_kernel
from symfd_dask.measures.holes import fill_holes
from symfd_dask.measures.simd import BLOCK, element, load_block, repeat_block, store


def smoothed(image: np.ndarray, sigma: float, pad: int = 0) -> np.ndarray:
    """As float32, with the border's pixels repeated."""
    taps = np.exp(-0.5 * (np.arange(-(radius := int(3 * sigma + 0.5)), radius + 1) / sigma) ** 2)
    height, width = (size + 2 * pad for size in image.shape)
    spare = max(BLOCK - width, 0)
    padded = np.pad(image, [(pad + radius,) * 2, (pad + radius, pad + radius + spare)], "edge")
    blurred, line = np.empty((height, width + spare), np.float32), np.empty(padded.shape[1], np.float32)
    _blur(padded.astype(np.float32, "C", copy=False), (taps / taps.sum()).astype(np.float32), line, blurred)
    return np.ascontiguousarray(blurred[:, :width])


@lean_kernel
def _blur(image: np.ndarray, taps: np.ndarray, line: np.ndarray, blurred: np.ndarray) -> None:
    """Along both axes, without the margin that the taps use."""
    height, width = blurred.shape
    for row in range(height):
        _weigh(image, row * len(line), len(line), taps, line, 0, len(line))
        _weigh(line, 0, 1, taps, blurred, row * width, width)


@lean_helper
def _weigh(
    source: np.ndarray, start: int, step: int, taps: np.ndarray, target: np.ndarray, at: int, count: int
) -> None:
    """At least a block of sums, of values `step` apart. The last block may overlap."""
    for block in range((count + BLOCK - 1) // BLOCK):
        column, total = min(block * BLOCK, count - BLOCK), repeat_block(0)
        for tap in range(len(taps)):
            total = total + load_block(source, start + column + tap * step) * element(taps, tap)
        store(target, at + column, total)


def without_holes(image: np.ndarray) -> np.ndarray:
    """Ready for `smoothed`: missing pixels are filled, and small differences of large values survive float32."""
    if image.dtype.kind == "f" and not (known := np.isfinite(image)).all():
        image = fill_holes(image.astype(np.float64), known)
    return image if np.can_cast(image.dtype, np.float32) else np.subtract(image, image.flat[0], dtype=np.float64)

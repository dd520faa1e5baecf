"""Gaussian smoothing of the image, for the steps that read it."""

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.holes import fill_holes


def smoothed(image: np.ndarray, sigma: float, pad: int = 0) -> np.ndarray:
    """As float32, with the border's pixels repeated."""
    taps = np.exp(-0.5 * (np.arange(-(radius := int(3 * sigma + 0.5)), radius + 1) / sigma) ** 2)
    return _blur(np.pad(image, pad + radius, "edge").astype(np.float32), (taps / taps.sum()).astype(np.float32))


@kernel
def _blur(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Along both axes, without the margin that the taps use."""
    height, width = image.shape[0] - len(taps) + 1, image.shape[1] - len(taps) + 1
    blurred, line = np.zeros((height, width), np.float32), np.empty(image.shape[1], np.float32)
    for row in range(height):
        line[:], target = 0, blurred[row]
        for shift, tap in enumerate(taps):
            source = image[row + shift]
            for column in range(len(line)):
                line[column] += tap * source[column]
        for shift, tap in enumerate(taps):
            source = line[shift:]
            for column in range(width):
                target[column] += tap * source[column]
    return blurred


def without_holes(image: np.ndarray) -> np.ndarray:
    """Ready for `smoothed`: missing pixels are filled, and small differences of large values survive float32."""
    if image.dtype.kind == "f" and not (known := np.isfinite(image)).all():
        image = fill_holes(image.astype(np.float64), known)
    return image if np.can_cast(image.dtype, np.float32) else np.subtract(image, image.flat[0], dtype=np.float64)

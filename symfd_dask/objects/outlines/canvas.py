"""The smoothed and padded window in which outlines are grown."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.holes import fill_holes
from symfd_dask.objects.outlines.growing import Grown, Polar, grow, polar_grid

_SMOOTHING = 0.045  # σ, in typical widths


class Canvas(NamedTuple):
    image: np.ndarray  # float32, with the border's pixels repeated `pad` times
    polar: Polar

    @classmethod
    def of(cls, image: np.ndarray, widths: tuple[float, float]) -> "Canvas":
        polar = polar_grid(*widths)
        if image.dtype.kind == "f" and not (known := np.isfinite(image)).all():
            image = fill_holes(image.astype(np.float64), known)
        if not np.can_cast(image.dtype, np.float32):  # keeps small differences of large values
            image = np.subtract(image, image[0, 0], dtype=np.float64)
        return cls(smoothed(image, _SMOOTHING * np.sqrt(widths[0] * widths[1]), polar.reach + 1), polar)

    @property
    def pad(self) -> int:
        return self.polar.reach + 1

    @property
    def limits(self) -> np.ndarray:
        """The window's (top, bottom, left, right)."""
        height, width = self.image.shape
        return np.array([self.pad, height - self.pad, self.pad, width - self.pad])

    def grow(self, seeds: np.ndarray, least_fall: float = -np.inf) -> Grown:
        return grow(self.image, self.limits, seeds, self.polar, least_fall)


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
        line[:], own = 0, blurred[row]
        for shift, tap in enumerate(taps):
            source = image[row + shift]
            for column in range(len(line)):
                line[column] += tap * source[column]
        for shift, tap in enumerate(taps):
            source = line[shift:]
            for column in range(width):
                own[column] += tap * source[column]
    return blurred

"""The molecules for volumes: derivatives of Gaussians, which steer to any direction.

Lengths count in x pixels, and axes are (z, y, x). A voxel is taken to hold the mean over its box.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

SUPPORT = 4  # standard deviations
STEP_RESPONSE = 1 / math.sqrt(2 * math.pi)  # the odd coefficient on a surface of height 1
_SCALES_PER_OCTAVE = 2
_BOX = 1 / 12  # a voxel's own variance
# The least σ of a kernel, in voxels. Below it, derivatives along a coarse z would disagree with the others.
_LEAST_ALONG_X, _LEAST = 0.6, 0.9


@dataclass(frozen=True)
class Gaussians:
    """For features that are even across 1, 2 or 3 directions (sheets, filaments, blobs), or odd across one."""

    across: int
    odd: bool
    min_width: float
    max_width: float
    spacing: tuple[float, float, float]

    @cached_property
    def sigmas(self) -> np.ndarray:
        """Of each scale, ascending. There are two at least, since their ratio gives the width."""
        width_per_sigma = 4 if self.odd else 2 * math.sqrt(self.across)
        finest = max(self.min_width / width_per_sigma, math.sqrt(_LEAST_ALONG_X**2 + _BOX))
        coarsest = max(self.max_width / width_per_sigma, finest * 2 ** (1 / _SCALES_PER_OCTAVE))
        return np.geomspace(
            finest, coarsest, 1 + math.ceil(_SCALES_PER_OCTAVE * math.log2(coarsest / finest) - 0.3)
        )

    @cached_property
    def deviations(self) -> np.ndarray:
        """(scale, axis): the kernels' σ in voxels."""
        least = [min(_LEAST_ALONG_X * step, _LEAST) for step in self.spacing]
        return np.sqrt(np.maximum((self.sigmas[:, None] / self.spacing) ** 2 - _BOX, np.square(least)))

    @cached_property
    def variances(self) -> np.ndarray:
        """(scale, axis): of the whole blur. It is a scale's σ², but more along an axis that is too coarse."""
        return (self.deviations**2 + _BOX) * np.square(self.spacing)

    @property
    def halos(self) -> tuple[int, ...]:
        return tuple(map(radius_of, self.deviations[-1]))

    def kernels(self, scale: int, axis: int) -> np.ndarray:
        """The derivatives of order 0, 1 and 2, for a correlation."""
        deviation = self.deviations[scale, axis]
        offsets = np.arange(-radius_of(deviation), radius_of(deviation) + 1)
        return derivatives(offsets * self.spacing[axis], deviation * self.spacing[axis])

    @property
    def peak_factor(self) -> float:
        """A solid of radius r and height 1 gives this times (r/σ)ᵏ exp(-r²/2σ²), with k directions across."""
        return 1 / (2 ** (self.across / 2) * math.gamma(self.across / 2 + 1))

    @cached_property
    def least_response(self) -> float:
        """The sum over the scales for a feature of height 1, at the width and direction that give the least."""
        if self.odd:
            return STEP_RESPONSE * len(self.sigmas)
        k, (deep, _, lateral), radii = (
            self.across,
            self.variances.T,
            np.array([[self.min_width], [self.max_width]]) / 2,
        )
        ideal = (
            radii**k
            / np.sqrt(lateral ** (k - 1) * deep)
            * np.exp(-(radii**2) * ((k - 1) / lateral + 1 / deep) / (2 * k))
        )
        return float(self.peak_factor * ideal.sum(1).min())


def radius_of(deviation: float) -> int:
    return math.ceil(SUPPORT * deviation - 0.25)


def derivatives(offsets: np.ndarray, sigma: float) -> np.ndarray:
    """Weights at some offsets for the orders 0, 1 and 2, which are exact on a slope and a parabola."""
    powers = (offsets / sigma) ** np.arange(3)[:, None]
    terms = powers * np.exp(-(powers[1] ** 2) / 2)
    moments = terms @ powers.T
    smoothing = np.linalg.solve(moments[:2, :2], [1, 0]) @ terms[:2]
    return np.vstack([smoothing, np.linalg.solve(moments, np.diag([1, 1 / sigma, 2 / sigma**2])).T[1:] @ terms])

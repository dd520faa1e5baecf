"""The noise of patches. Each level is σ of the white noise that would give the same figure."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from symfd_dask.measures.contrast.patches import Patches

LEAST_SIDE = 10  # of a patch that has a texture
_FINE_SHARE = 0.3  # a low quantile, which print and dense lines hardly move
_GAP_SHARE, _GAP_OF_MEAN = 0.15, 0.815  # a quantile of the local energy's root, and white noise's value of it
_TAIL_SHARE = 0.99
_NOISE_ROUNDNESS = (
    1.33  # of white noise: the mean of the Hessian's eigenvalues over the smaller, as root mean squares
)
_NOISE_UNEVENNESS = 1.28


def _normal_quantile(share: float) -> float:
    """Of the absolute value."""
    return math.sqrt(2) * float(special.erfinv(share))


def fine_noise(patches: Patches) -> np.ndarray:
    """For each patch, in bins of two pixels, since optics and compression smooth single ones."""
    # Second differences along both axes all but cancel lines and slopes; their gain is 6.
    binned = patches.binned(2)
    figures = np.abs(np.diff(np.diff(binned.values, 2, 1), 2, 2)) / 6
    return 2 * binned.quantiles(figures, _FINE_SHARE) / _normal_quantile(_FINE_SHARE)


class Texture(NamedTuple):
    """What typical patches hold at one scale."""

    gaps: float  # the level between the features
    tail: float  # the level that the strongest responses imply
    unevenness: float  # of the level in the quieter places, beyond that of noise
    structure: float  # up to 1 for noise, however smoothed, and above 2 for lines, spots and patterns


class Curvatures:
    """The Hessian of patches at a Gaussian's scale."""

    def __init__(self, patches: Patches, sigma: float) -> None:
        sigma = max(min(sigma, min(patches.values.shape[1:]) / 12), 0.6)
        size = max(int(sigma / 1.4), 1)
        self._patches, sigma = patches.binned(size), sigma / size
        self._mean, self._spread = _hessian(self._patches.values, sigma)
        self._mean_gain, energy_gain = (gain / size for gain in _gains(sigma))
        reach = int(2.5 * sigma)
        energy = ndimage.uniform_filter(self._mean**2 + self._spread**2, 2 * reach + 1, axes=(1, 2))
        self._energy = np.sqrt(np.maximum(energy[:, reach:-reach, reach:-reach], 0))
        self.gaps = self._patches.quantiles(self._energy, _GAP_SHARE) / _GAP_OF_MEAN / energy_gain  # of each

    def texture(self, chosen: np.ndarray | slice = slice(None)) -> Texture:
        patches, gaps = self._patches.take(chosen), np.median(self.gaps[chosen])
        mean, spread, energy = self._mean[chosen], self._spread[chosen], self._energy[chosen]
        pooled = energy[patches.known_within(energy)]
        least, more = np.quantile(pooled[::3], [0.03, 0.3]) if pooled.size else (0, 0)

        mean = mean - patches.means(mean)[:, None, None]  # the curvature of the lighting
        squares = mean**2
        rms = np.sqrt(patches.means(squares))
        if not np.median(rms):
            return Texture(0, 0, 0, math.inf)
        with np.errstate(invalid="ignore", divide="ignore"):
            skewness, kurtosis = (np.nanmedian(patches.means(squares * mean**n) / rms ** (2 + n)) for n in (1, 2))
            elongation = (
                np.nanmedian(rms / np.sqrt(patches.means((np.abs(mean) - spread) ** 2))) / _NOISE_ROUNDNESS
            )
        structure = math.hypot(skewness / 0.3, (elongation - 1) / 0.1, max(2.8 - kurtosis, 0) / 0.3)
        tail = (
            np.median(patches.quantiles(np.abs(mean), _TAIL_SHARE))
            / _normal_quantile(_TAIL_SHARE)
            / self._mean_gain
        )
        return Texture(
            float(gaps), float(tail), more / least / _NOISE_UNEVENNESS if least else math.inf, structure
        )


def _hessian(values: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of its eigenvalues, and half their difference, without a margin."""
    margin = int(1.5 * sigma + 0.5)
    smooth = ndimage.gaussian_filter(values, sigma, truncate=3, axes=(1, 2))[:, margin:-margin, margin:-margin]
    yy, xx = np.diff(smooth[:, :, 1:-1], 2, 1), np.diff(smooth[:, 1:-1], 2, 2)
    across = smooth[:, :, 2:] - smooth[:, :, :-2]
    return (xx + yy) / 2, np.sqrt((xx - yy) ** 2 / 4 + (across[:, 2:] - across[:, :-2]) ** 2 / 16)


@lru_cache(maxsize=64)
def _gains(sigma: float) -> tuple[float, float]:
    """For white noise, the root mean square of the eigenvalues' mean, and that of the energy's root."""
    impulse = np.pad(np.ones((1, 1, 1)), [(0, 0), *[(int(6 * sigma) + 3,) * 2] * 2])
    mean, spread = (np.sum(derivative**2) for derivative in _hessian(impulse, sigma))
    return math.sqrt(mean), math.sqrt(mean + spread)

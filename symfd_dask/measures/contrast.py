"""min_contrast="auto": one estimate for a whole image, from patches at fixed places."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

from symfd_dask.measures.detectors import Detector, SingleDetector, combine
from symfd_dask.measures.maps import without_mask
from symfd_dask.molecules.bank import Bank

_PATCH = 64
_PATCHES = 144
_MAX_PLANES = 16
_BLANK_SHARE = 0.2  # a patch with less than this share of the liveliest patches' spread is blank
_MAD_TO_SIGMA = 1.4826
# β in standard deviations of the noise's response, and its floor as a share of the image's contrast.
NOISE_FACTORS = {"edge": 2.7, "ridge": 1.8, "tensor": 1.5, "disc": 3.8}
CONTRAST_SHARES = {"edge": 0.05, "ridge": 0.1, "tensor": 0.08, "disc": 0.13}


def needs_estimate(detector: Detector) -> bool:
    return any(part.min_contrast == "auto" for part in detector._parts)


def sample_windows(shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Indices of evenly spread patches. They depend on the image's shape alone."""
    *planes, height, width = shape
    numbers = np.unique(np.linspace(0, math.prod(planes) - 1, _MAX_PLANES).round().astype(int))
    each = _PATCHES / len(numbers)
    down = min(max(round(math.sqrt(each * height / width)), 1), int(each), max(height // _PATCH, 1))
    across = min(int(each / down), max(width // _PATCH, 1))

    def spans(size: int, count: int) -> list[slice]:
        starts = (max(int((at + 0.5) * size / count - _PATCH / 2), 0) for at in range(count))
        return [slice(start, min(start + _PATCH, size)) for start in starts]

    positions = [tuple(map(int, np.unravel_index(number, planes))) if planes else () for number in numbers]
    places = itertools.product(positions, spans(height, down), spans(width, across))
    return [(*plane, rows, columns) for plane, rows, columns in places]


def resolve_contrast(detector: Detector, patches: list[np.ndarray]) -> Detector:
    """The detector with a number for every "auto"."""
    lively, contrast = _lively(np.stack([without_mask(patch) for patch in patches]).astype(np.float64))

    def resolved(part: SingleDetector) -> SingleDetector:
        if part.min_contrast != "auto":
            return part
        bank = part._bank
        # Noise that optics or compression have smoothed shows its true level only in larger bins.
        bins = (1, 2, 4) if float(part.min_width) >= 6 else (1, 2)
        noise = max(_noise(lively, size) for size in bins)
        beta = math.hypot(
            NOISE_FACTORS[bank.kind] * noise * _noise_gain(bank), CONTRAST_SHARES[bank.kind] * contrast
        )
        return part.replace(min_contrast=float(f"{beta:.4g}"))

    return combine([resolved(part) for part in detector._parts])


def _lively(patches: np.ndarray) -> tuple[np.ndarray, float]:
    """The patches that are neither blank nor mostly missing, and their typical contrast."""
    patches[~np.isfinite(patches)] = np.nan
    known = (~np.isnan(patches)).mean((1, 2))
    patches = patches[(known >= known.max() / 2) & (known > 0)]
    if not len(patches):
        return patches, 0.0
    # Binning keeps noise and single hot pixels from passing for contrast.
    ordered, counts = _sorted_known(_binned(patches, 3 if min(patches.shape[1:]) >= 12 else 1))
    skipped, rows = counts // 200, np.arange(len(patches))
    spreads = np.nan_to_num(ordered[rows, counts - 1 - skipped] - ordered[rows, skipped])
    liveliest = np.sort(spreads[spreads > 0])[-3:]
    if not liveliest.size:
        return patches, 0.0
    chosen = spreads >= _BLANK_SHARE * np.median(liveliest)
    return patches[chosen], float(np.quantile(spreads[chosen], 0.75))


def _binned(patches: np.ndarray, size: int) -> np.ndarray:
    height, width = (side // size * size for side in patches.shape[1:])
    shifts = itertools.product(range(size), repeat=2)
    return np.sum([patches[:, top:height:size, left:width:size] for top, left in shifts], 0) / size**2


def _noise(patches: np.ndarray, size: int) -> float:
    """σ of the white noise that looks like this noise in bins of `size` pixels."""
    # Second differences along both axes all but cancel lines and slopes; their gain is 6.
    residuals = np.abs(np.diff(np.diff(_binned(patches, size), 2, 1), 2, 2)) / 6
    ordered, counts = _sorted_known(residuals)
    if not counts.any():
        return 0.0
    return float(np.median(ordered[counts > 0, counts[counts > 0] // 2])) * _MAD_TO_SIGMA * size


def _sorted_known(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's values in ascending order, with NaN last, and how many are not NaN."""
    values = patches.reshape(len(patches), math.prod(patches.shape[1:]))
    return np.sort(values), (~np.isnan(values)).sum(1)


@lru_cache(maxsize=64)
def _noise_gain(bank: Bank) -> float:
    """The height that white noise of σ = 1 typically feigns, in the mean over the scales."""
    family = bank.primary
    frequencies = (np.arange(-128, 128) + 0.5) / 128 * family.bandwidth
    spectra = (
        family.molecules(scale)[0].transfer(frequencies[:, None], frequencies) for scale in range(bank.scales)
    )
    power = np.mean((sum(spectra) / bank.scales) ** 2) * (family.bandwidth / math.pi) ** 2
    return math.sqrt(power) / bank.least_mean_response

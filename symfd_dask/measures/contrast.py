"""min_contrast="auto": one estimate for a whole image, from patches at fixed places."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from symfd_dask.arrays import without_mask
from symfd_dask.measures.detectors import Detector, SingleDetector, combine
from symfd_dask.molecules.bank import Bank

_PATCH = 64
_PATCHES = 144
_MAX_PLANES = 16
_MAX_SCANNED = 2**25  # pixels
_BLANK_SHARE = 0.2  # a patch with less than this share of the liveliest ones' noise, or range, is blank
_STRUCTURE = 4.0  # a range of this many σ is more than noise
_MAD_TO_SIGMA = 1.4826
_MAX_GROWTH = 2.5
# β in standard deviations of the noise's response, and its floor as a share of the image's contrast.
NOISE_FACTORS = {"edge": 2.7, "ridge": 1.75, "tensor": 1.5, "disc": 3.8}
CONTRAST_SHARES = {"edge": 0.05, "ridge": 0.11, "tensor": 0.08, "disc": 0.13}


def needs_estimate(detector: Detector) -> bool:
    return any(part.min_contrast == "auto" for part in detector.parts)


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


def resolve_contrast(detector: Detector, patches: list[np.ndarray], whole: "WholeImage") -> Detector:
    """The detector with a number for every "auto"."""
    sample = _mostly_known(np.stack([without_mask(patch) for patch in patches]).astype(np.float64))
    noise, spreads = _white_equivalent(sample), _spreads(sample)
    if spreads.any():
        contrast = float(np.quantile(spreads[spreads >= _BLANK_SHARE * _typical_top(spreads)], 0.75))
    else:  # a clean image so sparse that the patches miss every feature
        contrast = whole.intensity_range()
    # A black margin or a bright speck must not hide what most patches with structure show.
    structured = spreads[spreads > _STRUCTURE * noise]
    ceiling = float(np.median(structured)) / 2 if structured.size else math.inf
    # Noise of a few grey levels, such as sparse photon counts, has far heavier tails than its σ implies.
    floor = _grey_level(sample) / 2 if noise else 0

    def resolved(part: SingleDetector) -> SingleDetector:
        if part.min_contrast != "auto":
            return part
        bank = part.bank
        for_noise = max(NOISE_FACTORS[bank.kind] * noise * _noise_gain(bank), floor)
        beta = math.hypot(for_noise, min(CONTRAST_SHARES[bank.kind] * contrast, ceiling))
        return part.replace(min_contrast=float(f"{beta:.4g}"))

    return combine([resolved(part) for part in detector.parts])


class WholeImage:
    """An image that is read only if need be."""

    def __init__(self, shape: tuple[int, ...], read: Callable[[], np.ndarray]) -> None:
        self._read = read if math.prod(shape) <= _MAX_SCANNED else None

    def intensity_range(self) -> float:
        if self._read is None:
            return 0.0
        pixels = without_mask(self._read())
        known = pixels[np.isfinite(pixels)]
        return float(known.max()) - float(known.min()) if known.size else 0.0


def _mostly_known(patches: np.ndarray) -> np.ndarray:
    patches[~np.isfinite(patches)] = np.nan
    known = (~np.isnan(patches)).mean((1, 2))
    return patches[(known >= known.max() / 2) & (known > 0)]


def _typical_top(values: np.ndarray) -> float:
    return float(np.median(np.sort(values[values > 0])[-3:]))


def _spreads(patches: np.ndarray) -> np.ndarray:
    """Each patch's range; binning keeps noise and single hot pixels from passing for contrast."""
    ordered, counts = _sorted_known(_binned(patches, 3 if min(patches.shape[1:]) >= 12 else 1))
    skipped, rows = counts // 200, np.arange(len(patches))
    return np.nan_to_num(ordered[rows, counts - 1 - skipped] - ordered[rows, skipped])


def _grey_level(patches: np.ndarray) -> float:
    steps = np.diff(np.unique(patches[:, ::3, ::3]))
    return float(steps[steps > 0].min()) if (steps > 0).any() else 0.0


def _binned(patches: np.ndarray, size: int) -> np.ndarray:
    height, width = (side // size * size for side in patches.shape[1:])
    shifts = itertools.product(range(size), repeat=2)
    return np.sum([patches[:, top:height:size, left:width:size] for top, left in shifts], 0) / size**2


def _white_equivalent(patches: np.ndarray) -> float:
    """σ of the white noise that would disturb the molecules as much as the image's noise does."""
    levels = _noise_levels(patches, 2)
    if not levels.any():
        return 0.0
    lively = levels >= _BLANK_SHARE * _typical_top(levels)  # glass is far quieter than tissue
    fine, coarse = (float(np.median(_noise_levels(patches[lively], size))) for size in (1, 6))
    binned = float(np.median(levels[lively]))
    # Noise that optics or compression have smoothed shows its full level only in large bins, but so
    # does structure. The first doubling of the bin tells how much more the noise can account for.
    growth = min((binned / fine) ** 0.6, _MAX_GROWTH) if fine else _MAX_GROWTH
    return max(fine, binned, min(1.1 * coarse, binned * growth))


def _noise_levels(patches: np.ndarray, size: int) -> np.ndarray:
    """For each patch, σ of the white noise that looks like its noise in bins of `size` pixels."""
    # Second differences along both axes all but cancel lines and slopes; their gain is 6.
    ordered, counts = _sorted_known(np.abs(np.diff(np.diff(_binned(patches, size), 2, 1), 2, 2)) / 6)
    if not ordered.size:
        return np.zeros(len(patches))
    return np.nan_to_num(ordered[np.arange(len(patches)), counts // 2]) * _MAD_TO_SIGMA * size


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

"""The height of the features in each patch."""

import numpy as np
from scipy import ndimage

from symfd_dask.measures.contrast.patches import Patches
from symfd_dask.measures.detectors import SingleDetector

_TOP = 0.995
_SMOOTHING = 0.25  # σ, in narrowest widths
_REACH = 0.65  # half the side of a square that no feature holds, in widest widths


def feature_heights(patches: Patches, detector: SingleDetector) -> np.ndarray:
    """Slopes do not count. Nor, for ridges and blobs, does a step, such as the rim of a field of view."""
    narrowest, side = float(detector.min_width), min(patches.values.shape[1:])
    if detector.feature == "edges":  # a step must stay sharp beside the square
        narrowest = min(narrowest, float(detector.max_width) / 2.5)
    size = max(min(int(narrowest / 3), side // 16), 1)
    patches, sigma = patches.binned(size), max(min(_SMOOTHING * narrowest, side / 16) / size, 0.6)
    smooth = ndimage.gaussian_filter(patches.values, sigma, truncate=3, axes=(1, 2))
    square = 2 * max(int(_REACH * float(detector.max_width) / size), 1) + 1
    if square * size > 0.7 * side:
        heights = smooth - smooth.min((1, 2), keepdims=True)
    elif detector.feature == "edges":
        return _step_heights(patches, smooth, square)
    else:
        signs = {"bright": [1], "dark": [-1], "both": [1, -1]}[getattr(detector, "polarity", "both")]
        heights = np.max([ndimage.white_tophat(sign * smooth, (1, square, square)) for sign in signs], 0)
    return patches.quantiles(heights, _TOP)


def _step_heights(patches: Patches, smooth: np.ndarray, square: int) -> np.ndarray:
    """From the departure from the local mean. Shading's grows with the square's area, and a step's hardly."""
    inner, half = np.s_[:, square // 2 : -(square // 2), square // 2 : -(square // 2)], square // 2 | 1

    def departure(side: int) -> np.ndarray:
        return patches.quantiles(np.abs(smooth - ndimage.uniform_filter(smooth, side, axes=(1, 2)))[inner], _TOP)

    whole = departure(square)
    return 2.5 * whole * (square <= 5 or departure(half) > 1.5 * whole * (half**2 - 1) / (square**2 - 1))

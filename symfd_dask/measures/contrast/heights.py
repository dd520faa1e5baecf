"""The height of the features in each patch."""

import numpy as np
from scipy import ndimage

from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.contrast.patches import Patches
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.simd import BLOCK, load_block, store, where_greater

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
        heights = np.max([_top_hat(sign * smooth, square) for sign in signs], 0)
    return patches.quantiles(heights, _TOP)


def _top_hat(stack: np.ndarray, square: int) -> np.ndarray:
    """As `ndimage.white_tophat` of each float32 patch, in under half of its time, which counts in a batch."""
    (height, width), reach, opened = stack.shape[1:], square // 2, stack.copy()
    padded, spare = np.zeros((2, height + square + 1, max(width + square - 1, BLOCK)), np.float32)
    for patch in opened:
        for _ in range(2):  # to dilate is to erode the negative
            padded.fill(np.inf)
            padded[reach : reach + height, reach : reach + width] = patch
            _erode(padded, spare, square)
            np.negative(padded[:height, :width], out=patch)
    return stack - opened


@lean_kernel
def _erode(values: np.ndarray, spare: np.ndarray, square: int) -> None:
    """Give each pixel the least value of the square that starts there. The last two rows are only slack.

    In place, LLVM would use masked stores, which are slow on AMD's CPUs.
    """
    span = 1
    while span < square:  # four squares of one span make a larger one
        step = min(span, square - span)
        for source, target, shift in ((values, spare, step), (spare, values, step * values.shape[1])):
            for at in range(0, values.size - shift - BLOCK, BLOCK):
                here, other = load_block(source, at), load_block(source, at + shift)
                store(target, at, where_greater(here, other, other, here))
        span += step


def _step_heights(patches: Patches, smooth: np.ndarray, square: int) -> np.ndarray:
    """From the departure from the local mean. Shading's grows with the square's area, and a step's hardly."""
    inner, half = np.s_[:, square // 2 : -(square // 2), square // 2 : -(square // 2)], square // 2 | 1

    def departure(side: int) -> np.ndarray:
        return patches.quantiles(np.abs(smooth - ndimage.uniform_filter(smooth, side, axes=(1, 2)))[inner], _TOP)

    whole = departure(square)
    return 2.5 * whole * (square <= 5 or departure(half) > 1.5 * whole * (half**2 - 1) / (square**2 - 1))

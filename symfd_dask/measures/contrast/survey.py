"""What the patches show of the noise and the features, at a detector's scale."""

import math
from typing import NamedTuple

import numpy as np

from symfd_dask.measures.contrast.heights import feature_heights
from symfd_dask.measures.contrast.noise import Curvatures, Texture, fine_noise
from symfd_dask.measures.contrast.passband import passband
from symfd_dask.measures.contrast.patches import Patches
from symfd_dask.measures.detectors import SingleDetector

_BLANK_SHARE = 0.2  # of the liveliest patches' noise
_LOUD_SHARE, _LOUD_RANGE = 0.9, 1.3  # noise is taken from the patches within this factor of this quantile
_MOST_LOUD = 48  # patches
_LEAST_SIDE = 10  # of a patch that has a texture


class Survey(NamedTuple):
    heights: np.ndarray  # of each patch that is not blank
    white: float  # the noise of the finest detail
    texture: Texture  # at the molecules' scale
    finer: Texture  # and at half of it
    spread: float  # of the level between features, from the lower to the upper quartile of the patches
    step: float  # the least difference between values
    levels: int  # and how many values there are


def survey(patches: Patches, detector: SingleDetector) -> Survey:
    fine, heights = fine_noise(patches), feature_heights(patches, detector)
    liveliest = np.median(np.sort(fine)[-3:])
    shown = (fine >= _BLANK_SHARE * liveliest) | (heights > liveliest)  # the rest is glass, or a surround
    patches, fine, heights = patches.take(shown), fine[shown], heights[shown]
    sigma, spread = passband(detector.bank).sigma, 1.0
    if min(patches.values.shape[1:]) < _LEAST_SIDE:
        white = float(np.median(fine))
        texture = finer = Texture(white, white, 1, math.inf)
    else:
        curvatures = Curvatures(patches, sigma / 2)
        gaps, upper = curvatures.gaps, np.quantile(curvatures.gaps, _LOUD_SHARE, method="lower")
        loud = np.flatnonzero((gaps >= upper / _LOUD_RANGE) & (gaps <= upper * _LOUD_RANGE))
        loud = loud[:: math.ceil(len(loud) / _MOST_LOUD)]
        white, finer = float(np.median(fine[loud])), curvatures.texture(loud)
        texture = Curvatures(patches.take(loud), sigma).texture()
        whole = gaps >= _BLANK_SHARE * upper  # the rest lie across the rim of a flat area
        if whole.mean() >= 0.3:
            heights, gaps = heights[whole], gaps[whole]
        lower, higher = np.quantile(gaps, [0.25, 0.75])
        spread = higher / lower if lower else math.inf
    steps = np.diff(np.unique(patches.values[:, ::3, ::3][patches.known[:, ::3, ::3]]))
    steps = steps[steps > 1e-6 * steps.sum()]  # the rest is rounding
    return Survey(
        heights, white, texture, finer, spread, float(steps.min()) if steps.size else 0.0, len(steps) + 1
    )

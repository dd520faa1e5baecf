"""What the U-Net is shown of an image: how far each channel stands out from its surroundings.

No statistic of a tile enters, so tiles agree. Light counts by its logarithm, so that shadows and exposure change
little.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symfd_dask.measures.learned.layers import STRIDE

_RADIUS = 8  # blocks of the `STRIDE`, over which the surroundings are averaged
SURROUNDINGS = (_RADIUS + 1) * STRIDE  # pixels
_TAPS = _RADIUS + 1 - np.abs(np.arange(-_RADIUS, _RADIUS + 1))


class Input(NamedTuple):
    """A channel that the model sees."""

    channel: str | int | None
    knee: float  # in min_contrast: the unit of its values, below which the logarithm becomes a straight line
    is_light: bool  # or else it is a height or a density, and counts as it is


def shade(pixels: np.ndarray, seen: Input, min_contrast: float, step: int) -> np.ndarray:
    """Of squares of `step` pixels, but for a margin of the `SURROUNDINGS`. No pixel may be missing."""
    levels = binned(pixels.astype(np.result_type(pixels, np.float32), copy=False), step)
    levels = levels / (seen.knee * min_contrast)
    if seen.is_light:  # NumPy's `log1p` is several times slower without AVX-512
        levels += 1
        np.log(np.maximum(levels, 0.5, out=levels), out=levels)
    means, weights = binned(levels, STRIDE), (_TAPS / _TAPS.sum()).tolist()
    for _ in range(2):
        rows = len(means) - 2 * _RADIUS
        means = np.sum([weight * means[at : at + rows] for at, weight in enumerate(weights)], 0).T
    inner = np.s_[SURROUNDINGS:-SURROUNDINGS]
    return (levels[inner, inner] - enlarged(means, STRIDE)).astype(np.float32, copy=False)


def mixed(shades: Sequence[np.ndarray], mixing: np.ndarray) -> np.ndarray:
    """The first plane is of the first channel. The others hold what that leaves unexplained, or 0 without them."""
    planes = np.zeros((*shades[0].shape, len(mixing)), np.float32)
    for index in range(len(shades)):
        planes[..., index] = sum(own * share for own, share in zip(shades, mixing[index], strict=False) if share)
    return planes


def binned(values: np.ndarray, side: int) -> np.ndarray:
    """The means of squares."""
    if side == 1:
        return values
    rows = values.reshape(len(values) // side, side, -1).sum(1)
    return np.sum([rows[:, at::side] for at in range(side)], 0) / side**2


def enlarged(values: np.ndarray, factor: int) -> np.ndarray:
    """The reverse, by linear interpolation, but for a margin of one square. `factor` is even."""
    shares = ((np.arange(factor) + 0.5) / factor).astype(values.dtype)
    wide = (values[:, :-1, None] + np.diff(values, axis=1)[..., None] * shares).reshape(len(values), -1)
    tall = (wide[:-1, None] + np.diff(wide, axis=0)[:, None] * shares[:, None]).reshape(-1, wide.shape[1])
    return tall[factor // 2 : -factor // 2, factor // 2 : -factor // 2]

"""Where a fitted curve detector looks around a candidate."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

_UNITS_PER_WIDTH, _LEAST_UNIT = 5, 0.8
_SPACINGS = (1, 1, 2, 4, 8)  # of the [1 2 1] filters that smooth each level into the next
# Pairs of opposite places, as (level, along the tangent, across it). Lengths are in units.
_PAIRS = (
    (0, 0, 1.5), (1, 0, 3), (2, 0, 6), (3, 0, 11),
    (1, 3, 0), (1, 6, 0), (2, 10, 0), (3, 16, 0), (4, 12, 0),
)  # fmt: skip


class Context(NamedTuple):
    spacings: np.ndarray  # in pixels, as are the offsets
    levels: np.ndarray
    offsets: np.ndarray
    reach: int  # of one network; the second sees the first's scores, and so twice as far


@lru_cache(maxsize=16)
def context(min_width: float, max_width: float) -> Context:
    unit = max(math.sqrt(min_width * max_width) / _UNITS_PER_WIDTH, _LEAST_UNIT)
    spacings, pairs = np.round(np.multiply(_SPACINGS, unit)).astype(np.int64), np.array(_PAIRS)
    levels, offsets = pairs[:, 0].astype(np.int64), (pairs[:, 1:] * unit).astype(np.float32)
    reach = (np.cumsum(spacings)[levels] + np.ceil(np.hypot(*offsets.T))).max()
    return Context(spacings, levels, offsets, 4 * math.ceil(reach / 4))

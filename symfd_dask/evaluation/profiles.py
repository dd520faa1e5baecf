"""Scoring against marked vessel profiles, as the paper does on the REVIEW database."""

from typing import Any

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.evaluation.metrics import Features, Score, score
from symfd_dask.measures.maps import Maps


def score_profiles(maps: Maps, profiles: Any, *, radius: float = 2) -> Score:
    """Compare each profile with the nearest pixel whose ridge measure is above zero.

    Parameters
    ----------
    maps : Maps
        Ridge maps of one plane.
    profiles : (N, 2, 2) or (N, 4) array
        Pairs of opposite edge points, as (y, x). A pair gives a centre, a width and a normal.
    radius : float
        A profile with no such pixel this near counts as undetected.

    Returns
    -------
    Score
        The paper reports its `success_rate`, `orientation_error` and `width_deviation`. Profiles
        cover only some vessels, so false positives and the figures of merit mean nothing here.
    """
    pairs = np.asarray(profiles, float)
    if pairs.shape[1:] not in ((2, 2), (4,)) or not np.isfinite(pairs).all():
        raise InputError(f"profiles must be finite pairs of (y, x) points, not an array of shape {pairs.shape}.")
    if maps.width is None or maps.orientation is None or maps.measure.ndim != 2:
        raise InputError("score_profiles needs the width and orientation maps of ridges, in one plane.")
    pairs, maps = pairs.reshape(-1, 2, 2), maps.compute()
    rise, run = (pairs[:, 1] - pairs[:, 0]).T
    marked = Features(pairs.mean(1), np.arctan2(rise, run) + np.pi / 2, np.hypot(rise, run))
    positive = maps.measure > 0
    found = Features(np.argwhere(positive).astype(float), maps.orientation[positive], maps.width[positive])
    return score(found, marked, radius=radius)

"""How well detections match the truth: the paper's section 4, and its vessel profiles (section 5.1)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.errors import InputError
from symfd_dask.measures.maps import Maps
from symfd_dask.objects.extract import Objects

GAMMA = 1 / 9


@dataclass(frozen=True, eq=False)
class Features:
    """Feature points, true or detected.

    Attributes
    ----------
    points : (N, 2) array
        Rows of (y, x).
    orientation, width : (N,) array, optional
        In radians, and in pixels.
    """

    points: np.ndarray
    orientation: np.ndarray | None = None
    width: np.ndarray | None = None

    @classmethod
    def of(cls, found: Any) -> "Features":
        """Take the points of anything that has some.

        Parameters
        ----------
        found : Objects, table, boolean mask or (N, 2) array
            A table has the columns y and x, and an array rows of (y, x).

        Returns
        -------
        Features
            With orientations and widths if a table has them.
        """
        if isinstance(found, Features):
            return found
        table = found.compute().points if isinstance(found, Objects) else found
        if hasattr(table, "columns"):
            extras = (table[name].to_numpy(float) if name in table else None for name in ("orientation", "width"))
            return cls(table[["y", "x"]].to_numpy(float), *extras)
        array = np.asarray(found)
        if array.dtype == bool and array.ndim == 2:
            return cls(np.argwhere(array).astype(float))
        if array.size and array.shape[1:] != (2,):
            raise InputError(
                f"Expected a boolean mask or rows of (y, x), not {array.dtype} of shape {array.shape}."
            )
        return cls(array.astype(float).reshape(-1, 2))


@dataclass(frozen=True)
class Score:
    """What `score` gives. Errors are over the true positives, and NaN where there are none or none is known.

    Attributes
    ----------
    fom, pratt_fom : float
        The paper's figure of merit, and Pratt's.
    true_positives, false_positives : int
        True points with a detection within the radius, and detections with no true point within it.
    true_positive_rate : float
        Also called the success rate.
    position_error, orientation_error, width_error : float
        Mean absolute errors, in pixels; for orientations in degrees, on the torus.
    width_deviation : float
        The standard deviation of the signed width error, which ignores a constant bias.
    """

    fom: float
    pratt_fom: float
    true_positives: int
    false_positives: int
    true_positive_rate: float
    position_error: float
    orientation_error: float
    width_error: float
    width_deviation: float

    @property
    def success_rate(self) -> float:
        return self.true_positive_rate


def score(found: Any, truth: Any, *, radius: float = 3, gamma: float = GAMMA) -> Score:
    """Compare each true point with the detection nearest to it.

    Parameters
    ----------
    found, truth : Features, Objects, table, mask or (N, 2) array
        As for `Features.of`.
    radius : float
        How far apart a match may be. The paper uses 3 pixels for curves, and 6 for blobs.
    gamma : float
        The figures of merit weigh a distance d as 1 / (1 + gamma d²).

    Returns
    -------
    Score
        The figures of merit, the counts and the errors.

    Examples
    --------
    >>> score([(10, 11), (40, 40)], [(10, 10)]).false_positives
    1
    """
    found, truth = Features.of(found), Features.of(truth)
    to_found, nearest = KDTree(found.points).query(truth.points)
    to_truth, _ = KDTree(truth.points).query(found.points)
    matched, most = to_found <= radius, max(len(to_found), len(to_truth))

    def errors(name: str) -> np.ndarray:
        ours, theirs = getattr(found, name), getattr(truth, name)
        known = ours is not None and theirs is not None and matched.any()
        return ours[nearest[matched]] - theirs[matched] if known else np.array([math.nan])

    def merit(distances: np.ndarray) -> float:
        return float((1 / (1 + gamma * distances**2)).sum() / most) if most else 1.0

    largest = np.sort(np.concatenate([to_found, to_truth]))[len(to_truth) :]  # as many as there are true points
    return Score(
        fom=merit(largest),
        pratt_fom=merit(to_truth),
        true_positives=int(matched.sum()),
        false_positives=int((to_truth > radius).sum()),
        true_positive_rate=float(matched.mean()) if len(matched) else math.nan,
        position_error=float(to_found[matched].mean()) if matched.any() else math.nan,
        orientation_error=float(np.abs((np.degrees(errors("orientation")) + 90) % 180 - 90).mean()),
        width_error=float(np.abs(errors("width")).mean()),
        width_deviation=float(errors("width").std()),
    )


def figure_of_merit(found: Any, truth: Any, *, gamma: float = GAMMA) -> float:
    """The paper's figure of merit. It counts misses as well as false detections.

    Parameters
    ----------
    found, truth, gamma : any
        As for `score`.

    Returns
    -------
    float
        From 0 to 1.
    """
    return score(found, truth, gamma=gamma).fom


def pratt_figure_of_merit(found: Any, truth: Any, *, gamma: float = GAMMA) -> float:
    """Pratt's figure of merit.

    Parameters
    ----------
    found, truth, gamma : any
        As for `score`.

    Returns
    -------
    float
        From 0 to 1.
    """
    return score(found, truth, gamma=gamma).pratt_fom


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

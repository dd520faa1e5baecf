"""Which end of a filament continues which other, through a junction or across a gap."""

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.arrays import in_ranges
from symfd_dask.objects.curves.following import ROUNDS, match_ends
from symfd_dask.objects.curves.tracing import Traced
from symfd_dask.objects.pixels import places_of
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns

# The columns of an end's traits: the middle of the stretch behind it, from the end, and its direction outwards.
_MIDDLE, _DIRECTION, _WIDTH, _HEIGHT = slice(0, 3), slice(3, 6), 6, 7
_SKIPPED, _STRETCH = 0.8, 2.5  # in widths; a junction bends the very end
_MOST_TURN, _MOST_TURN_AT_JUNCTION, _MOST_ASIDE = 0.65, 0.9, 0.6  # radians
_TURN_ERROR, _WIDTH_ERROR, _HEIGHT_ERROR, _GAP_COST = 0.25, 0.25, 0.5, 4.0
_ENDS_AT_ONCE = 128  # in a tangle, each has thousands of others within reach


def reach(settings: Settings) -> int:
    """Two links for each round."""
    return max(settings.margins(2 * ROUNDS * settings.max_gap)) + 1


def traits_of(
    traced: Traced, places: np.ndarray, tangents: np.ndarray, curves: Columns, steps: np.ndarray
) -> np.ndarray:
    """Curve c has the ends 2c and 2c + 1. The `tangents` run with their curves."""
    counts, (starts, stops) = traced.counts, (traced.bounds[:-1], traced.bounds[1:])
    per_width = curves["width"] * counts / np.maximum(curves["length"], 1)
    skipped = np.minimum(_SKIPPED * per_width, counts / 4).astype(int)
    spans = np.minimum(np.ceil(_STRETCH * per_width), counts - 2 * skipped).clip(1).astype(int)
    firsts = np.column_stack([starts + skipped, stops - skipped - spans]).ravel()
    spans = np.repeat(spans, 2)
    owners, rows = in_ranges(firsts, firsts + spans)
    middles, directions = (
        np.column_stack([np.bincount(owners, along, len(spans)) for along in vectors[rows].T]) / spans[:, None]
        for vectors in (places, np.nan_to_num(tangents))
    )
    directions[::2] *= -1
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-9)
    middles -= places_of(traced.ends.ravel(), 3) * steps
    return np.column_stack(
        [middles, directions, *(np.repeat(curves[name], 2) for name in ("width", "height"))]
    ).astype(np.float32)


def link_ends(
    names: np.ndarray, positions: np.ndarray, at_junction: np.ndarray, traits: np.ndarray, settings: Settings
) -> np.ndarray:
    """The index of each end's partner."""
    points = positions * settings.steps
    tree, pairs, costs = KDTree(points), [np.empty((0, 2), np.int64)], [np.empty(0)]
    for start in range(0, len(points), _ENDS_AT_ONCE):
        some = KDTree(points[start : start + _ENDS_AT_ONCE])
        found = some.sparse_distance_matrix(tree, settings.max_gap, output_type="ndarray")
        near = np.column_stack([found["i"] + start, found["j"]])[found["i"] + start < found["j"]]
        kept, own = _possible(near, names, points, at_junction, traits, settings.max_gap)
        pairs.append(kept)
        costs.append(own)
    return match_ends(np.concatenate(pairs), np.concatenate(costs), len(names))


def _possible(
    pairs: np.ndarray,
    names: np.ndarray,
    points: np.ndarray,
    at_junction: np.ndarray,
    traits: np.ndarray,
    max_gap: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Those of some pairs of ends that may be linked, and their costs."""
    first, second = traits[pairs[:, 0]].astype(float), traits[pairs[:, 1]].astype(float)
    gaps = points[pairs[:, 1]] - points[pairs[:, 0]]
    gap, chords = np.linalg.norm(gaps, axis=1), gaps + second[:, _MIDDLE] - first[:, _MIDDLE]
    chords /= np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-9)

    def angle(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.arccos((one * other).sum(1).clip(-1, 1))

    turn = angle(first[:, _DIRECTION], -second[:, _DIRECTION])
    aside = np.maximum(angle(first[:, _DIRECTION], chords), angle(-second[:, _DIRECTION], chords))
    junctions, ratio = at_junction[pairs].sum(1), first[:, _HEIGHT] / second[:, _HEIGHT]
    meet = (junctions == 2) & (gap == 0) & (turn < _MOST_TURN_AT_JUNCTION)
    face = (
        (junctions < 2)
        & (turn < _MOST_TURN)
        & (aside < _MOST_ASIDE)
        & ((gaps * chords).sum(1) > -first[:, _WIDTH])
    )
    is_one_curve = names[pairs[:, 0]] ^ 1 == names[pairs[:, 1]]
    [kept] = np.nonzero((meet | face) & (ratio > 0) & ~(is_one_curve & (junctions == 0) & (gap == 0)))
    costs = (turn[kept] ** 2 + aside[kept] ** 2) / _TURN_ERROR**2 + _GAP_COST * gap[kept] / max(max_gap, 1)
    costs += (np.log(first[kept, _WIDTH] / second[kept, _WIDTH]) / _WIDTH_ERROR) ** 2
    costs += (np.log(ratio[kept]) / _HEIGHT_ERROR) ** 2
    return pairs[kept], costs

"""How well detected blobs and fibres agree with the truth."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from symfd_dask.fitting.scoring import first_hits, matching_labels


def centre_f1(ys: np.ndarray, xs: np.ndarray, truth: np.ndarray) -> float:
    """A label is found if it holds a centre; each further centre in it is false."""
    return 2 * int(np.count_nonzero(first_hits(ys, xs, truth))) / max(len(ys) + _count(truth), 1)


def outline_f1(labels: np.ndarray, truth: np.ndarray) -> float:
    return 2 * len(matching_labels(labels, truth)[0]) / max(_count(labels) + _count(truth), 1)


def _count(labels: np.ndarray) -> int:
    return int(np.count_nonzero(np.unique(labels)))


def whole_share(paths: list[np.ndarray], points: pd.DataFrame, column: str) -> float:
    """The share of paths that one group of points comes within 8 pixels of for 85 %, with 90 % of it within 3."""
    groups = [KDTree(group[["y", "x"]]) for _, group in points.groupby(column)]

    def is_whole(path: np.ndarray) -> bool:
        covering = (group for group in groups if np.mean(group.query(path[::8])[0] <= 8) >= 0.85)
        return any(np.mean(KDTree(path).query(group.data)[0] <= 3) >= 0.9 for group in covering)

    return float(np.mean(list(map(is_whole, paths))))

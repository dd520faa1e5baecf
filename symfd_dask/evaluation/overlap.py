"""How well found blobs agree with a label image."""

import numpy as np


def first_hits(ys: np.ndarray, xs: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """For each centre, the label that it is the first to lie in, or 0."""
    rows, columns = (
        np.rint(at).astype(int).clip(0, size - 1) for at, size in zip((ys, xs), truth.shape, strict=True)
    )
    hits, (labels, firsts) = np.zeros(len(rows), truth.dtype), np.unique(truth[rows, columns], return_index=True)
    hits[firsts] = labels
    return hits


def matching_labels(labels: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that share more than half of their union, which only one partner can."""
    (found, own_areas), (true, true_areas) = (
        np.unique(image[image != 0], return_counts=True) for image in (labels, truth)
    )
    both = (labels != 0) & (truth != 0)
    pairs = np.searchsorted(found, labels[both]) * len(true) + np.searchsorted(true, truth[both])
    pairs, shared = np.unique(pairs, return_counts=True)
    first, second = np.divmod(pairs, max(len(true), 1))
    match = 3 * shared > own_areas[first] + true_areas[second]
    return found[first[match]], true[second[match]]


def centre_f1(ys: np.ndarray, xs: np.ndarray, truth: np.ndarray) -> float:
    """A label is found if it holds a centre; each further centre in it is false."""
    return 2 * int(np.count_nonzero(first_hits(ys, xs, truth))) / max(len(ys) + _count(truth), 1)


def outline_f1(labels: np.ndarray, truth: np.ndarray) -> float:
    return 2 * len(matching_labels(labels, truth)[0]) / max(_count(labels) + _count(truth), 1)


def _count(labels: np.ndarray) -> int:
    return int(np.count_nonzero(np.unique(labels)))

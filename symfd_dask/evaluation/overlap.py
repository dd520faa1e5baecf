"""How well found blobs agree with a label image."""

import numpy as np


def centre_f1(ys: np.ndarray, xs: np.ndarray, truth: np.ndarray) -> float:
    """A label is found if it holds a centre; each further centre in it is false."""
    rows, columns = (
        np.rint(at).astype(int).clip(0, size - 1) for at, size in zip((ys, xs), truth.shape, strict=True)
    )
    found, labels = (np.count_nonzero(np.unique(values)) for values in (truth[rows, columns], truth))
    return 2 * int(found) / max(len(rows) + int(labels), 1)


def outline_f1(labels: np.ndarray, truth: np.ndarray) -> float:
    """Two labels match if they share more than half of their union, which only one partner can."""
    (own, own_areas), (true, true_areas) = (np.unique(image, return_counts=True) for image in (labels, truth))
    both = (labels != 0) & (truth != 0)
    pairs = np.searchsorted(own, labels[both]) * len(true) + np.searchsorted(true, truth[both])
    pairs, shared = np.unique(pairs, return_counts=True)
    matches = np.count_nonzero(3 * shared > own_areas[pairs // len(true)] + true_areas[pairs % len(true)])
    return 2 * int(matches) / max(int(np.count_nonzero(own) + np.count_nonzero(true)), 1)

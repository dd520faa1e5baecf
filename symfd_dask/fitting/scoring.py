"""How well what was found agrees with the marks, where those count."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.evaluation.overlap import first_hits, matching_labels
from symfd_dask.fitting.examples import Example
from symfd_dask.fitting.truth import centrelines
from symfd_dask.measures.detectors import Blobs, SingleDetector
from symfd_dask.measures.maps import Maps
from symfd_dask.objects.hysteresis import thresholded
from symfd_dask.pipeline.objects import extract

# For each kind of match: how many were found and how many of them are right; how many are marked, and were hit.
Counts = dict[str, np.ndarray]


class Score(NamedTuple):
    f1: float
    precision: float
    recall: float


def count_matches(example: Example, maps: Maps, detector: SingleDetector) -> Counts:
    """The objects are those of `detector`'s thresholds."""
    if isinstance(detector, Blobs):
        objects = extract(maps, threshold=detector.threshold)
        return count_blobs(example, objects.points[["y", "x"]].to_numpy(), objects.outlines)
    return count_curves(example, maps.measure, detector)


def count_curves(example: Example, measure: np.ndarray, detector: SingleDetector) -> Counts:
    mask = thresholded(measure, detector.threshold, detector.seed_threshold)
    found = np.argwhere(centrelines(mask, float(getattr(detector, "min_length", 0))))
    detected, marks = (places[example.counted[*places.T]] for places in (found, example.places))
    distances = KDTree(found, balanced_tree=False).query(marks, distance_upper_bound=example.tolerance + 1e-6)[0]
    right = np.count_nonzero(example.distance[*detected.T] <= example.tolerance)
    return {"centrelines": np.array([len(detected), right, len(marks), np.isfinite(distances).sum()])}


def count_blobs(example: Example, centres: np.ndarray, outlines: np.ndarray | None) -> Counts:
    """The outlines' labels are the centres' indices from 1."""
    pixels = np.rint(centres).astype(int).clip(0, np.subtract(example.counted.shape, 1))
    found, marked = (np.append(False, example.counted[*places.T]) for places in (pixels, example.places))
    hits = first_hits(centres[:, 0], centres[:, 1], example.blobs)
    pairs = {"centres": (np.flatnonzero(hits) + 1, hits[hits > 0])}
    if outlines is not None and not len(example.truth.points):
        pairs["outlines"] = matching_labels(outlines, example.blobs)
    return {
        kind: np.array([found.sum(), found[detected].sum(), marked.sum(), marked[true].sum()])
        for kind, (detected, true) in pairs.items()
    }


def scores(examples: list[Example], counts: Iterable[Counts]) -> dict[str, Score]:
    """Means over the images, for each kind of match that all examples allow."""
    counts, result = list(counts), {}
    sources = np.unique([example.site.source for example in examples], return_inverse=True)[1]
    for kind in (kind for kind in counts[0] if all(kind in tally for tally in counts)):
        totals = np.zeros((sources.max() + 1, 4))
        np.add.at(totals, sources, [tally[kind] for tally in counts])
        unmarked = totals[totals[:, 2] == 0].sum(0)  # what is found there is shared out among the others
        totals = totals[totals[:, 2] > 0]
        found, right, marked, hit = (
            (totals + unmarked / max(len(totals), 1)).T if len(totals) else np.zeros((4, 1))
        )
        precision, recall = right / np.maximum(found, 1), hit / np.maximum(marked, 1)
        f1 = 2 * precision * recall / np.maximum(precision + recall, 1e-9)
        result[kind] = Score(*(float(values.mean()) for values in (f1, precision, recall)))
    return result


def merit(examples: list[Example], counts: Iterable[Counts]) -> float:
    return float(np.mean([score.f1 for score in scores(examples, counts).values()]))

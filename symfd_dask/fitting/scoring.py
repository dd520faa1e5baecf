"""How well what was found agrees with the marks, and the search for the values that agree best."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.fitting.examples import Example, in_parallel
from symfd_dask.fitting.truth import centrelines
from symfd_dask.measures.detectors import Blobs, SingleDetector
from symfd_dask.measures.maps import Maps
from symfd_dask.objects.hysteresis import thresholded
from symfd_dask.pipeline.objects import extract

# For each kind of match: how many were found and how many of them are right; how many are marked, and were hit.
Counts = dict[str, np.ndarray]
Values = dict[str, Any]
Choices = dict[str, Sequence[Any]]
_ROUNDS = 3
LEAST_GAIN = 0.001  # what is no better than this leaves the first guess standing


class Score(NamedTuple):
    f1: float
    precision: float
    recall: float


def count_matches(example: Example, maps: Maps, detector: SingleDetector) -> Counts:
    """The objects are those of `detector`'s thresholds. Curves are only thinned, which is quick."""
    if isinstance(detector, Blobs):
        objects = extract(maps, threshold=detector.threshold)
        return count_blobs(example, objects.points[["y", "x"]].to_numpy(), objects.outlines)
    mask = thresholded(maps.measure, detector.threshold, detector.seed_threshold)
    return count_curves(example, centrelines(mask, float(getattr(detector, "min_length", 0))))


def scores_on(examples: list[Example], detector: SingleDetector) -> dict[str, Score]:
    """Of the objects as a run gives them."""

    def count(example: Example) -> Counts:
        maps = example.maps(detector)
        if isinstance(detector, Blobs):
            return count_matches(example, maps, detector)
        return count_curves(example, extract(maps).mask)

    return scores(examples, in_parallel(count, examples)) if examples else {}


def count_curves(example: Example, lines: np.ndarray) -> Counts:
    found = np.argwhere(lines)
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
    return mean_f1(scores(examples, counts))


def mean_f1(scores: dict[str, Score]) -> float:
    return float(np.mean([score.f1 for score in scores.values()]))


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


def climb(start: Values, choices: Choices, merit: Callable[[Values], float]) -> Values:
    """Each of `choices` is in order, and holds its start."""
    known: dict[tuple[Any, ...], float] = {}

    def remembered(values: Values) -> float:
        if (key := tuple(values.values())) not in known:
            known[key] = merit(values)
        return known[key]

    best = start
    for _ in range(_ROUNDS):
        for name, options in choices.items():
            best = climb_along(best, name, options, remembered, LEAST_GAIN)
    return best


def climb_along(
    best: Values, name: str, options: Sequence[Any], merit: Callable[[Values], float], least_gain: float = 0
) -> Values:
    start = options.index(best[name])
    for direction in (1, -1):
        at = start
        while 0 <= at + direction < len(options) and merit(best) + least_gain < merit(
            trial := best | {name: options[at + direction]}
        ):
            best, at = trial, at + direction
        if at != start:
            break
    return best

"""Learning which proposed outlines are those of wanted blobs."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from symfd_dask.compiled import kernel
from symfd_dask.errors import InputError
from symfd_dask.fitting.examples import Example, in_parallel
from symfd_dask.fitting.scoring import Counts, Values, climb, count_blobs, merit
from symfd_dask.fitting.training import drawn_samples, presumed_unwanted, train
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.learned.model import Model, Network
from symfd_dask.objects.blobs.stars.polygons import Stars, box, depth, paint_stars, wedges
from symfd_dask.objects.blobs.stars.proposing import Proposal
from symfd_dask.objects.settings import Settings
from symfd_dask.pipeline.detect import detect
from symfd_dask.pipeline.objects import extract

_MATCH, _MATCH_SOFTNESS = 0.5, 0.07  # an outline is right from this intersection over union
_START = {"threshold": 0.35, "scale": 1.0}
_CHOICES = {"threshold": (0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5), "scale": tuple(np.arange(80, 121, 4) / 100)}
_PENALTY = 0.3  # on large weights; many outlines are of one blob, so they teach less than their number suggests
_OWN_POINT = 0.75  # radii from an outline's centroid, within which a point may mean it


def learn_blobs(examples: list[Example], detector: SingleDetector) -> SingleDetector:
    detector = detector.replace(model=Model.untrained("blobs"))
    pairs = _proposals(examples, detector)
    targets, labelled = _targets(pairs)

    def trained(traits: list[np.ndarray], among: list[np.ndarray]) -> Network:
        samples = drawn_samples([rows[chosen] for rows, chosen in zip(labelled, among, strict=True)], 0)
        values = np.hstack(
            [target[chosen][at] for target, chosen, at in zip(targets, among, samples, strict=True)] or [[]]
        )
        if values.max(initial=0) < 0.25:
            raise InputError(
                "No outline that the method proposes fits a mark. Check that the marks belong to these images."
            )
        return train(
            np.vstack([rows[at] for rows, at in zip(traits, samples, strict=True)]),
            values.astype(np.float32),
            _PENALTY,
        )

    first = trained(
        [proposal.traits for _, proposal in pairs], [np.arange(len(proposal.traits)) for _, proposal in pairs]
    )
    lists = in_parallel(lambda pair: pair[1].shortlist(first), pairs)
    networks = first, trained([traits for _, traits in lists], [listed for listed, _ in lists])
    best = in_parallel(lambda pair: pair[1].chosen(networks, min(_CHOICES["threshold"]), 1), pairs)

    def count(pair: tuple[Example, Proposal], stars: Stars, threshold: float, scale: float) -> Counts:
        stars = stars.take(stars.quality > threshold)
        labels = paint_stars(stars.centres, stars.radii * np.float32(scale), pair[0].counted.shape, pair[1].reach)
        return count_blobs(pair[0], stars.centroids, labels)

    def judge(values: Values) -> float:
        return merit(
            [example for example, _ in pairs],
            in_parallel(lambda *arguments: count(*arguments, **values), pairs, best),
        )

    partial = any(example.open.any() for example in examples)
    values = climb(
        _START, {name: options for name, options in _CHOICES.items() if not partial or name == "scale"}, judge
    )
    return detector.replace(model=Model("blobs", networks, values["scale"]), threshold=values["threshold"])


def _proposals(examples: list[Example], detector: SingleDetector) -> list[tuple[Example, Proposal]]:
    proposals = in_parallel(lambda example: _proposal(example, detector), examples)
    return [(example, proposal) for example, proposal in zip(examples, proposals, strict=True) if proposal]


def _proposal(example: Example, detector: SingleDetector) -> Proposal | None:
    pixels = example.pixels(detector.channel)
    maps = detect(pixels, detector)
    settings = Settings.for_maps(maps, None, None)
    seeding = (maps.detector or detector).replace(
        model=None, outlines=False, threshold=settings.threshold, graph="raw"
    )
    seeds = extract(replace(maps, detector=seeding)).points[["y", "x", "width", "height", "measure"]].to_numpy()
    return Proposal.of(pixels, seeds, np.isfinite(pixels), example.corner, settings) if len(seeds) else None


def _targets(pairs: list[tuple[Example, Proposal]]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each example: what its outlines should score, and of which that is known."""
    targets, known, unmarked = [], [], []
    for example, (stars, _, reach, _) in pairs:
        labels = _outlined(example, stars, reach)
        shares = _best_overlaps(
            stars.centres, stars.radii, 1 / stars.radii, *wedges(reach), labels, np.bincount(labels.ravel())
        )
        targets.append((shares + expit((shares - _MATCH) / _MATCH_SOFTNESS)) / 2)
        known.append(example.counted[*stars.centres.T])
        unmarked.append(example.open[*stars.centres.T])
    if any(map(np.any, unmarked)):
        wanted = [is_known & (target > 0.6) for is_known, target in zip(known, targets, strict=True)]
        strengths = [proposal.stars.quality for _, proposal in pairs]
        known = list(map(np.logical_or, known, presumed_unwanted(strengths, wanted, unmarked)))
    return targets, known


def _outlined(example: Example, stars: Stars, reach: int) -> np.ndarray:
    """The marks as labels. A point gets the best outline that is centred on it and holds no other."""
    labels, points = example.truth.outlines, example.truth.points
    if not len(points) or not len(stars.radii):
        return labels
    radius = np.sqrt(stars.areas / np.pi)
    distances, nearest = KDTree(points).query(stars.centroids, 2)
    others = np.rint(points[nearest[:, 1].clip(0, len(points) - 1)]).astype(int) - stars.centres
    rays = np.rint(np.arctan2(*others.T) / (2 * np.pi) * stars.radii.shape[1]).astype(int)
    alone = np.isinf(distances[:, 1]) | (np.hypot(*others.T) > stars.radii[np.arange(len(rays)), rays])
    fitting = np.flatnonzero(alone & (distances[:, 0] < _OWN_POINT * radius))
    worth = stars.quality - distances[:, 0] / radius - np.abs(np.log(2 * radius / example.width)) / 2
    fitting = fitting[np.argsort(-worth[fitting], kind="stable")]
    chosen = stars.take(fitting[np.unique(nearest[fitting, 0], return_index=True)[1]])
    painted = paint_stars(chosen.centres, chosen.radii, labels.shape, reach)
    return np.where(labels | (painted == 0), labels, painted + labels.max()).astype(np.int32)


@kernel
def _best_overlaps(
    centres: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    rays: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    areas: np.ndarray,
) -> np.ndarray:
    """For each star, its greatest intersection over union with a label."""
    best, shared = np.zeros(len(centres)), np.zeros(len(areas), np.int64)
    for star in range(len(centres)):
        (top, bottom, left, right), y, x, size = box(radii[star]), centres[star, 0], centres[star, 1], 0
        rows = range(max(y + top, 0), min(y + bottom, labels.shape[0]))
        columns = range(max(x + left, 0), min(x + right, labels.shape[1]))
        for row in rows:
            for column in columns:
                if depth(row - y, column - x, inverse, star, rays, weights) < 1:
                    shared[labels[row, column]] += 1
                    size += 1
        for row in rows:
            for column in columns:
                label = labels[row, column]
                if label and shared[label]:
                    best[star] = max(best[star], shared[label] / (size + areas[label] - shared[label]))
                shared[label] = 0
    return best

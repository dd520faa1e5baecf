"""Learning which candidates of an edge or ridge are wanted."""

from functools import partial
from typing import NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.fitting.examples import Example, in_parallel, some_of
from symfd_dask.fitting.scoring import Values, climb, count_curves, merit
from symfd_dask.fitting.training import drawn_samples, presumed_unwanted, train
from symfd_dask.measures.contrast import contrast_in_memory
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.learned.curves import Candidates
from symfd_dask.measures.learned.model import Model, Network
from symfd_dask.measures.planar.cells import propose

# A candidate is wanted within the first distance of a mark, and not beyond the second: in pixels, or in widths.
_WANTED, _UNWANTED = (2.0, 0.35), (3.0, 0.55)
_START = {"threshold": 0.3, "seed_threshold": 0.8, "min_length": 10}
_CHOICES = {
    "threshold": (0.15, 0.2, 0.3, 0.4, 0.5, 0.6),
    "seed_threshold": (0.6, 0.7, 0.8, 0.9, 0.95),
    "min_length": (5, 10, 20, 35),
}
_TUNING_PIXELS = 6e6
_LEAST_GAIN = 0.003  # a model is too sure of the marks that it learned from, so small gains there mislead
_PENALTY = 0.01  # on large weights


class _Proposed(NamedTuple):
    candidates: Candidates
    rows: np.ndarray  # in the example's window; those beyond it are at its border
    columns: np.ndarray
    inside: np.ndarray  # whether each lies in the example's site

    @classmethod
    def of(cls, example: Example, detector: SingleDetector) -> "_Proposed":
        detector = contrast_in_memory(example.pixels(detector.channel), detector).members[0]
        halo, margin, (rows, columns) = detector.halo, 2 * detector.context.reach, example.core
        padded = np.pad(example.pixels(detector.channel), halo, "symmetric")
        candidates = propose(
            padded[rows.start : rows.stop + 2 * halo, columns.start : columns.stop + 2 * halo], detector
        )
        inside = np.zeros(len(candidates.rows), bool)
        inside[candidates.within(margin)] = True
        places = (
            (at + span.start - margin).clip(span.start, span.stop - 1).astype(np.int32)
            for at, span in ((candidates.rows, rows), (candidates.columns, columns))
        )
        return cls(candidates, next(places), next(places), inside)

    def at(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows, self.columns]


def learn_curves(examples: list[Example], detector: SingleDetector) -> SingleDetector:
    detector = detector.replace(model=Model.untrained(detector.feature), **_START)
    proposed = in_parallel(lambda example: _Proposed.of(example, detector), examples)
    wanted, labelled = _labels(examples, proposed)

    def trained(*earlier: Network) -> Network:
        def features(proposal: _Proposed, chosen: np.ndarray) -> np.ndarray:
            candidates = proposal.candidates
            return (candidates.second_features(*earlier) if earlier else candidates.first_features())(chosen)

        samples = drawn_samples(labelled, len(earlier))
        targets = np.hstack([target[chosen] for target, chosen in zip(wanted, samples, strict=True)])
        if targets.all() or not targets.any():
            raise InputError(_nothing_to_learn(detector.feature, bool(targets.any())))
        return train(np.vstack(in_parallel(features, proposed, samples)), targets, _PENALTY)

    networks = (first := trained()), trained(first)
    detector = detector.replace(model=Model(detector.feature, networks))
    if any(example.open.any() for example in examples):  # strokes cannot tell what a lower threshold costs
        return detector

    def measure(example: Example) -> np.ndarray:
        proposal, scores = proposed[examples.index(example)], np.zeros(example.counted.shape, np.float32)
        kept, values = proposal.candidates.scores(networks)
        scores[proposal.rows[kept], proposal.columns[kept]] = values
        return scores

    measures = in_parallel(measure, tuning := some_of(examples, _TUNING_PIXELS))

    def judge(values: Values) -> float:
        trial = detector.replace(**values)
        return merit(tuning, in_parallel(partial(count_curves, detector=trial), tuning, measures))

    return detector.replace(**climb(_START, dict(_CHOICES), judge, _LEAST_GAIN))


def _labels(examples: list[Example], proposed: list[_Proposed]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each example: which of its candidates are wanted, and of which that is known."""
    wanted, known, unmarked = [], [], []
    for example, proposal in zip(examples, proposed, strict=True):
        near, far = (max(pixels, share * example.width) for pixels, share in (_WANTED, _UNWANTED))
        distance, counted = proposal.at(example.distance), proposal.inside & proposal.at(example.counted)
        wanted.append(counted & (distance <= near))
        known.append(wanted[-1] | (counted & (distance > far)))
        unmarked.append(proposal.inside & proposal.at(example.open) & (distance > far))
    if any(map(np.any, unmarked)):
        strengths = [proposal.candidates.support for proposal in proposed]
        known = list(map(np.logical_or, known, presumed_unwanted(strengths, wanted, unmarked)))
    return wanted, known


def _nothing_to_learn(feature: str, all_wanted: bool) -> str:
    if all_wanted:
        return (
            f"All {feature} that the method proposes are marked, so a model has nothing to reject. Use --no-learn."
        )
    return (
        f"The method proposes no {feature} at the marks. Check that they belong to these images, and the feature."
    )

"""The course of a fit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.fitting.design import untrained
from symfd_dask.fitting.examples import MARGIN, Example, hold_out, in_parallel, read_examples, some_of
from symfd_dask.fitting.guess import Guess, first_guesses
from symfd_dask.fitting.inputs import Channel, Marked, common_channels, open_marked, pixel_size_um
from symfd_dask.fitting.learning import learn_model
from symfd_dask.fitting.plain import are_plenty, best_plain, measuring_detector, peaks, quick_plain
from symfd_dask.fitting.progress import Tell, telling
from symfd_dask.fitting.report import FitReport, warn_of_few_marks
from symfd_dask.fitting.scoring import Score, mean_f1, scores_on
from symfd_dask.fitting.truth import as_points
from symfd_dask.fitting.windows import choose_sites
from symfd_dask.measures.contrast.units import fitted_peak, warn_of_other_units
from symfd_dask.measures.detectors import FEATURES, Detector, SingleDetector, require_detector
from symfd_dask.pipeline.channels import warn_of_lacking_channels
from symfd_dask.pipeline.executors.executor import Progress

_GUESSED_PIXELS = 3e6
_MOST_RIVALRY = 3.0  # beyond this, sparse marks have left out features around them
_WIDEST_MARGIN = 384


def fit(
    images: Any,
    marks: Any,
    feature: str = "ridges",
    regions: Any = None,
    learn: bool = True,
    *,
    series: int | str | None = None,
    level: int | None = None,
    channel: int | str | None = None,
    pixel_size: Any = None,
    not_this: Any = None,
    partial: bool = False,
    report: Callable[[FitReport], Any] | None = print,
    progress: Progress = False,
    start: Detector | None = None,
    dimensions: int = 2,
) -> SingleDetector:
    """Find the detector that reproduces some marks. The manual's page on fitting describes how to mark.

    Parameters
    ----------
    images : list of what `open_image` takes or returns, or a folder
        The images that are marked.
    marks : list with an item for each image, or a folder of files that are named after the images
        GeoJSON lines, points or outlines, or a mask or label image; as a path, a dict or an array.
    feature : {"edges", "ridges", "blobs"}
        What is marked.
    regions : list or folder, optional
        Where each image's marks are complete: polygons, a mask, or "Y0:Y1,X0:X1". The default is everywhere,
        unless there are "not this" marks.
    learn : bool
        Whether to train a model. If a plain detector does better on the held-out marks, that is returned.
    series, level, channel, pixel_size : optional
        As for `open_image`. Without a channel, the best one is measured, and the model sees the others too.
    not_this : list of names or mask values, optional
        The classes that mark what is not wanted, instead of "not this" and the like.
    partial : bool
        Without regions, let only the marks' close surroundings count, as "not this" marks do.
    report : callable or None
        It is called with the `FitReport`, which has the score on held-out marks.
    progress : bool or callable
        Show the progress on stderr; or call `progress(stage, done, total)` often, with a total of 0 if it is not
        known. An exception that this raises cancels the fit.
    start : Edges, Ridges or Blobs, optional
        An earlier fit, whose model is trained further in a fraction of the time. Give all marks, old and new.
    dimensions : int
        Only 2: a stack is marked and fitted plane by plane, and a volume is refused.

    Returns
    -------
    Edges, Ridges or Blobs
        The same for the same input. Blobs have outlines.
    """
    feature, learn = check.choice("feature", feature, tuple(FEATURES)), check.flag("learn", learn)
    if check.integer("dimensions", dimensions, 2, 3) == 3 or feature == "sheets":
        raise InputError(
            "fit cannot learn from volumes. Run the plain detector with --3d, or fit edges, ridges or blobs to "
            "single planes and run that plane by plane."
        )
    marked = open_marked(
        images,
        marks,
        regions,
        feature,
        not_this,
        series=series,
        level=level,
        channel=channel,
        pixel_size=pixel_size,
    )
    size = pixel_size_um([annotated.image for annotated in marked])
    start = _checked_start(start, feature, learn, size)
    with telling(progress) as tell:
        tell("Reading the marks")
        channels = [start.channel] if start else common_channels([annotated.image for annotated in marked])
        examples, guesses = _prepared(marked, feature, partial, channels)
        fitting = _Fitting(feature, guesses, examples, *hold_out(examples), tell)
        count = sum(len(example.marks) for example in examples)
        warn_of_few_marks(count, feature, bool(fitting.held))
        chosen, other = fitting.the_better(start, size) if learn else (fitting.plain(), None)
    outcome = FitReport(
        chosen.detector,
        images=len(marked),
        marks=count,
        held_out=fitting.what_is_held,
        scores=chosen.scores,
        partial=any(example.open.any() for example in examples),
        other_scores=other.scores if other else {},
        continued=start is not None,
    )
    outcome.warn()
    if report:
        report(outcome)
    return chosen.detector


def _checked_start(start: Detector | None, feature: str, learn: bool, size_um: float) -> SingleDetector | None:
    if start is None:
        return None
    first, *others = require_detector(start).members
    if first.feature != feature:
        raise InputError(f"The detector to start from is for {first.feature}, not {feature}.")
    if not learn:
        raise InputError("--start trains a model further, so it cannot go with --no-learn.")
    if others or not first.unet:
        warnings.warn(
            "The detector to start from has no model that can be trained further, so the fit starts anew.",
            stacklevel=3,
        )
        return None
    return first.in_pixels(size_um or None)


class _Scored(NamedTuple):
    detector: SingleDetector
    scores: dict[str, Score]  # on the held-out marks, of the detector as it was without them


class _Fitting(NamedTuple):
    feature: str
    guesses: list[Guess]
    examples: list[Example]
    rest: list[Example]
    held: list[Example]
    what_is_held: str
    tell: Tell

    def plain(self) -> _Scored:
        def best(examples: list[Example]) -> SingleDetector:
            return best_plain(examples, self.feature, self.guesses, lambda: self.tell("Tuning a plain detector"))

        trial = best(self.rest)
        is_final = not self.held or are_plenty(self.rest, self.feature)
        return self._scored(trial, trial if is_final else best(self.examples))

    def the_better(self, start: SingleDetector | None, size_um: float) -> tuple[_Scored, _Scored | None]:
        """Of one with a model and a plain one; and the other. Only a plain one that can win is tuned in full."""
        learned = self._learned(start, size_um)
        if not self.held:
            return learned, None
        quick = quick_plain(self.rest, self.feature, self.guesses, lambda: self.tell("Trying a plain detector"))
        plain = self._scored(quick, quick)
        if mean_f1(plain.scores) <= mean_f1(learned.scores):
            return learned, plain
        tuned = self.plain()
        return tuned if mean_f1(tuned.scores) >= mean_f1(plain.scores) else plain, learned

    def _learned(self, start: SingleDetector | None, size_um: float) -> _Scored:
        self.tell("Preparing the model")
        if start:
            detector = start
            warn_of_lacking_channels(self.examples[0].image.preferring(start.channel), start)
            if fitted_peak(start):
                warn_of_other_units(start, float(np.median(peaks(self.examples, start))))
        else:
            detector = measuring_detector(self.rest, self.feature, self.guesses)
            channels = [guess.channel for guess in self.guesses]
            detector = detector.replace(model=untrained(self.examples, detector, channels, size_um))
        return self._scored(*learn_model(detector, self.examples, self.rest, self.held, bool(start), self.tell))

    def _scored(self, trial: SingleDetector, final: SingleDetector) -> _Scored:
        self.tell("Scoring")
        return _Scored(final, scores_on(self.held, trial))


def _prepared(
    marked: list[Marked], feature: str, partial: bool, channels: list[Channel]
) -> tuple[list[Example], list[Guess]]:
    strokes = partial or any(annotated.marks.has_rejections for annotated in marked)
    sites = choose_sites(marked)
    examples = read_examples(marked, sites, feature, strokes)
    guesses = first_guesses(some_of(examples, _GUESSED_PIXELS), feature, channels)
    if (margin := min(int(guesses[0].widths[1]), _WIDEST_MARGIN)) > MARGIN:
        with warnings.catch_warnings(action="ignore"):  # they have been given
            examples = read_examples(marked, sites, feature, strokes, margin)
    if feature == "blobs" and _are_stamped(examples):
        dotted = [replace(example, truth=as_points(example.truth)) for example in examples]
        wider = first_guesses(some_of(dotted, _GUESSED_PIXELS), feature, channels)
        if wider[0].width > 1.6 * guesses[0].width:
            examples, guesses = dotted, wider
    if any(site.sparse for site in sites) and not strokes:
        if guesses[0].rivalry < _MOST_RIVALRY:
            examples = [
                replace(example, counted=example.counted | example.open, open=example.open & False)
                for example in examples
            ]
        else:
            warnings.warn(
                "Many features around the marks are not marked, so only the marks' close surroundings count. "
                "For a better detector, give regions in which all are marked, or add 'not this' strokes.",
                stacklevel=3,
            )
    return in_parallel(lambda example: example.settled(guesses[0].width), examples), guesses


def _are_stamped(examples: list[Example]) -> bool:
    """Whether the outlines are all of one size, as a brush's dots are."""
    areas = np.hstack([np.bincount(example.truth.outlines.ravel())[1:] for example in examples])
    return len(areas) > 2 and bool(np.ptp(np.quantile(areas, [0.25, 0.75])) <= 0.15 * np.median(areas))

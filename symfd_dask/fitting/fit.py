"""The course of a fit."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from symfd_dask import validation as check
from symfd_dask.fitting.blobs import learn_blobs
from symfd_dask.fitting.curves import learn_curves
from symfd_dask.fitting.examples import MARGIN, Example, hold_out, in_parallel, read_examples, some_of
from symfd_dask.fitting.guess import Guess, first_guesses
from symfd_dask.fitting.inputs import Marked, common_channels, open_marked, pixel_size_um
from symfd_dask.fitting.plain import are_plenty, best_plain, peaks, proposer, shared_contrast
from symfd_dask.fitting.report import FitReport
from symfd_dask.fitting.scoring import count_matches, scores
from symfd_dask.fitting.truth import as_points
from symfd_dask.fitting.windows import choose_sites
from symfd_dask.measures.detectors import FEATURES, SingleDetector
from symfd_dask.measures.learned.model import Model
from symfd_dask.pipeline.detect import detect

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
    progress: bool = False,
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
        Whether to train a model too, which tells wanted features from the rest.
    series, level, channel, pixel_size : optional
        As for `open_image`. Without a channel, the best one is found.
    not_this : list of names or mask values, optional
        The classes that mark what is not wanted, instead of "not this" and the like.
    partial : bool
        Without regions, let only the marks' close surroundings count, as "not this" marks do.
    report : callable or None
        It is called with the `FitReport`, which has the score on held-out marks.
    progress : bool
        Whether to show the steps on stderr.

    Returns
    -------
    Edges, Ridges or Blobs
        The same for the same input. Blobs have outlines.
    """
    feature, learn = check.choice("feature", feature, tuple(FEATURES)), check.flag("learn", learn)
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

    with tqdm(
        total=4 + learn, disable=not progress, leave=False, bar_format="{desc} (step {n} of {total})"
    ) as bar:

        def step(name: str) -> None:
            bar.n += 1
            bar.set_description_str(name)

        step("Reading the marks")
        examples, guesses = _prepared(marked, feature, partial)
        rest, held, what = hold_out(examples)
        train: Callable[[list[Example]], SingleDetector] = functools.partial(
            best_plain, feature=feature, guesses=guesses
        )
        if learn:
            step("Choosing the channel and widths")
            train = functools.partial(_learned, plain=proposer(rest, feature, guesses), pixel_size_um=size)
        step("Fitting without the held-out marks")
        detector = trial = train(rest)
        step("Fitting to all marks")
        if held and (learn or not are_plenty(rest, feature)):
            detector = train(examples)
        step("Scoring")
        with warnings.catch_warnings(action="ignore"):  # of a dim example's units
            counts = in_parallel(
                lambda example: count_matches(example, detect(example.pixels(trial.channel), trial), trial), held
            )
    outcome = FitReport(
        detector,
        images=len(marked),
        marks=sum(len(example.marks) for example in examples),
        held_out=what,
        scores=scores(held, counts) if held else {},
        partial=any(example.open.any() for example in examples),
    )
    outcome.warn()
    if report:
        report(outcome)
    return detector


def _learned(examples: list[Example], plain: SingleDetector, pixel_size_um: float) -> SingleDetector:
    plain = plain.replace(min_contrast=shared_contrast(examples, plain))
    detector = (learn_blobs if plain.feature == "blobs" else learn_curves)(examples, plain)
    assert detector.model
    peak = np.median(peaks(examples, plain)) / plain.min_contrast if plain.min_contrast != "auto" else 0
    model = detector.model
    return detector.replace(
        model=Model(model.feature, model.networks, model.outline_scale, pixel_size_um, float(f"{peak:.3g}"))
    )


def _prepared(marked: list[Marked], feature: str, partial: bool) -> tuple[list[Example], list[Guess]]:
    strokes = partial or any(annotated.marks.has_rejections for annotated in marked)
    sites, channels = choose_sites(marked), common_channels([annotated.image for annotated in marked])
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

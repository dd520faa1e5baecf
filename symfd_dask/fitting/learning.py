"""The course of training: first without the held-out marks, which choose the thresholds, and then with them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symfd_dask.errors import RunError
from symfd_dask.fitting.examples import Example, in_parallel, some_of
from symfd_dask.fitting.lessons import Course, Lesson
from symfd_dask.fitting.progress import Tell
from symfd_dask.fitting.scoring import Values, count_matches, scores
from symfd_dask.fitting.targets import painted_width
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.learned.layers import Weights

_STEPS, _MOST_STEPS = 600, 3000  # for one image, and for many
_IMAGE_PIXELS = 1.5e6  # a large image counts as several
_AGAIN_STEPS, _AGAIN_PACE = 0.25, 0.5  # shares of those of a first fit
# Shares of the steps: the pace rises, stays, and falls to 0; the held-out marks join; the course is reviewed.
_WARM, _COOLING, _TRIAL, _REVIEWS = 0.04, 0.5, 0.5, (0.15, 0.3, 0.5, 0.75)
_AVERAGED = 0.05
# The fields that the held-out marks choose, in turn: the usual value, and all that are tried.
_CURVES = {
    "seed_threshold": (0.97, (0.5, 0.7, 0.9, 0.97, 0.99)),
    "threshold": (0.5, (0.15, 0.25, 0.35, 0.5, 0.65, 0.8)),
    "min_length": (15, (3, 8, 15, 30, 50)),
}
_OF_STROKES = 15, (3, 8, 15)
_BLOBS = {"threshold": (0.45, (0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75))}
_TUNING_PIXELS = 6e6
# The held-out marks are few, so each step from the usual value must gain a share: more if marks are partial.
_LEAST_GAINS = 0.005, 0.012


def learn_model(
    detector: SingleDetector,
    examples: list[Example],
    rest: list[Example],
    held: list[Example],
    is_trained: bool,
    tell: Tell,
) -> tuple[SingleDetector, SingleDetector]:
    """Train a detector's model. Returns it as it was before it saw the `held` examples, and at the end."""
    from symfd_dask.fitting.training import Trainer

    model, painted = detector.unet, painted_width(examples)
    assert model
    made = in_parallel(lambda example: Lesson.of(example, detector, painted), examples)
    lessons = {
        (example.site.source, example.site.tile.index): one for example, one in zip(examples, made, strict=True)
    }

    def course_of(some: list[Example]) -> Course:
        return Course(some, [lessons[example.site.source, example.site.tile.index] for example in some])

    def having(weights: Weights) -> SingleDetector:
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise RunError("Training broke down on these images' values. Fit with --no-learn.")
        return detector.replace(model=model.with_weights(weights))

    steps = round(_steps_for(examples) * (_AGAIN_STEPS if is_trained else 1))
    reviews = {round(share * steps) for share in (*_REVIEWS, *[0] * is_trained)}
    trainer, course = Trainer(model.weights, max(_AVERAGED * steps, 1)), course_of(rest)
    rng, trial = np.random.default_rng(0), detector
    for done in range(steps):
        if done == round(_TRIAL * steps):
            trial, course = having(trainer.average), course_of(examples)
        if done in reviews:
            course.review(trainer.average)
        pace = min((done + 1) / (_WARM * steps), 1, (steps - done) / (_COOLING * steps))
        trainer.step(course.batch(rng), pace * (_AGAIN_PACE if is_trained else 1))
        tell("Training", done + 1, steps)  # only now, since the first step compiles
    tell("Choosing the thresholds")
    thresholds = _thresholds(trial, held)
    return trial.replace(**thresholds), having(trainer.weights).replace(**thresholds)


def _steps_for(examples: list[Example]) -> float:
    pixels = sum(example.counted.sum() + example.open.sum() for example in examples)
    images = len({example.site.source for example in examples if len(example.marks)})
    return min(_STEPS * max(images, pixels / _IMAGE_PIXELS), _MOST_STEPS)


def _thresholds(detector: SingleDetector, held: list[Example]) -> Values:
    """Marking only a share of the features scales the precision, which leaves the best product with the recall
    where it was (Lee and Liu 2003). So unmarked places count here too."""
    fields: dict[str, Any] = _BLOBS if detector.feature == "blobs" else _CURVES
    values = {name: usual for name, (usual, _) in fields.items()}
    if not held:
        return values
    is_partial = any(example.open.any() for example in held)
    if is_partial and "min_length" in fields:  # strokes are drawn on long lines, and say nothing of short ones
        fields = fields | {"min_length": _OF_STROKES}
    held = [replace(example, counted=example.counted | example.open) for example in some_of(held, _TUNING_PIXELS)]
    maps = in_parallel(lambda example: example.maps(detector), held)

    def judge(values: Values) -> float:
        found = scores(held, in_parallel(partial(count_matches, detector=detector.replace(**values)), held, maps))
        return float(np.mean([np.log(score.precision * score.recall + 1e-9) / 2 for score in found.values()]))

    for name, (usual, options) in fields.items():
        costs = _LEAST_GAINS[is_partial] * np.abs(np.arange(len(options)) - options.index(usual))
        values[name] = options[np.argmax([judge(values | {name: option}) for option in options] - costs)]
    return values

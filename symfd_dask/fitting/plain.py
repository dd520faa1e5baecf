"""The plain detector that agrees best with the marks."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from symfd_dask.fitting.climbing import Values, climb
from symfd_dask.fitting.examples import Example, in_parallel, some_of
from symfd_dask.fitting.guess import Guess
from symfd_dask.fitting.scoring import count_matches, merit
from symfd_dask.measures.contrast import contrast_in_memory
from symfd_dask.measures.detectors import FEATURES, SingleDetector
from symfd_dask.measures.maps import Maps
from symfd_dask.pipeline.detect import detect

_SEARCHED_PIXELS, _SURVEYED_PIXELS = 2.5e6, 6e6
_WIDTH_STEP, _CONTRAST_STEP = 1.3, 1.3
_NARROWEST, _WIDEST = 1.5, 256
_THRESHOLDS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5)
_CURVE_CHOICES: dict[str, tuple[Any, ...]] = {
    "seed_threshold": (None, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75),
    "min_length": (5, 10, 20, 35, 60),
}
_OBJECT_VALUES = ("threshold", *_CURVE_CHOICES)
# Few scales and directions lose little, and make both the search and the detector quick.
_BANKS: dict[str, Values] = {
    "edges": {"scales_per_octave": 2},
    "ridges": {"alpha": 0.3, "scales_per_octave": 2, "orientations": 12},
    "blobs": {"outlines": True},
}


def guessed_detector(feature: str, guess: Guess) -> SingleDetector:
    polarity: Values = {} if feature == "edges" else {"polarity": guess.polarity}
    narrowest, widest = (_rounded(width) for width in guess.widths)
    return FEATURES[feature](
        min_width=narrowest, max_width=widest, channel=guess.channel, **polarity, **_BANKS[feature]
    )


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def typical_contrast(examples: list[Example], detector: SingleDetector) -> float:
    """The median of what "auto" gives where there are marks."""
    automatic = detector.replace(min_contrast="auto", model=None)

    def estimate(example: Example) -> float:
        return float(contrast_in_memory(example.pixels(detector.channel), automatic).parts[0].min_contrast)

    estimates = in_parallel(estimate, [own for own in some_of(examples, _SURVEYED_PIXELS) if len(own.marks)])
    return _rounded(np.median([value for value in estimates if value] or 1e-30))


def best_plain(examples: list[Example], feature: str, guesses: list[Guess], widths_only: bool) -> SingleDetector:
    """With `widths_only`, it is just the starting point of a model."""
    examples = some_of(examples, _SEARCHED_PIXELS)
    # With strokes alone, nothing speaks against a detector that finds too much elsewhere.
    strokes = any(example.open.any() for example in examples)

    @lru_cache(maxsize=2)
    def maps_of(detector: SingleDetector) -> list[Maps]:
        return in_parallel(lambda example: detect(example.pixels(detector.channel), detector), examples)

    def judge(detector: SingleDetector) -> float:
        fixed = {name: value for name, value in vars(FEATURES[feature]()).items() if name in _OBJECT_VALUES}
        maps = maps_of(detector.replace(**fixed))
        return merit(examples, in_parallel(partial(count_matches, detector=detector), examples, maps))

    starts = [guessed_detector(feature, guess) for guess in guesses]
    starts = [start.replace(min_contrast=typical_contrast(examples, start)) for start in starts]
    start = (
        starts[int(np.argmax([judge(start) - 0.003 * rank for rank, start in enumerate(starts)]))]
        if len(starts) > 1
        else starts[0]
    )
    if widths_only and feature == "blobs":  # outlines grow well beyond their seeds
        return start.replace(
            min_width=_rounded(0.85 * float(start.min_width)), max_width=_rounded(0.8 * float(start.max_width))
        )

    def steps(value: Any, ratio: float, down: int, up: int, low: float = 0, high: float = np.inf) -> list[float]:
        options = (_rounded(value * ratio**step) for step in range(-down, up + 1))
        return [option for option in options if low <= option <= high or option == value]

    reach = 1 if strokes else 4
    choices: dict[str, Any] = {"min_contrast": steps(start.min_contrast, _CONTRAST_STEP, 2 * reach, 10)}
    choices |= {"threshold": _THRESHOLDS[2 * strokes :]} | ({} if feature == "blobs" else _CURVE_CHOICES)
    choices |= {
        name: steps(getattr(start, name), _WIDTH_STEP, reach, reach, _NARROWEST, _WIDEST)
        for name in ("max_width", "min_width")
    }
    if feature != "blobs":
        start = start.replace(min_length=10, scale_offset=0.5)
        choices["scale_offset"] = (0, 0.5, 1, 1.5)

    def of_values(values: Values) -> float:
        narrowest, widest = values["min_width"], values["max_width"]
        return judge(start.replace(**values)) if narrowest * 1.3 <= widest else -1

    best = start.replace(**climb({name: getattr(start, name) for name in choices}, choices, of_values))
    if widths_only or len({example.site.source for example in examples}) < 2:
        return best
    # Images of different exposure are better served by a contrast of their own.
    automatic = best.replace(min_contrast="auto")
    thresholds = {name: options for name, options in choices.items() if name in _OBJECT_VALUES}
    values = climb(
        {name: getattr(best, name) for name in thresholds}, thresholds, lambda own: judge(automatic.replace(**own))
    )
    return automatic.replace(**values) if judge(automatic.replace(**values)) > judge(best) else best

"""The plain detector that agrees best with the marks."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.fitting.examples import Example, in_parallel, some_of
from symfd_dask.fitting.guess import Guess, worth_trying
from symfd_dask.fitting.scoring import LEAST_GAIN, Choices, Values, climb, count_matches, merit
from symfd_dask.measures.contrast.units import peak_of
from symfd_dask.measures.detectors import FEATURES, SingleDetector
from symfd_dask.measures.maps import Maps
from symfd_dask.sources.channels import STAINS

_SEARCHED_PIXELS = {"edges": 2.5e6, "ridges": 2.5e6, "blobs": 7e6}
_SURVEYED_PIXELS, _QUICK_PIXELS = 6e6, 1.2e6
_WORTH_FIXING = 0.015  # the gain in F1 for which the contrast is a number
_OTHER_DEPTH = 60  # the ratio of two images' peaks
_NEARLY = 0.7  # of a stain's clarity, with which a stored channel is preferred: its heights mean more
_NARROWEST, _WIDEST = 1.5, 256
_THRESHOLDS = (0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5)
_CURVE_CHOICES: Choices = {
    "seed_threshold": (None, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75),
    "min_length": (5, 10, 20, 35, 60),
}
_CURVE_START: Values = {"min_length": 20, "scale_offset": 0.5, "seed_threshold": 0.35}
_STARTS = {"edges": _CURVE_START, "ridges": _CURVE_START, "blobs": {}}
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
        return float(example.resolved(automatic).min_contrast)

    estimates = in_parallel(
        estimate, [example for example in some_of(examples, _SURVEYED_PIXELS) if len(example.marks)]
    )
    return _rounded(np.median([value for value in estimates if value] or 1e-30))


def peaks(examples: list[Example], detector: SingleDetector) -> list[float]:
    """Of each image's values."""
    sources = sorted({example.site.source for example in examples})
    return [
        peak_of(example.pixels(detector.channel) for example in examples if example.site.source == at)
        for at in sources
    ]


def shared_contrast(examples: list[Example], detector: SingleDetector) -> float | Literal["auto"]:
    """One number, unless the images are of different bit depths."""
    lit = [peak for peak in peaks(examples, detector) if peak] or [1]
    return "auto" if max(lit) > _OTHER_DEPTH * min(lit) else typical_contrast(examples, detector)


class _Search:
    """Judges detectors on some of the examples."""

    def __init__(self, examples: list[Example], feature: str, check: Callable[[], Any], pixels: float = 0) -> None:
        """`check` is called often, and cancels by raising."""
        self.examples, self.feature = some_of(examples, pixels or _SEARCHED_PIXELS[feature]), feature
        self._check = check
        # With strokes alone, nothing speaks against a detector that finds too much elsewhere.
        self.strokes = any(example.open.any() for example in self.examples)
        self._maps = lru_cache(maxsize=2)(self._detect)

    def _detect(self, detector: SingleDetector) -> list[Maps]:
        return in_parallel(lambda example: example.maps(detector), self.examples)

    def judge(self, detector: SingleDetector) -> float:
        self._check()
        fixed = {
            name: value for name, value in vars(FEATURES[self.feature]()).items() if name in self.object_choices
        }
        maps = self._maps(detector.replace(**fixed))
        return merit(self.examples, in_parallel(partial(count_matches, detector=detector), self.examples, maps))

    def start(self, guesses: list[Guess]) -> SingleDetector:
        starts = [guessed_detector(self.feature, guess) for guess in worth_trying(guesses)]
        starts = [start.replace(min_contrast=shared_contrast(self.examples, start)) for start in starts]
        merits = [self.judge(start) - 0.003 * rank if starts[1:] else 0 for rank, start in enumerate(starts)]
        return self.wide_enough(starts[np.argmax(merits)])

    def wide_enough(self, start: SingleDetector) -> SingleDetector:
        """Ridges wider than the typical one are to be found too, and measured."""
        if self.feature != "ridges":
            return start
        probe = start.replace(max_width=min(3 * float(start.max_width), _WIDEST), length=start.bank.length)
        widths = np.hstack(
            [
                maps.as_dict()["width"][*example.marks.T]
                for example, maps in zip(self.examples, self._maps(probe), strict=True)
            ]
        )
        wide = 1.2 * np.nanquantile(np.append(widths, 0), 0.9)
        return start.replace(max_width=_rounded(np.clip(wide, float(start.max_width), float(probe.max_width))))

    @property
    def object_choices(self) -> Choices:
        """Those that need no new maps."""
        return {"threshold": _THRESHOLDS[2 * self.strokes :]} | ({} if self.feature == "blobs" else _CURVE_CHOICES)

    def map_choices(self, start: SingleDetector) -> Choices:
        """The range of a ridge's widths never shrinks, or the widths that it measures would be cut off."""
        reach, choices = 1 if self.strokes else 4, Choices()
        if start.min_contrast != "auto":
            choices["min_contrast"] = _steps(start.min_contrast, 2 * reach, 10)
        inwards = 0 if self.feature == "ridges" else reach
        choices["max_width"] = _steps(start.max_width, inwards, reach, _NARROWEST, _WIDEST)
        choices["min_width"] = _steps(start.min_width, reach, inwards, _NARROWEST, _WIDEST)
        return choices | ({} if self.feature == "blobs" else {"scale_offset": (0, 0.5, 1, 1.5)})

    def climb(
        self, start: SingleDetector, choices: Choices, judge: Callable[[SingleDetector], float]
    ) -> SingleDetector:
        def of_values(values: Values) -> float:
            merged = vars(start) | values
            try:
                return judge(start.replace(**values)) if merged["min_width"] * 1.25 <= merged["max_width"] else -1
            except InputError:  # past a limit of the bank
                return -1

        return start.replace(**climb({name: getattr(start, name) for name in choices}, choices, of_values))

    def thorough(self, start: SingleDetector) -> tuple[float, SingleDetector]:
        """For curves each bank and contrast is judged with its own best thresholds, which make up for them."""
        choices, best = self.map_choices(start), (-np.inf, start)
        if self.feature == "blobs":
            return self.judge(chosen := self.climb(start, choices | self.object_choices, self.judge)), chosen

        def at_its_best(detector: SingleDetector) -> float:
            nonlocal best
            detector = detector.replace(**{name: getattr(best[1], name) for name in self.object_choices})
            score = self.judge(detector := self.climb(detector, self.object_choices, self.judge))
            best = (score, detector) if score > best[0] + LEAST_GAIN else best
            return score

        start = start.replace(length=_rounded(start.bank.length))
        self.climb(start, choices | {"length": _steps(start.length, 2, 3, ratio=1.5)}, at_its_best)
        score, chosen = best
        return score, chosen.replace(seed_threshold=None) if (
            chosen.seed_threshold or 1
        ) <= chosen.threshold else chosen


def _steps(
    value: Any, down: int, up: int, low: float = 0, high: float = np.inf, ratio: float = 1.3
) -> list[float]:
    options = (_rounded(value * ratio**step) for step in range(-down, up + 1))
    return [option for option in options if low <= option <= high or option == value]


def measuring_detector(examples: list[Example], feature: str, guesses: list[Guess]) -> SingleDetector:
    """The channel, polarity, widths and contrast with which the molecules measure what a model finds."""
    direct = [guess for guess in guesses if guess.channel not in STAINS]
    is_as_clear = direct and direct[0].clarity > _NEARLY * guesses[0].clarity
    return _Search(examples, feature, bool).start((direct if is_as_clear else guesses)[:1])


def quick_plain(
    examples: list[Example], feature: str, guesses: list[Guess], check: Callable[[], Any]
) -> SingleDetector:
    """With the guessed bank, and only its contrast and thresholds tuned."""
    search, start = _Search(examples, feature, check, _QUICK_PIXELS), guessed_detector(feature, guesses[0])
    start = start.replace(min_contrast=shared_contrast(search.examples, start), **_STARTS[feature])
    start = search.wide_enough(start)
    contrasts = {name: options for name, options in search.map_choices(start).items() if name == "min_contrast"}
    return search.climb(start, search.object_choices | contrasts, search.judge)


def are_plenty(examples: list[Example], feature: str) -> bool:
    """Whether a search would gain little from more."""
    return sum(example.counted.size for example in examples) >= _SEARCHED_PIXELS[feature] / 2


def best_plain(
    examples: list[Example], feature: str, guesses: list[Guess], check: Callable[[], Any]
) -> SingleDetector:
    search = _Search(examples, feature, check)
    start = search.start(guesses).replace(**_STARTS[feature])
    if len({example.site.source for example in search.examples}) < 2:
        return search.thorough(start)[1]
    # Images of different exposure are better served by a contrast of their own.
    score, automatic = search.thorough(start.replace(min_contrast="auto"))
    fixed_score, fixed = search.thorough(
        automatic.replace(min_contrast=typical_contrast(search.examples, automatic))
    )
    return fixed if fixed_score > score + _WORTH_FIXING else automatic

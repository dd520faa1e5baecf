"""A first guess of the channel, polarity and widths, from Gaussian derivatives at the marks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symfd_dask.errors import InputError
from symfd_dask.fitting.examples import Example, in_parallel
from symfd_dask.fitting.inputs import Channel
from symfd_dask.measures.holes import fill_holes
from symfd_dask.objects.smoothing import smoothed

_SIGMAS = 0.8 * 2 ** (np.arange(13) / 2)
_WIDTH_PER_SIGMA = {"edges": 4.0, "ridges": 2.45, "blobs": math.sqrt(8)}
# The power of σ with which a response peaks at the feature's own scale. A step has no scale, but noise has.
_NORMALISING = {"edges": 0.5, "ridges": 1.5, "blobs": 2.0}
_MINORITY = 0.2  # the share of the marks from which the other polarity counts too
_TRIED_CHANNELS = 3
_SPREAD = 1.7  # from the typical width to each end of the range


class Guess(NamedTuple):
    channel: Channel
    polarity: str
    widths: tuple[float, float]
    clarity: float  # the marks' response, in that of the image at large
    rivalry: float  # how much of the unmarked area responds as strongly, for each pixel of the marks' own

    @property
    def width(self) -> float:
        return math.sqrt(self.widths[0] * self.widths[1])


def first_guesses(examples: list[Example], feature: str, channels: list[Channel]) -> list[Guess]:
    """For each channel that is not flat, the most promising first."""
    guesses = [guess for channel in channels if (guess := _guess(examples, feature, channel))]
    if not guesses:
        raise InputError("The images are flat or missing wherever they are marked. Check the marks and --channel.")
    return sorted(guesses, key=lambda guess: -round(guess.clarity, 3))


def worth_trying(guesses: list[Guess]) -> list[Guess]:
    return [guess for guess in guesses[:_TRIED_CHANNELS] if guess.clarity > 0.6 * guesses[0].clarity]


def _responses(pixels: np.ndarray, feature: str) -> Iterator[tuple[int, np.ndarray]]:
    """For each σ, the step between samples, and the response, which is positive on bright features."""
    image, known = pixels.astype(np.float64), np.isfinite(pixels)
    image = image if known.all() else fill_holes(image, known)
    image, step, reached = image - image.mean(), 1, 0.0
    for sigma in _SIGMAS:
        if reached >= 1.5 * step and min(image.shape) > 8:
            image, step = image[::2, ::2], 2 * step
        image, reached = smoothed(image, math.sqrt(sigma**2 - reached**2) / step), sigma
        near = np.pad(image, 1, "edge")
        up, down, left, right = near[:-2, 1:-1], near[2:, 1:-1], near[1:-1, :-2], near[1:-1, 2:]
        if feature == "edges":
            response = np.hypot(down - up, right - left) / step
        else:
            response = (4 * image - up - down - left - right) / step**2
        if feature == "ridges":  # the stronger principal curvature
            twist = (near[2:, 2:] + near[:-2, :-2] - near[2:, :-2] - near[:-2, 2:]) / 2
            response += np.copysign(np.hypot(up + down - left - right, twist), response) / step**2
        yield step, response * sigma ** _NORMALISING[feature]


def _observe(example: Example, feature: str, channel: Channel) -> tuple[np.ndarray, list[np.ndarray]]:
    """For each σ: the strongest response close to each mark, and the responses on a grid."""
    marks, everywhere, on_marks = example.marks, [], []
    grid = np.argwhere((example.counted | example.open)[::4, ::4]) * 4
    around = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])[:, None]
    for step, response in _responses(example.read(channel), feature):
        last = np.subtract(response.shape, 1)
        near = response[*((marks + step // 2) // step + around * (step == 1)).clip(0, last).T]
        on_marks.append(np.take_along_axis(near, np.abs(near).argmax(1)[:, None], 1)[:, 0])
        everywhere.append(response[*((grid + step // 2) // step).clip(0, last).T])
    return np.array(on_marks), everywhere


def _guess(examples: list[Example], feature: str, channel: Channel) -> Guess | None:
    seen = in_parallel(lambda example: _observe(example, feature, channel), examples)
    on_marks = np.hstack([marked for marked, _ in seen])
    everywhere = np.hstack([np.array(everything) for _, everything in seen] + [on_marks[:, :1]])
    if not on_marks.any():
        return None
    clutter = np.sqrt(np.mean(np.square(everywhere, dtype=float), 1)) + 1e-9 * np.abs(on_marks).max()
    diameters = np.hstack([_diameters(example) for example in examples])
    outlined = len(diameters) >= on_marks.shape[1] / 2

    def choose(signed: np.ndarray) -> tuple[int, float]:
        strength = signed.mean(1).clip(0)
        scale = int(np.argmax(strength**2 / np.sqrt(clutter)))
        if outlined:
            scale = int(np.abs(np.log(_SIGMAS * _WIDTH_PER_SIGMA[feature] / np.median(diameters))).argmin())
        return scale, float(strength[scale] / clutter[scale])

    scale = choose(np.abs(on_marks))[0]
    strong = on_marks[scale][np.abs(on_marks[scale]) >= np.median(np.abs(on_marks[scale]))]
    bright = np.mean(strong > 0)
    polarity = "bright" if bright > 1 - _MINORITY else "dark" if bright < _MINORITY else "both"
    facing = {"bright": np.positive, "dark": np.negative, "both": np.abs}[polarity]
    scale, clarity = choose(facing(on_marks))
    width = _SIGMAS[scale] * _WIDTH_PER_SIGMA[feature]
    widths = width / _SPREAD, width * _SPREAD
    if outlined:
        low, high = np.quantile(diameters, [0.05, 0.98])
        widths = min(low, np.median(diameters) / 1.3), max(high, np.median(diameters) * 1.3)
    strong_area = 16 * np.count_nonzero(facing(everywhere[scale]) >= np.median(facing(on_marks[scale])))
    own_area = on_marks.shape[1] / 2 * (width**2 / 4 if feature == "blobs" else width / 2)
    return Guess(
        channel, polarity, (max(float(widths[0]), 1.5), float(widths[1])), clarity, strong_area / own_area
    )


def _diameters(example: Example) -> np.ndarray:
    """Of the outlines that count."""
    areas = np.bincount(example.truth.outlines.ravel())[1:]
    return np.sqrt(4 / np.pi * areas[(example.counted | example.open)[*example.places[: len(areas)].T]])

"""Examples as the model sees them, and the patches that are drawn from them at random."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from symfd_dask.fitting.examples import Example, in_parallel
from symfd_dask.fitting.targets import blob_targets, coarser, curve_targets
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.holes import fill_holes
from symfd_dask.measures.learned.convolution import outputs_of
from symfd_dask.measures.learned.layers import DOWN, INSIDE, REACH, STRIDE, Weights
from symfd_dask.measures.learned.shades import SURROUNDINGS, Input, mixed, shade

_SIDE, _PATCHES = 64, 8
_SHARES = {"marked": 0.6, "rejected": 0.15, "anywhere": 0.4}  # of the patches, before scaling
_TURNED, _ZOOM = 0.5, 0.25  # the share that is turned by any angle, and the logarithm of their greatest zoom
_GAIN, _HUE, _OFFSET = 0.3, 0.1, 0.1  # standard deviations
_ONE_CHANNEL, _BLANK = 0.12, 0.01  # the shares that have only the measured channel, and nothing
# What is let off: above a share of the model's typical score on the marks, and a square around that. A line may
# go on more faintly, while blobs are often too dense to leave any background that way.
_LET_OFF = {"curves": (0.15, 13), "blobs": (0.6, 5)}


def shades_of(
    channels: Sequence[np.ndarray], inputs: Sequence[Input], contrast: float, step: int
) -> list[np.ndarray]:
    """Of whole windows, mirrored to give a margin of the `REACH` and whole blocks."""
    margin, shades = step * (SURROUNDINGS + REACH), []
    for pixels, seen in zip(channels, inputs, strict=False):
        known = np.isfinite(pixels)
        pixels = pixels if known.all() else fill_holes(pixels.astype(np.float64), known)
        padding = [(margin, margin + -size % (step * STRIDE)) for size in pixels.shape]
        shades.append(shade(np.pad(pixels, padding, "symmetric"), seen, contrast, step))
    return shades


@dataclass(frozen=True, eq=False)
class Lesson:
    """An example's window in the model's pixels, with a margin. Half precision keeps many in memory."""

    shades: np.ndarray
    targets: np.ndarray
    known: np.ndarray  # which pixels of the window are not missing
    step: int

    @classmethod
    def of(cls, example: Example, detector: SingleDetector, painted: float) -> Self:
        model = detector.unet
        assert model
        step = detector.model_step
        channels = [example.pixels(detector.channel), *example.others(detector).values()]
        contrast = float(example.resolved(detector).min_contrast)
        shades = mixed(shades_of(channels, model.inputs, contrast, step), model.mixing)
        if detector.feature == "blobs":
            targets = blob_targets(example, detector, step)
        else:
            targets = curve_targets(example, detector.feature, painted, step)
        shades = shades.clip(-100, 100).astype(np.float16)
        return cls(shades, _framed(targets, shades.shape).astype(np.float16), np.isfinite(channels[0]), step)

    def share_of(self, mask: np.ndarray) -> np.ndarray:
        """For each of its pixels, how much lies in a mask of the window."""
        return _framed(coarser(mask & self.known, self.step), self.shades.shape)

    def scores(self, weights: Weights) -> np.ndarray:
        """How sure a model is that each pixel is inside a feature."""
        return _framed(0.5 + 0.5 * np.tanh(outputs_of(weights, self.shades)[..., INSIDE] / 2), self.shades.shape)


def _framed(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    padding = [(REACH, shape[axis] - REACH - values.shape[axis]) for axis in range(2)]
    return np.pad(values, padding + [(0, 0)] * (values.ndim - 2))


class Batch(NamedTuple):
    shades: np.ndarray
    targets: np.ndarray
    weights: np.ndarray  # how much each pixel counts


class Course:
    """Some lessons, each with the example that says where it counts.

    Where marks are partial, what is unmarked first counts as unwanted. The model then still scores the unmarked
    features about as high as the marked ones, since they look alike, and each `review` lets them off.
    """

    def __init__(self, examples: list[Example], lessons: list[Lesson]) -> None:
        self._examples, self._lessons = examples, lessons
        self._weights, self._spots = list[np.ndarray](), {kind: list[np.ndarray]() for kind in _SHARES}
        for example, lesson in zip(examples, lessons, strict=True):
            self._weights.append(lesson.share_of(example.counted | example.open).astype(np.float16))
            self._spots["marked"].append(example.marks // lesson.step + REACH)
            self._spots["rejected"].append(np.argwhere(lesson.share_of(example.rejected & example.counted)))
            self._spots["anywhere"].append(np.argwhere(self._weights[-1][::4, ::4]) * 4)
        # Of each kind, all images get as many patches.
        sources, chances = np.array([example.site.source for example in examples]), []
        for kind, share in _SHARES.items():
            counts = np.array([len(spots) for spots in self._spots[kind]])
            even = counts / np.bincount(sources, counts)[sources].clip(1)
            chances.append(share * even / (even.sum() or 1))
        self._chances = np.ravel(chances) / np.sum(chances)

    def review(self, weights: Weights) -> None:
        """Stop counting the unmarked pixels that a model takes for features."""
        if not any(example.open.any() for example in self._examples):
            return
        scores = in_parallel(lambda lesson: lesson.scores(weights).astype(np.float16), self._lessons)
        on_marks = np.hstack([own[*spots.T] for own, spots in zip(scores, self._spots["marked"], strict=True)])
        share, side = _LET_OFF["curves" if self._examples[0].truth.curves.size else "blobs"]
        least = share * np.median(on_marks)
        for at, (example, lesson) in enumerate(zip(self._examples, self._lessons, strict=True)):
            alike = ndimage.maximum_filter(scores[at] > least, side)
            self._weights[at][:] = lesson.share_of(example.counted) + lesson.share_of(example.open) * ~alike

    def batch(self, rng: np.random.Generator) -> Batch:
        patches = []
        for drawn in rng.choice(len(self._chances), _PATCHES, p=self._chances):
            kind, at = divmod(drawn, len(self._lessons))
            spots = list(self._spots.values())[kind][at]
            patches.append(_patch(self._lessons[at], self._weights[at], spots[rng.integers(len(spots))], rng))
        return Batch(*map(np.stack, zip(*patches, strict=True)))


def _patch(lesson: Lesson, weights: np.ndarray, spot: np.ndarray, rng: np.random.Generator) -> Batch:
    """Near a spot: turned, flipped, zoomed, and changed in gain and hue."""
    is_turned = rng.random() < _TURNED
    angle = rng.uniform(0, 2 * np.pi) if is_turned else rng.integers(4) * np.pi / 2
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * (1, rng.choice((1, -1)))
    zoomed = turn * np.exp(rng.uniform(-_ZOOM, _ZOOM)) if is_turned else turn
    size, along = np.array(weights.shape), np.arange(_SIDE) - _SIDE // 2
    inset = np.minimum(REACH + _SIDE // 3, size // 2)
    centre = (spot + rng.integers(-_SIDE // 3, _SIDE // 3, 2)).clip(inset, size - inset)
    rows, columns = (
        np.rint(at + down * along[:, None] + right * along).astype(int).clip(0, limit - 1)
        for at, (down, right), limit in zip(centre, zoomed, size, strict=True)
    )
    flat = rows * size[1] + columns
    shades, targets = (
        planes.reshape(weights.size, -1).take(flat, 0).astype(np.float32)
        for planes in (lesson.shades, lesson.targets)
    )
    if targets.shape[2] > DOWN:
        targets[..., DOWN:] = targets[..., DOWN:] @ turn.astype(np.float32)
    count = shades.shape[2]
    change = (np.eye(count) + rng.normal(0, _HUE, (count, count))) * np.exp(rng.normal(0, _GAIN))
    offset = rng.normal(0, _OFFSET, count)
    if rng.random() < _ONE_CHANNEL:
        change[1:], change[:, 1:], offset[1:] = 0, 0, 0
    if rng.random() < _BLANK:
        change[:], targets[:] = 0, 0
    shades = shades @ change.astype(np.float32) + offset.astype(np.float32)
    return Batch(shades, targets, weights.take(flat).astype(np.float32))

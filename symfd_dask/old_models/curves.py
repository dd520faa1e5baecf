"""How likely each candidate of an edge or ridge is to be a wanted one.

Both networks see four planes, smoothed at several scales and sampled along and across the candidate: a
*shade*, a *strength*, and that strength times the cosine and the sine of twice the orientation. For the
first these are the image and the method's response; for the second, the first one's scores.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.measures.planar.matches import Matches
from symfd_dask.measures.scratch import scratch
from symfd_dask.measures.simd import element
from symfd_dask.old_models.context import Context
from symfd_dask.old_models.inference import predict, soften
from symfd_dask.old_models.model import Network

_LEAST_MEASURE = 0.02  # of a candidate
_LEAST_SCORE = 0.01  # below this the measure is 0, which keeps the maps sparse
_PLANES, _PER_LEVEL, _PER_PAIR = 4, 4, 6
_BATCH = 2048  # candidates whose features stay in the cache

Describe = Callable[[np.ndarray], np.ndarray]  # the features of some candidates, by their indices


class Candidates(NamedTuple):
    """In an image whose unit is `min_contrast`."""

    image: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    tangents: np.ndarray  # (n, 2): cosine and sine
    signs: np.ndarray  # of a ridge's height
    measured: np.ndarray  # (n, 4): the measure, height, width and sign, scaled for the networks
    around: Context

    @classmethod
    def of(cls, image: np.ndarray, matches: Matches, detector: SingleDetector, beta: float) -> "Candidates":
        bank = detector.bank
        angle = bank.steering.refine(matches.direction, matches.turn)[0].astype(np.float32)
        height = matches.height.astype(np.float32) / np.float32(beta)
        signs = np.sign(height) if detector.feature == "ridges" else np.ones_like(height)
        columns = [matches.measure, np.abs(height), matches.scale / max(bank.scales - 1, 1), signs]
        soften(table := np.column_stack(columns).astype(np.float32))
        tangents = np.column_stack([np.cos(angle), np.sin(angle)])
        places = (matches.rows.astype(np.int64), matches.columns.astype(np.int64))
        return cls(np.divide(image, beta, dtype=np.float32), *places, tangents, signs, table, detector.context)

    @property
    def strength(self) -> np.ndarray:
        return self.measured[:, 0] * self.measured[:, 1]

    def within(self, margin: int) -> np.ndarray:
        """The indices of those that are this far from the image's border."""
        (height, width), rows, columns = self.image.shape, self.rows, self.columns
        return np.flatnonzero(
            (rows >= margin) & (rows < height - margin) & (columns >= margin) & (columns < width - margin)
        )

    def first_features(self) -> Describe:
        """Valid `reach` from the border, and until the next call of this or `second_features`."""
        return self._features(self.image, self.signs, self.strength, self.measured)

    def second_features(self, first: Network) -> Describe:
        """Valid twice as far from the border."""
        known = self.within(self.around.reach)
        scores = np.zeros(len(self.rows), np.float32)
        units = np.zeros((len(self.rows), len(first.output) - 1), np.float32)
        describe = self.first_features()
        for batch in _batches(known):
            outputs, units[batch] = predict(first, describe(batch))
            scores[batch] = expit(outputs)
        shade = np.zeros(self.image.shape, np.float32)
        shade[self.rows, self.columns] = scores * self.measured[:, 1]
        return self._features(shade, np.ones_like(scores), 4 * scores, units)

    def _features(self, shade: np.ndarray, signs: np.ndarray, strength: np.ndarray, table: np.ndarray) -> Describe:
        spacings, levels, offsets, _ = self.around
        stack = scratch("levels", (len(spacings) + 1, *shade.shape, _PLANES))
        _spread(shade, self.rows, self.columns, self.tangents, strength, stack[0])
        for level, spacing in enumerate(spacings):
            _smooth(stack[level].reshape(len(shade), -1), spacing, stack[level + 1].reshape(len(shade), -1))

        def describe(chosen: np.ndarray) -> np.ndarray:
            features = np.empty((len(chosen), _PER_LEVEL * len(spacings) + _PER_PAIR * len(levels)), np.float32)
            _sample(stack, levels, offsets, chosen, self.rows, self.columns, self.tangents, signs, features)
            soften(features)
            return np.concatenate([table[chosen], features], 1)

        return describe

    def scores(self, networks: tuple[Network, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The indices of those that lie twice `reach` from the border and may be wanted, and their scores."""
        describe, chosen = self.second_features(networks[0]), self.within(2 * self.around.reach)
        scores = expit(np.concatenate([predict(networks[1], describe(batch))[0] for batch in _batches(chosen)]))
        return chosen[scores > _LEAST_SCORE], scores[scores > _LEAST_SCORE]


def _batches(indices: np.ndarray) -> list[np.ndarray]:
    return np.split(indices, range(_BATCH, len(indices), _BATCH))


@kernel
def _spread(
    shade: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    tangents: np.ndarray,
    strength: np.ndarray,
    planes: np.ndarray,
) -> None:
    for row in range(shade.shape[0]):
        for column in range(shade.shape[1]):
            planes[row, column, 0] = shade[row, column]
            planes[row, column, 1] = planes[row, column, 2] = planes[row, column, 3] = 0
    for index in range(len(rows)):
        cosine, sine, centre = tangents[index, 0], tangents[index, 1], strength[index]
        planes[rows[index], columns[index], 1] = centre
        planes[rows[index], columns[index], 2] = centre * (cosine * cosine - sine * sine)
        planes[rows[index], columns[index], 3] = centre * (cosine + cosine) * sine


@kernel
def _smooth(planes: np.ndarray, spacing: int, smoothed: np.ndarray) -> None:
    """A row holds its pixels' planes side by side. What is near the border is never looked at."""
    (height, width), step = planes.shape, spacing * _PLANES
    line = np.zeros(width + 2 * step, np.float32)
    middle, after = line[step:], line[2 * step :]
    for row in range(height):
        above, here, below = planes[max(row - spacing, 0)], planes[row], planes[min(row + spacing, height - 1)]
        target = smoothed[row]
        for at in range(width):
            middle[at] = above[at] + below[at] + here[at] + here[at]
        for at in range(width):
            target[at] = (line[at] + after[at] + middle[at] + middle[at]) * np.float32(1 / 16)


@helper
def _aligned(stack: np.ndarray, at: int, cosine: np.float32, sine: np.float32) -> np.float32:
    """The strength in the candidate's direction, less that across it."""
    return element(stack, at + 2) * cosine + element(stack, at + 3) * sine


@helper
def _in_order(features: np.ndarray, row: int, column: int, first: np.float32, second: np.float32) -> None:
    """A curve has no front or left side."""
    features[np.uint64(row), np.uint64(column)] = first if first < second else second
    features[np.uint64(row), np.uint64(column + 1)] = second if first < second else first


@kernel
def _sample(
    stack: np.ndarray,
    levels: np.ndarray,
    offsets: np.ndarray,
    chosen: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    tangents: np.ndarray,
    signs: np.ndarray,
    features: np.ndarray,
) -> None:
    count, height, width = stack.shape[:3]
    level_step = height * width * _PLANES
    for row, index in enumerate(chosen):
        right, down, sign = tangents[index, 0], tangents[index, 1], signs[index]
        cosine, sine = right * right - down * down, (right + right) * down
        centre = (rows[index] * width + columns[index]) * _PLANES
        shade = element(stack, centre + level_step)
        for level in range(count - 1):
            at, column = centre + (level + 1) * level_step, np.uint64(level * _PER_LEVEL)
            features[row, column] = sign * (element(stack, at if level else centre) - shade)
            features[row, column + np.uint64(1)] = element(stack, at + 1)
            features[row, column + np.uint64(2)] = _aligned(stack, at, cosine, sine)
            features[row, column + np.uint64(3)] = abs(_aligned(stack, at, -sine, cosine))
        for pair in range(len(levels)):
            along, across = offsets[pair, 0], offsets[pair, 1]
            step = int(np.rint(along * down + across * right)) * width + int(
                np.rint(along * right - across * down)
            )
            middle, place = centre + (levels[pair] + 1) * level_step, (count - 1) * _PER_LEVEL + pair * _PER_PAIR
            one, other = middle + step * _PLANES, middle - step * _PLANES
            _in_order(
                features, row, place, sign * (element(stack, one) - shade), sign * (element(stack, other) - shade)
            )
            _in_order(features, row, place + 2, element(stack, one + 1), element(stack, other + 1))
            _in_order(
                features, row, place + 4, _aligned(stack, one, cosine, sine), _aligned(stack, other, cosine, sine)
            )


def rescored(
    unit: np.ndarray,
    detector: SingleDetector,
    spread: float,
    match: Callable[[np.ndarray, int], Matches],
    cell: int,
) -> Matches:
    """A cell's matches, with the model's score for their measure. `match` measures a window up to some side."""
    assert detector.old_model
    halo, margin, found = detector.bank.halo, 2 * detector.context.reach, []
    inner, side = unit[halo:-halo, halo:-halo], cell // 2 + margin
    for top, left in itertools.product(*(range(0, size, side) for size in inner.shape)):
        matches = match(unit[top : top + side + 2 * halo, left : left + side + 2 * halo], side)
        found.append(matches.take(np.flatnonzero(matches.measure > _LEAST_MEASURE), top, left))
    matches = Matches.joined(found)
    candidates = Candidates.of(inner, matches, detector, (float(detector.min_contrast) or 1e-6 * spread) / spread)
    kept, scores = candidates.scores(detector.old_model.networks)
    return replace(matches.take(kept, -margin, -margin), measure=scores)

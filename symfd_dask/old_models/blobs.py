"""A fitted detector's blobs: many outlines are proposed, and those that its model scores highest stay."""

import math
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.objects.blobs.stars.growing import Canvas
from symfd_dask.objects.blobs.stars.overlaps import without_doubles
from symfd_dask.objects.blobs.stars.polygons import Stars
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.smoothing import smoothed
from symfd_dask.old_models.inference import predict
from symfd_dask.old_models.model import Network
from symfd_dask.old_models.traits import neighbour_traits, own_traits, rival_traits

_WIDTHS_PER_OCTAVE, _MOST_WIDTHS = 1.5, 6
_LEAST_HEIGHT, _LEAST_FALL = 0.3, 0.1  # of a peak and of a rim, in min_contrast
_LEAST_AREA = 0.1  # in squares of the narrowest width
_DISC_RESPONSE = 2 / math.e  # the normalised Laplacian at the centre of a disc of height 1
_OWN_SEED = 0.5  # radii from an outline's centroid, within which a seed has measured that blob


def propose(
    canvas: Canvas, seeds: np.ndarray, allowed: np.ndarray, corner: np.ndarray, settings: Settings
) -> Stars:
    """From the method's blobs, and from the image's peaks: one in a clump, or a long one, is not symmetric.

    `seeds` has rows that begin with (y, x, width, height) on the canvas. A star's seed is the nearest of them.
    """
    from scipy.spatial import KDTree  # only outlines wait for it

    peaks = _peaks(canvas, corner, settings)
    peaks = peaks[allowed[*(peaks[:, :2].astype(int) - canvas.pad).T]]
    least_fall = _LEAST_FALL * settings.min_contrast
    grown = canvas.grow(np.vstack([seeds[:, :4], peaks]), least_fall)
    stars = grown.stars.take(
        (grown.fall > least_fall) & (grown.stars.areas > _LEAST_AREA * settings.widths[0] ** 2)
    )
    stars = stars.take(allowed[*(stars.centres - canvas.pad).T])
    distances, nearest = KDTree(seeds[:, :2]).query(stars.centroids)
    derived = distances > _OWN_SEED * np.sqrt(stars.areas / np.pi)
    return stars._replace(seeds=nearest, derived=derived | (seeds[nearest, 3] * stars.height <= 0))


def _peaks(canvas: Canvas, corner: np.ndarray, settings: Settings) -> np.ndarray:
    """Rows of (y, x, width, height). They are sought on grids of the whole image's, so that windows agree."""
    narrowest, widest = settings.widths
    count = min(round(_WIDTHS_PER_OCTAVE * math.log2(widest / narrowest)) + 2, _MOST_WIDTHS)
    found = []
    for width in np.geomspace(narrowest, widest, 2 * count + 1)[1::2]:
        sigma = width / math.sqrt(8)
        step = max(int(sigma / 1.4), 1)
        start = (canvas.pad - corner) % step
        coarse = smoothed(_binned(canvas.image, start[0], start[1], step), max(sigma / step, 0.7))
        gain = (sigma / step) ** 2 / _DISC_RESPONSE
        for sign in settings.signs:
            rows, columns, heights = _laplacian_peaks(
                coarse, np.float32(sign * gain), _LEAST_HEIGHT * settings.min_contrast
            )
            places = np.column_stack([rows, columns]) * step + start + step // 2
            found.append(np.column_stack([places, np.full(len(places), width), sign * heights]))
    peaks, (top, bottom, left, right) = np.vstack(found), canvas.limits
    peaks = peaks[
        (
            (peaks[:, :2] > np.array([top, left]) - widest / 2)
            & (peaks[:, :2] < np.array([bottom, right]) + widest / 2)
        ).all(1)
    ]
    peaks[:, :2] = peaks[:, :2].clip((top, left), (bottom - 1, right - 1))
    return peaks


@kernel
def _binned(image: np.ndarray, top: int, left: int, step: int) -> np.ndarray:
    means = np.zeros(((image.shape[0] - top) // step, (image.shape[1] - left) // step), np.float32)
    line = np.empty(image.shape[1] - left, np.float32)
    for row in range(len(means)):
        line[:] = 0
        for down in range(step):
            source = image[top + row * step + down, left:]
            for column in range(len(line)):
                line[column] += source[column]
        for right in range(step):
            for column in range(means.shape[1]):
                means[row, column] += line[np.uint64(column * step + right)] / np.float32(step * step)
    return means


@kernel
def _laplacian_peaks(
    image: np.ndarray, gain: np.float32, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    response, is_peak = np.zeros(image.shape, np.float32), np.zeros(image.shape, np.bool_)
    for row in range(1, len(image) - 1):
        above = image[row - 1, 1:]
        before = image[row]
        middle = image[row, 1:]
        after = image[row, 2:]
        below = image[row + 1, 1:]
        target = response[row, 1:]
        for at in range(len(after)):
            target[at] = gain * (np.float32(4) * middle[at] - above[at] - below[at] - before[at] - after[at])
    for row in range(1, len(image) - 1):
        above, middle, below, marks = response[row - 1], response[row], response[row + 1], is_peak[row, 1:]
        for at in range(len(middle) - 2):
            value = middle[at + 1]
            earlier = (
                (value > above[at]) & (value > above[at + 1]) & (value > above[at + 2]) & (value > middle[at])
            )
            later = (
                (value >= middle[at + 2])
                & (value >= below[at])
                & (value >= below[at + 1])
                & (value >= below[at + 2])
            )
            marks[at] = earlier & later & (value > least)
    places = np.flatnonzero(is_peak)
    return places // image.shape[1], places % image.shape[1], response.reshape(-1)[places]


_SHORTLISTED = 0.1  # the least first score


class Proposal(NamedTuple):
    stars: Stars
    traits: np.ndarray
    reach: int
    min_contrast: float

    @classmethod
    def of(
        cls, image: np.ndarray, seeds: np.ndarray, allowed: np.ndarray, corner: np.ndarray, settings: Settings
    ) -> "Proposal":
        """`seeds` has at least one row of (y, x, width, height, measure). The window begins at `corner`."""
        canvas = Canvas.of(image, settings.widths)
        seeds = seeds + np.array([canvas.pad, canvas.pad, 0, 0, 0])
        stars = propose(canvas, seeds, allowed, corner, settings)
        traits = own_traits(canvas, stars, seeds, settings)
        return cls(
            stars._replace(centres=stars.centres - canvas.pad), traits, canvas.polar.reach, settings.min_contrast
        )

    def shortlist(self, first: Network) -> tuple[np.ndarray, np.ndarray]:
        """The indices of those that the first network does not rule out, and what the second sees of them."""
        scores, units = predict(first, self.traits)
        listed = np.flatnonzero(scores > _SHORTLISTED)
        stars = self.stars._replace(quality=scores.clip(0, 1)).take(listed)
        return listed, np.hstack(
            [
                units[listed],
                rival_traits(stars, self.reach),
                neighbour_traits(stars, self.reach, self.min_contrast),
            ]
        )

    def chosen(self, networks: tuple[Network, ...], threshold: float, scale: float) -> Stars:
        """Their quality is their score."""
        listed, traits = self.shortlist(networks[0])
        stars = self.stars.take(listed)._replace(quality=predict(networks[1], traits)[0])
        stars = without_doubles(stars.take(stars.quality > threshold), self.reach)
        radii = np.minimum(stars.radii * np.float32(scale), self.reach - 1)
        return stars._replace(radii=radii, quality=stars.quality.clip(0, 1))

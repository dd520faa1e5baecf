"""The usual recipes for real images, and the search that tunes them."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from skimage import draw, feature, filters, segmentation

from benchmarks.accuracy.labelled import Case
from benchmarks.scores import centre_f1
from symfd_dask.fitting.scoring import climb


class Peer(NamedTuple):
    score: Callable[..., tuple[float, ...]]  # of a case, with some values
    choices: dict[str, list[Any]]  # in order; the search starts in the middle

    def tuned(self, cases: list[Case]) -> Callable[[Case], tuple[float, ...]]:
        start = {name: options[len(options) // 2] for name, options in self.choices.items()}
        best = climb(start, dict(self.choices), lambda own: np.mean([self.score(case, **own) for case in cases]))
        return lambda case: self.score(case, **best)


def _steps(middle: float, ratio: float, count: int) -> list[float]:
    return (middle * ratio ** np.arange(-count, count + 1)).tolist()


@cache
def _ridgeness(case: Case, size: float, span: float) -> np.ndarray:
    middle = size * np.sqrt(case.set.given.min_width * case.set.given.max_width)
    return filters.sato(case.plane, middle * np.geomspace(1 / span, span, 3), black_ridges=True)


def _sato(case: Case, high: float, low: float, size: float, span: float, relative_to: float) -> tuple[float]:
    """Thresholds follow a quantile of each image's response, as our automatic contrast follows the image."""
    response = _ridgeness(case, size, span)
    high *= np.quantile(response, relative_to) / np.sqrt(-np.log(1 - relative_to))
    return case.score_curves(filters.apply_hysteresis_threshold(response, low * high, high))


@cache
def _blob_log(
    case: Case, threshold: float, narrowest: float, widest: float, overlap: float
) -> tuple[float, float]:
    widths = np.multiply((narrowest, widest), (case.set.given.min_width, case.set.given.max_width))
    image = case.plane / np.ptp(np.quantile(case.plane, (0.01, 0.998)))
    blobs = feature.blob_log(image, *np.sort(widths) / np.sqrt(8), 5, threshold, overlap, log_scale=True)
    labels = np.zeros(image.shape, np.int32)
    for label, (y, x, sigma) in enumerate(blobs[np.argsort(-blobs[:, 2])], 1):
        labels[draw.disk((y, x), sigma * np.sqrt(2), shape=image.shape)] = label
    return centre_f1(blobs[:, 0], blobs[:, 1], case.truth), case.score_labels(labels)[1]


def _watershed(
    case: Case, share_of_otsu: float, sigma: float, spacing: int, least_area: float
) -> tuple[float, float]:
    smooth = ndimage.gaussian_filter(case.plane, sigma)
    mask = ndimage.binary_fill_holes(smooth > share_of_otsu * filters.threshold_otsu(smooth))
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 1.5)
    peaks = mask & (depth == ndimage.maximum_filter(depth, 2 * spacing + 1))
    labels = segmentation.watershed(-depth, ndimage.label(peaks)[0], mask=mask)
    small = np.bincount(labels.ravel()) < least_area * case.set.given.min_width**2
    return case.score_labels(np.where(small[labels], 0, labels))


PEERS = {
    "ridges": {
        "`sato` with hysteresis": Peer(
            _sato,
            {
                "high": _steps(2.2, 1.08, 10),
                "low": [0.25, 0.32, 0.4, 0.5, 0.62, 0.8, 1],
                "size": _steps(0.45, 1.2, 4),
                "span": [1, 1.3, 1.7],
                "relative_to": [0.9, 0.97, 0.99, 0.995, 0.998],
            },
        )
    },
    "blobs": {
        "`blob_log`, as discs": Peer(
            _blob_log,
            {
                "threshold": _steps(0.12, 1.25, 6),
                "narrowest": _steps(1.1, 1.15, 3),
                "widest": _steps(0.9, 1.2, 2),
                "overlap": [0.05, 0.25, 0.5],
            },
        ),
        "Threshold and watershed": Peer(
            _watershed,
            {
                "share_of_otsu": _steps(0.85, 1.1, 4),
                "sigma": [0.5, 1, 1.5, 2, 3],
                "spacing": [3, 4, 5, 7, 9],
                "least_area": [0.15, 0.3, 0.5, 0.7, 1],
            },
        ),
    },
}

"""Our detectors and their peers, each with the parameter values that tuning may choose from.

A method has a costly step and a cheap one, so that tuning need not repeat the first for the
second's parameters. Every method's curves get the same thinning and length filter, since the figure
of merit would otherwise reward thick lines.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

import symfd_dask as sfd
from symfd_dask.evaluation import Features
from symfd_dask.measures.contrast import contrast_in_memory

OURS = "symfd-dask"
Choices = dict[str, tuple[Any, list[Any]]]  # by parameter: where tuning starts, and the ordered values


@dataclass(frozen=True)
class Method:
    name: str
    respond: Callable[..., Any]
    costly: Choices
    finish: Callable[..., Features]
    cheap: Choices


def _around(start: float, ratio: float, steps: int = 8) -> tuple[float, list[float]]:
    return round(start, 4), [round(start * ratio**step, 4) for step in range(-steps, steps + 1)]


_MIN_LENGTH: Choices = {"min_length": (10, [0, 10, 25, 60, 120])}


def _ours(kind: Any, **fixed: Any) -> Callable[..., Any]:
    def respond(image: np.ndarray, contrast: float, stretch: float = 1, **values: Any) -> sfd.Maps:
        """`contrast` is a multiple of the automatic one."""
        values["min_width"] = min(values["min_width"], values["max_width"])
        detector = kind(length=stretch * values["max_width"], graph="raw", **fixed, **values)
        automatic = contrast_in_memory(image, detector)
        return sfd.detect(image, detector.replace(min_contrast=contrast * automatic.members[0].min_contrast))

    return respond


def _extracted(maps: sfd.Maps, **options: Any) -> Features:
    return Features.of(sfd.extract(maps, **options))


def _thin(mask: np.ndarray, min_length: int) -> Features:
    return Features.of(sfd.extract(sfd.Maps(mask.astype(np.float32)), threshold=0.5, min_length=min_length).mask)


def _thinned(response: np.ndarray, threshold: float, min_length: int) -> Features:
    """`threshold` is a share of the response's 99.5th percentile."""
    return _thin(response > threshold * np.quantile(response, 0.995), min_length)


def _canny(image: np.ndarray, sigma: float, high: float, low: float) -> np.ndarray:
    from skimage.feature import canny

    return canny(image.astype(float), sigma, low * high / sigma, high / sigma, mode="nearest")


def _sobel(image: np.ndarray, sigma: float) -> np.ndarray:
    from skimage.filters import sobel

    return sobel(ndimage.gaussian_filter(image.astype(float), sigma))


def _phase(lines: bool) -> Callable[..., np.ndarray]:
    def respond(image: np.ndarray, **values: Any) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import phasepack

            moment, _, _, phase, *_ = phasepack.phasecong(image.astype(float), **values)
        return np.nan_to_num(moment * (phase > np.pi / 4) if lines else moment)

    return respond


def _frangi(image: np.ndarray, smallest: float, ratio: float, gamma: float) -> np.ndarray:
    from skimage.filters import frangi

    return frangi(image.astype(np.float32), smallest * np.geomspace(1, ratio, 3), gamma=gamma, black_ridges=False)


def _sato(image: np.ndarray, smallest: float, ratio: float) -> np.ndarray:
    from skimage.filters import sato

    return sato(image.astype(np.float32), smallest * np.geomspace(1, ratio, 3), black_ridges=False)


def _steger(image: np.ndarray, smallest: float, ratio: float, high: float, low: float) -> sfd.Maps:
    from ridge_detector import RidgeDetector

    sizes = np.unique(smallest * np.geomspace(1, ratio, 2))
    detector = RidgeDetector(sizes, low * high, high, min_len=0, dark_line=False, correct_pos=True)
    detector.detect_lines(image)
    widths = np.full(image.shape, np.nan, np.float32)
    for line in detector.contours:
        rows, columns = np.clip(np.round([line.row, line.col]).astype(int), 0, len(image) - 1)
        widths[rows, columns] = np.add(line.width_l, line.width_r)
    return sfd.Maps(np.isfinite(widths).astype(np.float32), np.full_like(widths, np.nan), widths)


def _log(image: np.ndarray, min_width: float, max_width: float, threshold: float) -> Features:
    from skimage.feature import blob_log

    sigmas = sorted(np.array([min_width, max_width]) / np.sqrt(8))
    blobs = blob_log(
        image.astype(np.float32), *sigmas, num_sigma=6, threshold=threshold, log_scale=True, overlap=0.2
    )
    return Features(blobs[:, :2], width=blobs[:, 2] * np.sqrt(8))


def _hough(widths: tuple[int, int]) -> Callable[..., Any]:
    def respond(image: np.ndarray, **values: Any) -> Any:
        from skimage.transform import hough_circle, hough_circle_peaks

        radii = np.arange(widths[0] // 2, widths[1] // 2 + 2)
        votes = hough_circle(_canny(image, **values), radii)
        peaks = hough_circle_peaks(votes, radii, widths[0], widths[0], threshold=0.2, total_num_peaks=600)
        return np.stack(peaks, 1)

    return respond


def _hough_points(peaks: np.ndarray, threshold: float) -> Features:
    kept = peaks[peaks[:, 0] > threshold]
    return Features(kept[:, [2, 1]], width=2 * kept[:, 3])


def methods(kind: str) -> list[Method]:
    """Those for one kind of scene."""
    canny: Choices = {
        "high": _around(80, 1.2),
        "sigma": _around(2.5, 1.25),
        "low": (0.6, [0.3, 0.45, 0.6, 0.75, 0.9]),
    }
    response: Choices = {"threshold": _around(0.35, 1.2, 12), **_MIN_LENGTH}
    phase: Choices = {"minWaveLength": _around(5, 1.4, 3), "k": _around(2, 1.5, 3), "nscale": (4, [3, 4, 5])}
    ours: Choices = {"contrast": _around(1, 1.15), "wavelet": ("gauss1", ["gauss1", "gauss2"])}
    shape: Choices = {"scale_offset": (0.5, [-0.5, 0, 0.5, 1, 1.5]), "alpha": (0.2, [0, 0.2, 0.5, 1])}
    threshold: Choices = {"threshold": (0.1, [0.02, 0.1, 0.2, 0.3, 0.4, 0.5])}
    if kind.endswith("edges"):
        sizes = {
            "max_width": _around(16, 1.4, 3),
            "min_width": _around(5, 1.4, 3),
            "stretch": _around(1.25, 1.4, 3),
        }
        return [
            Method(OURS, _ours(sfd.Edges), sizes | ours | shape, _extracted, threshold | _MIN_LENGTH),
            Method("Canny", _canny, canny, _thin, _MIN_LENGTH),
            Method("Sobel", _sobel, {"sigma": (2, [0, 0.7, 1, 1.4, 2, 2.8, 4, 5.6])}, _thinned, response),
            Method("Phase congruency", _phase(False), phase, _thinned, response),
        ]
    if kind.endswith("ridges"):
        sizes = {"stretch": _around(1.6, 1.3, 3), "max_width": (11.5, [8, 11.5, 14]), "min_width": (2.5, [2.5, 4])}
        ours["wavelet"] = ("gauss2", ["gauss1", "gauss2"])
        scales: Choices = {"smallest": _around(2.5, 1.25, 5), "ratio": (1.6, [1, 1.3, 1.6, 2, 3])}
        steger = scales | {"smallest": _around(6, 1.25, 4), "high": _around(200, 1.25), "low": canny["low"]}
        ridges = _ours(sfd.Ridges, polarity="bright", scales_per_octave=6)
        return [
            Method(OURS, ridges, ours | sizes | shape, _extracted, threshold | _MIN_LENGTH),
            Method("Steger", _steger, steger, _extracted, _MIN_LENGTH),
            Method("Frangi", _frangi, scales | {"gamma": _around(15, 2, 3)}, _thinned, response),
            Method("Sato", _sato, scales, _thinned, response),
            Method("Phase congruency", _phase(True), phase, _thinned, response),
        ]
    widths = (30, 50) if kind == "large-blobs" else (7, 13)
    sizes = {"min_width": _around(widths[0], 1.15, 3), "max_width": _around(1.1 * widths[1], 1.15, 3)}
    log = {"threshold": _around(32, 1.1, 12)} | sizes
    threshold = {"threshold": (0.2, np.arange(0.02, 0.6, 0.02).round(2).tolist())}
    return [
        Method(
            OURS,
            _ours(sfd.Blobs, polarity="bright"),
            ours | {"contrast": _around(0.9, 1.15)} | sizes,
            _extracted,
            threshold,
        ),
        Method("Laplacian of Gaussian", _log, log, lambda found: found, {}),
        Method("Circular Hough", _hough(widths), canny, _hough_points, {"threshold": _around(0.45, 1.1)}),
    ]

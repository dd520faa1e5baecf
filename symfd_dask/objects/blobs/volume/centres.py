"""A volume's blobs are the peaks of the voxels' strength. The image gives their centres between voxels."""

import math

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.compiled import kernel
from symfd_dask.molecules.gaussians import SUPPORT
from symfd_dask.objects.pixels import STEPS
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.voxels import WIDTH, Voxels

_SEPARATION = 0.6  # in widths; of two peaks that are closer, the weaker is none
_SIGMA_PER_WIDTH, _LEAST_SIGMA = 1 / (2 * math.sqrt(3)), 0.85  # the latter in voxels
_ROUNDS, _MOST_STEP = 3, 0.3  # the latter in σ


def peak_reach(settings: Settings) -> float:
    """Within it, a peak has its rivals."""
    return _SEPARATION * settings.widths[1]


def peaks_of(voxels: Voxels, settings: Settings) -> Voxels:
    peaks = voxels.take(voxels.are_strongest(np.ones((1, len(STEPS[3])), bool), np.zeros(len(voxels.flat), int)))
    places, strengths = peaks.places * settings.steps, peaks.strengths.take(peaks.flat)
    first, second = KDTree(places).query_pairs(peak_reach(settings), output_type="ndarray").T
    stronger = np.where(strengths[second] > strengths[first], second, first)
    is_close = np.linalg.norm(places[first] - places[second], axis=1) < _SEPARATION * peaks.values[stronger, WIDTH]
    return peaks.take(~np.isin(np.arange(len(places)), (first + second - stronger)[is_close]))


def _sigmas(widths: np.ndarray, settings: Settings) -> np.ndarray:
    """In voxels, along each axis."""
    return np.maximum(
        _SIGMA_PER_WIDTH * np.minimum(widths, settings.widths[1])[:, None] / settings.steps, _LEAST_SIGMA
    )


def refining_margins(settings: Settings) -> list[int]:
    return (
        np.ceil((SUPPORT + _ROUNDS * _MOST_STEP) * _sigmas(np.array([np.inf]), settings)[0] + 1)
        .astype(int)
        .tolist()
    )


def refined(
    image: np.ndarray, places: np.ndarray, widths: np.ndarray, heights: np.ndarray, settings: Settings
) -> np.ndarray:
    """Where the Laplacian at each blob's own scale peaks. `places` index the image, which has no holes."""
    moved = _climbed(image, places.astype(np.float64), _sigmas(widths.astype(float), settings), np.sign(heights))
    return moved.clip(0, np.subtract(image.shape, 1))


@kernel
def _climbed(image: np.ndarray, places: np.ndarray, sigmas: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """By Newton's steps along each axis."""
    for place, sigma, sign in zip(places, sigmas, signs):  # noqa: B905 (numba has no `strict`)
        for _ in range(_ROUNDS):
            (planes, zs), (rows, ys), (columns, xs) = [
                _around(place[axis], sigma[axis], image.shape[axis]) for axis in range(3)
            ]
            along_x, level = (
                np.exp(-xs * xs / 2),
                image[planes[len(zs) // 2], rows[len(ys) // 2], columns[len(xs) // 2]],
            )
            slopes, bends = np.zeros(3), np.zeros(3)
            for plane, z in zip(planes, zs):  # noqa: B905
                for row, y in zip(rows, ys):  # noqa: B905
                    weight = sign * math.exp(-(z * z + y * y) / 2)
                    for at, x in enumerate(xs):
                        value, squared = (
                            weight * along_x[at] * (image[plane, row, columns[at]] - level),
                            z * z + y * y + x * x,
                        )
                        for axis, offset in enumerate((z, y, x)):
                            slopes[axis] += value * offset * (5 - squared)
                            bends[axis] += value * (5 - squared - offset * offset * (7 - squared))
            for axis in range(3):
                if bends[axis] > 0:
                    place[axis] += sigma[axis] * min(max(slopes[axis] / bends[axis], -_MOST_STEP), _MOST_STEP)
    return places


@kernel
def _around(middle: float, sigma: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices within the support, mirrored at the borders, and how many σ away they are."""
    near = np.arange(math.ceil(middle - SUPPORT * sigma), math.floor(middle + SUPPORT * sigma) + 1)
    folded = near % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded), (near - middle) / sigma

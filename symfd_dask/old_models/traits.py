"""What a fitted detector's networks see of a proposed outline."""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.blobs.stars.growing import Canvas
from symfd_dask.objects.blobs.stars.overlaps import near_pairs, overlaps
from symfd_dask.objects.blobs.stars.polygons import DOWN, RAYS, RIGHT, Stars
from symfd_dask.objects.settings import Settings
from symfd_dask.old_models.inference import soften

_RINGS = np.array([0.3, 0.6, 0.85, 1.0, 1.15, 1.4, 1.9], np.float32)  # in the outline's own radii
_FALLS = ((2, 4), (1, 5), (4, 6))  # pairs of rings; their differences are profiles too
_PROFILES, _FIGURES = len(_RINGS) + len(_FALLS), 4  # each has its mean, deviation, and least and greatest arc
_HARMONICS = 5
_GROUPS = 5  # of rivals: the same, similar, its parts, wholes that it is part of, and neighbours
_CLOSENESS = 0.8  # rivals whose centres are farther than this share of their extents barely touch
_LIKELY, _NEIGHBOURHOOD = 0.3, 1.5  # the first score of a neighbour that counts, and its distance in reaches


def own_traits(canvas: Canvas, stars: Stars, seeds: np.ndarray, settings: Settings) -> np.ndarray:
    """Its rings, its shape, and the method's fit. `seeds` has rows of (y, x, width, height, measure)."""
    profiles, cut = _profiles(canvas.image, canvas.limits, stars.centres, stars.radii, np.sign(stars.height))
    height, radius = np.abs(stars.height)[:, None], np.sqrt(stars.areas / np.pi)
    typical = np.sqrt(settings.widths[0] * settings.widths[1])
    logs = np.log(stars.radii / radius[:, None])
    harmonics = np.abs(np.fft.rfft(logs)[:, 1 : _HARMONICS + 1]) * (8 / RAYS)
    roughness = np.abs(logs - np.roll(logs, 1, 1)).mean(1) * 8
    seed, is_seeded = seeds[stars.seeds], ~stars.derived
    columns = [
        profiles / settings.min_contrast,
        profiles * (2 / height),
        np.log(height / settings.min_contrast),
        np.log(2 * radius / typical) * 2,
        harmonics,
        roughness,
        logs.min(1),
        logs.max(1),
        cut * 4,
        np.minimum(np.hypot(*(seed[:, :2] - stars.centroids).T) / radius, 1.5),
        is_seeded * seed[:, 4] * 2,
        is_seeded * np.log(seed[:, 2] / (2 * radius)) * 2,
        is_seeded * np.abs(seed[:, 3]) / height[:, 0],
    ]
    soften(traits := np.column_stack(columns).astype(np.float32))
    return traits


@helper
def _between(image: np.ndarray, y: float, x: float) -> np.float32:
    y, x = min(max(y, 0), image.shape[0] - 1.001), min(max(x, 0), image.shape[1] - 1.001)
    row, column, one = np.uint64(y), np.uint64(x), np.uint64(1)
    down, right = np.float32(y - row), np.float32(x - column)
    upper, lower = image[row, column], image[row + one, column]
    upper += right * (image[row, column + one] - upper)
    lower += right * (image[row + one, column + one] - lower)
    return upper + down * (lower - upper)


@kernel
def _profiles(
    image: np.ndarray, limits: np.ndarray, centres: np.ndarray, radii: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the rays that the border does not cut, with the inside's level as 0; and the share that it does cut."""
    figures, cut = np.zeros((len(radii), _PROFILES * _FIGURES), np.float32), np.empty(len(radii))
    values = np.empty((RAYS // 2, _PROFILES), np.float32)
    for star in range(len(radii)):
        y, x, count, level = centres[star, 0], centres[star, 1], 0, np.float32(0)
        for ray in range(0, RAYS, 2):
            down, right = radii[star, ray] * DOWN[ray], radii[star, ray] * RIGHT[ray]
            if limits[0] < y + down < limits[1] - 1 and limits[2] < x + right < limits[3] - 1:
                for ring in range(len(_RINGS)):
                    values[count, ring] = signs[star] * _between(
                        image, y + _RINGS[ring] * down, x + _RINGS[ring] * right
                    )
                level += values[count, 0] + values[count, 1]
                count += 1
        cut[star] = 1 - count / len(values)
        if count < 2:
            continue
        for ray in range(count):
            for at, (inner, outer) in enumerate(_FALLS):
                values[ray, len(_RINGS) + at] = values[ray, inner] - values[ray, outer]
            for ring in range(len(_RINGS)):
                values[ray, ring] -= level / (2 * count)
        for profile in range(_PROFILES):
            total = squares = np.float32(0)
            least, most, before = np.float32(np.inf), np.float32(-np.inf), values[count - 1, profile]
            for ray in range(count):
                value = values[ray, profile]
                total, squares, arc, before = total + value, squares + value * value, value + before, value
                least, most = arc if arc < least else least, arc if arc > most else most
            mean, at = total / count, profile * _FIGURES
            figures[star, at], figures[star, at + 1] = mean, np.sqrt(abs(squares / count - mean * mean))
            figures[star, at + 2], figures[star, at + 3] = least / 2, most / 2
    return figures, cut


def rival_traits(stars: Stars, reach: int) -> np.ndarray:
    """How the outlines that overlap it were judged. A star's quality is its first score."""
    pairs = near_pairs(stars, _CLOSENESS)
    traits = _rivals(
        pairs, overlaps(stars, pairs, reach), stars.centroids, stars.areas, stars.quality.astype(np.float64)
    )
    soften(traits)
    return traits


def neighbour_traits(stars: Stars, reach: int, min_contrast: float) -> np.ndarray:
    """How its size, height and ground differ from those of the likely blobs around it, and how many those are."""
    signs, areas = np.sign(stars.height), stars.areas
    values = np.column_stack([np.log(areas), np.log(np.abs(stars.height)), stars.ground / (4 * min_contrast)])
    likely = np.flatnonzero(stars.quality > _LIKELY)
    likely = likely[np.lexsort(stars.centres[likely].T[::-1])]
    places, weights = stars.centres.astype(np.float64), np.square(stars.quality, dtype=np.float64)
    traits = _differences(places, np.sqrt(areas / np.pi), values, weights, likely, _NEIGHBOURHOOD * reach)
    traits[:, 2] *= signs
    soften(traits)
    return traits


@kernel
def _differences(
    places: np.ndarray,
    radii: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    others: np.ndarray,
    reach: float,
) -> np.ndarray:
    """Weighted means over those `others` that it does not overlap. They are in the order of their rows."""
    traits, rows, columns = np.zeros((len(radii), 4), np.float32), places[others, 0], places[others, 1]
    for star in range(len(radii)):
        y, x, total = places[star, 0], places[star, 1], 0.0
        for index in range(np.searchsorted(rows, y - reach), np.searchsorted(rows, y + reach)):
            if abs(columns[np.uint64(index)] - x) >= reach:
                continue
            other = others[index]
            apart = (places[other, 0] - y) ** 2 + (places[other, 1] - x) ** 2
            if (0.8 * (radii[star] + radii[other])) ** 2 < apart < reach**2:
                total += weights[other]
                for at in range(3):
                    traits[star, at] += weights[other] * (values[star, at] - values[other, at])
        for at in range(3):
            traits[star, at] *= 2 / (total + 0.5)
        traits[star, 3] = np.log1p(total) / 2
    return traits


@kernel
def _rivals(
    pairs: np.ndarray, shares: np.ndarray, centroids: np.ndarray, areas: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    traits, moments = np.zeros((len(areas), 2 * _GROUPS + 3), np.float32), np.zeros((len(areas), 4))
    for index in range(len(pairs)):
        for star, other in ((pairs[index, 0], pairs[index, 1]), (pairs[index, 1], pairs[index, 0])):
            shared, score = shares[index] * min(areas[star], areas[other]), scores[other]
            likeness, ratio = shared / (areas[star] + areas[other] - shared), areas[other] / areas[star]
            if shares[index] < 0.1:
                continue
            group = (
                0 if likeness > 0.75 else 1 if likeness > 0.55 else 4 if shares[index] < 0.65 else 2 + (ratio > 1)
            )
            traits[star, 2 * group] = max(traits[star, 2 * group], 2 * score)
            traits[star, 2 * group + 1] += score * score
            if group == 2:
                down, right = centroids[other, 0] - centroids[star, 0], centroids[other, 1] - centroids[star, 1]
                for at, factor in enumerate((1.0, down, right, down * down + right * right)):
                    moments[star, at] += score * score * factor
    for star in range(len(areas)):
        weight = moments[star, 0] + 0.02
        variance = moments[star, 3] / weight - (moments[star, 1] ** 2 + moments[star, 2] ** 2) / weight**2
        traits[star, -3] = 4 * np.sqrt(max(variance, 0) * np.pi / areas[star])  # how far apart its parts lie
        traits[star, -2] = 2 * scores[star]
        traits[star, -1] = 4 * scores[star] - 2 * max(
            traits[star, 0], traits[star, 2], traits[star, 4], traits[star, 6]
        )
    return traits

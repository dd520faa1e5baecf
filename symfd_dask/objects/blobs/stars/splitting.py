"""Cutting in two an outline that holds two blobs: where the brightness summed across it has a valley."""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.blobs.stars.polygons import DOWN, RAYS, RIGHT, Stars, box, depth, wedges

_DIRECTIONS = 8
_VALLEY = 0.93  # of the lower of the two peaks
_TEXTURE_COST = 1.0  # a mottled blob needs a deeper valley, by this many of its standard deviations
_PLAIN_WEIGHT = 0.25  # of a pixel at the level of the ground, so that a waist counts too
_LEAST_SHARE = 0.2  # of each part
_NOTCH_LEVEL = 0.4  # of the contrast
_LEAST_SPAN = 1.25  # along which there can be two, in roots of the area; a disc has 1.13
_BINS = 14  # across a blob
_MOST_PIXELS = 400  # larger blobs are sampled


def split_pairs(image: np.ndarray, stars: Stars, least_area: float, reach: int) -> Stars:
    cut, centres, radii = _split(
        image, stars.centres, stars.radii, 1 / stars.radii, stars.areas, stars.ground, stars.height, least_area,
        *wedges(reach),
    )  # fmt: skip
    halves = stars.take(np.repeat(np.flatnonzero(cut), 2))
    halves = halves._replace(
        centres=centres[cut].reshape(-1, 2),
        radii=radii[cut].reshape(-1, RAYS).clip(None, reach),
        derived=np.ones(len(halves.seeds), bool),
    )
    return Stars.joined([stars.take(~cut), halves])


@kernel
def _split(
    image: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    areas: np.ndarray,
    ground: np.ndarray,
    height: np.ndarray,
    least_area: float,
    rays: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(centres)
    cut = np.zeros(count, np.bool_)
    middles = np.zeros((count, 2, 2), np.int64)
    halves = np.ones((count, 2, RAYS), np.float32)
    pixels, profile = np.empty((rays.size, 3), np.float32), np.empty(2 * len(rays) + 8, np.float32)
    for star in range(count):
        shortest = _LEAST_SPAN * np.sqrt(areas[star])
        if areas[star] < 2 * least_area or (radii[star, : RAYS // 2] + radii[star, RAYS // 2 :]).max() < shortest:
            continue
        top, bottom, left, right = box(radii[star])
        stride = int(np.sqrt(areas[star] / _MOST_PIXELS)) + 1
        held = 0
        for y in range(top, bottom, stride):
            for x in range(left, right, stride):
                if depth(y, x, inverse, star, rays, weights) < 1:
                    value = (image[centres[star, 0] + y, centres[star, 1] + x] - ground[star]) / height[star]
                    pixels[held, 0], pixels[held, 1], pixels[held, 2] = y, x, min(max(value + _PLAIN_WEIGHT, 0), 3)
                    held += 1
        step = max(np.sqrt(areas[star]) / _BINS, stride)
        valley, ray, place = _deepest_valley(
            pixels[:held], radii[star], shortest, step, profile[: 2 * int(radii[star].max() / step) + 7]
        )
        if valley >= _VALLEY:
            continue
        texture, whole = 0.0, True
        for half, side in enumerate((1.0, -1.0)):
            down, across, limit = side * DOWN[ray], side * RIGHT[ray], side * place
            y, x, size, spread = _lobe(pixels[:held], down, across, limit, stride)
            room, texture = limit - y * down - x * across, texture + spread / 2
            whole &= size >= least_area and room > 0.3 and depth(y, x, inverse, star, rays, weights) < 0.95
            middles[star, half, 0], middles[star, half, 1] = centres[star, 0] + y, centres[star, 1] + x
            _seen_from(radii[star], y, x, down, across, room, halves[star, half])
        cut[star] = whole and valley < _VALLEY - _TEXTURE_COST * texture
        for half in range(2 * cut[star]):
            _tighten(image, middles[star, half], ground[star], height[star], halves[star, half])
    return cut, middles, halves


@helper
def _deepest_valley(
    pixels: np.ndarray, radii: np.ndarray, shortest: float, step: float, profile: np.ndarray
) -> tuple[float, int, float]:
    """Its ratio to the lower peak beside it, the ray along which it lies, and how far along that."""
    best, middle = (np.inf, 0, 0.0), len(profile) // 2
    for ray in range(0, RAYS // 2, RAYS // 2 // _DIRECTIONS):
        if radii[ray] + radii[ray + RAYS // 2] < shortest:
            continue
        profile[:], down, right = 0, np.float32(DOWN[ray] / step), np.float32(RIGHT[ray] / step)
        for index in range(len(pixels)):
            place = pixels[index, 0] * down + pixels[index, 1] * right + np.float32(middle)
            at = np.uint64(place)
            share = pixels[index, 2] * (place - np.float32(at))
            profile[at] += pixels[index, 2] - share
            profile[at + np.uint64(1)] += share
        total = before = last = peak = 0.0
        for index in range(len(profile) - 1):
            last, profile[index] = profile[index], (last + 2 * profile[index] + profile[index + 1]) / 4
            total += profile[index]
        for index in range(len(profile) - 1):
            if profile[index] < peak and min(before, total - before - profile[index]) > _LEAST_SHARE * total:
                valley = profile[index] / min(peak, profile[index + 1 :].max())
                best = (valley, ray, (index - middle) * step) if valley < best[0] else best
            before, peak = before + profile[index], max(peak, profile[index])
    return best


@helper
def _lobe(
    pixels: np.ndarray, down: float, right: float, limit: float, stride: int
) -> tuple[int, int, float, float]:
    """Of the pixels before a line: their middle one, their area, and the standard deviation of their core."""
    count = y = x = 0.0
    for index in range(len(pixels)):
        if pixels[index, 0] * down + pixels[index, 1] * right < limit:
            count, y, x = count + 1, y + pixels[index, 0], x + pixels[index, 1]
    y, x, area = y / max(count, 1), x / max(count, 1), count * stride**2
    core = total = squares = 0.0
    for index in range(len(pixels)):
        if (pixels[index, 0] - y) ** 2 + (pixels[index, 1] - x) ** 2 <= max(0.3 * area / np.pi, 1):
            core, total, squares = core + 1, total + pixels[index, 2], squares + pixels[index, 2] ** 2
    variance = squares / core - (total / core) ** 2 if core else 0
    return int(np.floor(y + 0.5)), int(np.floor(x + 0.5)), area, np.sqrt(max(variance, 0))


@helper
def _tighten(image: np.ndarray, centre: np.ndarray, ground: float, height: float, radii: np.ndarray) -> None:
    """Draw a part's outline back from the notches between the two, which the smooth whole has spanned."""
    for ray in range(RAYS):
        for _ in range(int(radii[ray])):  # in half pixels, up to half of the way
            inside = radii[ray] - 1
            y, x = centre[0] + int(np.rint(inside * DOWN[ray])), centre[1] + int(np.rint(inside * RIGHT[ray]))
            if (image[y, x] - ground) / height > _NOTCH_LEVEL:
                break
            radii[ray] -= 0.5


@helper
def _seen_from(
    radii: np.ndarray, y: int, x: int, down: float, right: float, room: float, seen: np.ndarray
) -> None:
    """A star's radii about another centre, up to a line that lies `room` ahead along (down, right)."""
    for ray in range(RAYS):
        ahead = DOWN[ray] * down + RIGHT[ray] * right
        nearest = room / ahead if ahead > 1e-6 else 2.0 * radii.max()
        for side in range(RAYS):
            start_y, start_x = radii[side] * DOWN[side] - y, radii[side] * RIGHT[side] - x
            along_y = radii[side - 1] * DOWN[side - 1] - y - start_y
            along_x = radii[side - 1] * RIGHT[side - 1] - x - start_x
            cross = RIGHT[ray] * along_y - DOWN[ray] * along_x
            distance = (start_x * along_y - start_y * along_x) / cross
            if distance > 0 and -1e-6 <= (start_x * DOWN[ray] - start_y * RIGHT[ray]) / cross <= 1 + 1e-6:
                nearest = min(nearest, distance)
        seen[ray] = nearest

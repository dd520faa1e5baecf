"""An outline from a seed: the smooth closed path on which the image falls most steeply.

The image is sampled along rays at radii in a geometric series, so that a path is as smooth at any size.
Dynamic programming finds the best one. That is done twice: close to the seed's own disc, and then freely
about the first path's centroid, which makes all seeds of an elongated blob agree.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.measures.simd import BLOCK, lanes_greater, load_block, repeat_block, where_greater
from symfd_dask.objects.blobs.stars.polygons import DOWN, RAYS, RIGHT, Stars, centroid
from symfd_dask.objects.smoothing import smoothed, without_holes

_STEP = 0.11  # of the logarithm of the radius
_NEAREST, _FARTHEST = 0.15, 0.9  # an outline's radii, in the narrowest and in the widest width
_RIM_FIXED, _RIM_SHARE = 0.023, 0.125  # the fall is taken this far to each side: of the narrowest, and the radius
_SPARE = 2  # radii beyond the farthest; also how many a path may jump from ray to ray
_RUN_UP = RAYS // 4  # rays that are passed twice at each end, so that the path closes
_GROUND_RADII, _GROUND_RANK = 7, 7  # the ground is a low one of the rays' minima, this many radii beyond the path
# A path's score, in units of the blob's contrast.
_LEVEL, _AREA_WEIGHT, _AREA_CAP = 0.25, 0.5, 0.08  # what is brighter than this level draws the path outwards
_CLIMB_COST, _BEND_COST = 0.4, 0.035  # for rising again, into a neighbour; for changing the radius
_SEED_PULLS = (0.4, 0.045)  # towards the seed's radius, in each pass
_SOFT_GROWTH, _MOST_SOFT = 0.5, 0.3  # a rim that has not yet fallen to the ground is moved outwards
_SHARP = 2.0  # pixels within which a sharp rim has fallen
_WEAK_RIM_WEIGHT, _SIZE_WEIGHT, _WAIST_COST = 1.2, 0.1, 0.5  # in an outline's quality


class Polar(NamedTuple):
    radii: np.ndarray
    inner: np.ndarray  # for each radius, the two between which its fall is taken
    outer: np.ndarray
    corners: np.ndarray  # (radius, ray, 2): the pixel above and to the left of each sample
    shares: np.ndarray  # and the share of the next row and column

    @property
    def reach(self) -> int:
        """No outline goes farther from its centre, and no sample."""
        return int(self.radii[-1]) + 2


@lru_cache(maxsize=8)
def polar_grid(narrowest: float, widest: float) -> Polar:
    nearest = max(_NEAREST * narrowest, 0.8)
    count = int(np.log(max(_FARTHEST * widest, 3) / nearest) / _STEP) + 1 + _SPARE
    radii, index = nearest * np.exp(_STEP * np.arange(count)), np.arange(count)
    rim = _RIM_FIXED * narrowest + _RIM_SHARE * radii
    inner, outer = (np.abs(radii - (radii + side * rim)[:, None]).argmin(1) for side in (-1, 1))
    corners, shares = np.divmod((radii[:, None, None] * np.column_stack([DOWN, RIGHT])).round(9), 1)
    inner, outer = np.minimum(inner, index - 1).clip(0), np.maximum(outer, index + 1).clip(None, count - 1)
    return Polar(radii.astype(np.float32), inner, outer, corners.astype(np.int64), shares.astype(np.float32))


class Grown(NamedTuple):
    stars: Stars
    fall: np.ndarray  # the mean over the rays
    evenness: np.ndarray  # the weaker half of the rays' fall, as a share of that


def grow(image: np.ndarray, limits: np.ndarray, seeds: np.ndarray, polar: Polar, least_fall: float) -> Grown:
    """Two outlines for each row of (y, x, width, height). If the first falls by too little, so does the second.

    `limits` are the (top, bottom, left, right) of the image, which is padded by `polar.reach` beyond them.
    """
    offsets = polar.corners[..., 0] * image.shape[1] + polar.corners[..., 1]
    centres, radii, figures = _grow(
        image, limits, seeds, polar.radii, polar.inner, polar.outer, offsets, polar.shares, least_fall
    )
    ground, height, fall, weakest, evenness, waist = figures.T
    stars = Stars(centres, radii, fall, ground, height, np.arange(len(radii)) // 2, np.zeros(len(radii), bool))
    rim = np.maximum(fall + _WEAK_RIM_WEIGHT * weakest, 1e-30)
    quality = np.log(rim) + _SIZE_WEIGHT * np.log(stars.areas) - _WAIST_COST * waist
    return Grown(stars._replace(quality=quality), fall, evenness)


@kernel
def _grow(
    image: np.ndarray,
    limits: np.ndarray,
    seeds: np.ndarray,
    radii: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    offsets: np.ndarray,
    shares: np.ndarray,
    least_fall: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, steps = 2 * len(seeds), len(radii)
    centres = np.empty((count, 2), np.int64)
    outlines = np.empty((count, RAYS), np.float32)
    figures = np.empty((count, 6))
    samples, scores = np.empty((steps, RAYS), np.float32), np.empty((steps, RAYS), np.float32)
    totals = np.full((RAYS + 2 * _RUN_UP, steps + _SPARE), -np.inf, np.float32)
    path, work, flat = np.empty(RAYS, np.int64), np.empty((3, RAYS), np.float32), image.reshape(-1)
    for star in range(count):
        seed, again, outline = seeds[star // 2], star % 2, outlines[star]
        if again and figures[star - 1, 2] < least_fall:
            centres[star], outlines[star], figures[star] = centres[star - 1], outlines[star - 1], figures[star - 1]
            continue
        sign, seed_step = np.float32(np.sign(seed[3])), np.log(seed[2] / 2 / radii[0]) / _STEP
        y, x = int(np.floor(seed[0] + 0.5)), int(np.floor(seed[1] + 0.5))
        if again:
            down, right = centroid(outlines[star - 1])
            down, right = np.floor(down + 0.5), np.floor(right + 0.5)
            y, x = y + int(down), x + int(right)
        for ray in range(RAYS):
            step = seed_step
            if again:
                left = radii[path[ray]] - down * DOWN[ray] - right * RIGHT[ray]
                step = np.log(max(left / radii[0], 1)) / _STEP + 0.5
            path[ray] = min(max(int(step), 0), steps - _SPARE - 1)
        y, x = min(max(y, limits[0]), limits[1] - 1), min(max(x, limits[2]), limits[3] - 1)

        _sample(flat, y * image.shape[1] + x, image.shape[1], offsets, shares, sign, samples)
        inside, ground = _levels(samples, radii, inner, path, work[0])
        height = max(inside - ground, np.float32(0.3 * abs(seed[3])))
        _score(samples, inner, outer, inside, height, np.float32(seed_step), _SEED_PULLS[again], work, scores)
        _best_path(scores, totals, path)
        _refine(samples, radii, inner, outer, path, ground, height, work, outline)
        falls, waist = work[0], _waist(outline)
        for ray in range(RAYS):  # the border cuts it
            room_y = limits[1] - 0.5 - y if DOWN[ray] > 0 else y + 0.5 - limits[0]
            room_x = limits[3] - 0.5 - x if RIGHT[ray] > 0 else x + 0.5 - limits[2]
            outline[ray] = min(outline[ray], radii[-1], room_y / abs(DOWN[ray]), room_x / abs(RIGHT[ray]))
        centres[star, 0], centres[star, 1], row = y, x, figures[star]
        row[0], row[1], row[2] = image[y, x] + sign * ground, sign * height, falls.mean()
        row[3], row[4], row[5] = _mean_of_least(falls, RAYS // 4), _mean_of_least(falls, RAYS // 2) / row[2], waist
    return centres, outlines, figures


@helper
def _mean_of_least(values: np.ndarray, count: int) -> np.float32:
    limit, short = _ranked(values, count - 1), np.float32(0)
    for ray in range(RAYS):
        short += _least(values[ray] - limit, np.float32(0))
    return limit + short / count


@helper
def _ranked(values: np.ndarray, rank: int) -> np.float32:
    """The value with `rank` smaller ones. Counting is quicker than sorting so few."""
    found = np.float32(-np.inf)
    for start in range(0, RAYS, BLOCK):
        block, smaller = load_block(values, start), repeat_block(0)
        for other in range(RAYS):
            smaller = smaller + where_greater(block, repeat_block(values[other]), repeat_block(1), repeat_block(0))
        lanes = lanes_greater(repeat_block(rank + 1), smaller)
        for lane in range(BLOCK):
            found = _most(found, values[start + lane] if lanes >> lane & 1 else found)
    return found


@helper
def _most(first: np.float32, second: np.float32) -> np.float32:
    """Unlike `max`, which looks for NaN, this becomes one vector instruction."""
    return first if first > second else second


@helper
def _least(first: np.float32, second: np.float32) -> np.float32:
    return first if first < second else second


@helper
def _sample(
    flat: np.ndarray,
    centre: int,
    row: int,
    offsets: np.ndarray,
    shares: np.ndarray,
    sign: np.float32,
    samples: np.ndarray,
) -> None:
    """As differences from the centre, in which the blob is bright."""
    middle = flat[centre]
    for step in range(len(samples)):
        for ray in range(RAYS):
            at, down, right = centre + offsets[step, ray], shares[step, ray, 0], shares[step, ray, 1]
            upper, lower = flat[np.uint64(at)], flat[np.uint64(at + row)]
            upper += right * (flat[np.uint64(at + 1)] - upper)
            lower += right * (flat[np.uint64(at + row + 1)] - lower)
            samples[step, ray] = sign * (upper - middle + down * (lower - upper))


@helper
def _levels(
    samples: np.ndarray, radii: np.ndarray, inner: np.ndarray, path: np.ndarray, minima: np.ndarray
) -> tuple[np.float32, np.float32]:
    """The mean inside a path, and the ground around it."""
    total = weight = np.float32(0)
    for ray in range(RAYS):
        for step in range(inner[path[ray]], -1, -2):
            total, weight = total + samples[step, ray] * radii[step] ** 2, weight + radii[step] ** 2
        lowest = samples[path[ray], ray]
        for step in range(path[ray], min(path[ray] + _GROUND_RADII, len(radii))):
            lowest = _least(lowest, samples[step, ray])
        minima[ray] = lowest
    return total / weight, _ranked(minima, _GROUND_RANK)


@helper
def _score(
    samples: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    inside: np.float32,
    height: np.float32,
    seed_step: np.float32,
    pull: float,
    work: np.ndarray,
    scores: np.ndarray,
) -> None:
    areas, lowest, climbs = work[0], work[1], work[2]
    areas[:], lowest[:], climbs[:] = 0, np.inf, 0
    unit, level = np.float32(1 / height), np.float32(inside - height * (1 - _LEVEL))
    for step in range(len(samples) - _SPARE):
        values, before, after, score = samples[step], samples[inner[step]], samples[outer[step]], scores[step]
        drawn = np.float32(pull * _STEP * abs(step - seed_step))
        for ray in range(RAYS):
            lowest[ray] = _least(lowest[ray], values[ray])
            climbs[ray] = _most(climbs[ray], _least(values[ray], inside) - lowest[ray])
            areas[ray] += _most(_least((values[ray] - level) * unit, np.float32(_AREA_CAP)), np.float32(-1))
        for ray in range(RAYS):
            fall = before[ray] - after[ray] - np.float32(_CLIMB_COST) * climbs[ray]
            score[ray] = fall * unit + np.float32(_AREA_WEIGHT * _STEP) * areas[ray] - drawn


@helper
def _best_path(scores: np.ndarray, totals: np.ndarray, path: np.ndarray) -> None:
    """`totals` has `_SPARE` columns of minus infinity at each side."""
    usable, cost = len(scores) - _SPARE, np.float32(_BEND_COST)
    for turn in range(len(totals)):
        before, here, ray = totals[turn - 1], totals[turn, _SPARE:], (turn - _RUN_UP) % RAYS
        for step in range(usable if turn else 0):
            near = _most(before[step + 2], _most(before[step + 1], before[step + 3]) - cost)
            here[step] = _most(near, _most(before[step], before[step + 4]) - np.float32(3) * cost)
        for step in range(usable):
            here[step] = scores[step, ray] + (here[step] if turn else np.float32(0))
    at = np.argmax(totals[-1])
    for turn in range(len(totals) - 1, _RUN_UP - 1, -1):
        if turn < RAYS + _RUN_UP:
            path[turn - _RUN_UP] = at - _SPARE
        best, chosen = np.float32(-np.inf), at
        for jump in range(-_SPARE, _SPARE + 1):
            total = totals[turn - 1, np.uint64(at + jump)] - cost * np.float32(abs(jump) * (abs(jump) + 1) // 2)
            best, chosen = (total, at + jump) if total > best else (best, chosen)
        at = chosen


@helper
def _refine(
    samples: np.ndarray,
    radii: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    path: np.ndarray,
    ground: np.float32,
    height: np.float32,
    work: np.ndarray,
    outline: np.ndarray,
) -> None:
    """Each ray's radius at which a sharp step would have the same integral. Its fall is left in `work[0]`."""
    falls, exact, soft = work[0], work[1], work[2]
    for ray in range(RAYS):
        first, last = inner[path[ray]], outer[path[ray]]
        falls[ray], exact[ray], soft[ray] = samples[first, ray] - samples[last, ray], radii[path[ray]], 0
        if falls[ray] > 0.15 * height:
            beyond = last
            while beyond < len(radii) - 1 and radii[beyond] < radii[path[ray]] + _SHARP:
                beyond += 1
            exact[ray], soft[ray] = radii[first], (samples[beyond, ray] - ground) / height
            for step in range(first, last):
                share = ((samples[step, ray] + samples[step + 1, ray]) / 2 - samples[last, ray]) / falls[ray]
                exact[ray] += (radii[step + 1] - radii[step]) * min(max(share, 0), 1)
    growth = 1 + _SOFT_GROWTH * _least(_most(_ranked(soft, RAYS // 3), np.float32(0)), np.float32(_MOST_SOFT))
    for ray in range(RAYS):
        outline[ray] = growth * (exact[ray - 1] + 2 * exact[ray] + exact[(ray + 1) % RAYS]) / 4


@helper
def _waist(outline: np.ndarray) -> float:
    """How far the outline falls short of the chord between the third rays to each side, at its worst."""
    worst = 0.0
    for ray in range(RAYS):
        before, after = outline[ray - 3], outline[(ray + 3) % RAYS]
        worst = max(worst, 2 * before * after / (before + after) * RIGHT[3] / outline[ray] - 0.9)
    return worst


_SMOOTHING = 0.045  # σ, in typical widths


class Canvas(NamedTuple):
    image: np.ndarray  # float32, with the border's pixels repeated `pad` times
    polar: Polar

    @classmethod
    def of(cls, image: np.ndarray, widths: tuple[float, float]) -> "Canvas":
        polar = polar_grid(*widths)
        image = without_holes(image)
        return cls(smoothed(image, _SMOOTHING * np.sqrt(widths[0] * widths[1]), polar.reach + 1), polar)

    @property
    def pad(self) -> int:
        return self.polar.reach + 1

    @property
    def limits(self) -> np.ndarray:
        """The window's (top, bottom, left, right)."""
        height, width = self.image.shape
        return np.array([self.pad, height - self.pad, self.pad, width - self.pad])

    def grow(self, seeds: np.ndarray, least_fall: float = -np.inf) -> Grown:
        return grow(self.image, self.limits, seeds, self.polar, least_fall)

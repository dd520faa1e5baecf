"""Outlines as star-shaped polygons: a centre pixel, and a radius along each of some rays."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel

RAYS = 32  # whole vectors
DOWN, RIGHT = (wave(np.arange(RAYS) * 2 * np.pi / RAYS) for wave in (np.sin, np.cos))
_WEDGE = float(np.sin(2 * np.pi / RAYS) / 2)  # the area between two unit rays


class Stars(NamedTuple):
    centres: np.ndarray  # (n, 2) pixels, as (y, x)
    radii: np.ndarray  # (n, RAYS)
    quality: np.ndarray  # of two that overlap, the better one stays
    ground: np.ndarray  # the intensity around it
    height: np.ndarray  # and the signed contrast with that
    seeds: np.ndarray  # the blob that it came from
    derived: np.ndarray  # whether it is a neighbour or a part of that blob, rather than the blob itself

    @classmethod
    def joined(cls, groups: "list[Stars]") -> "Stars":
        return cls(*(np.concatenate(columns) for columns in zip(*groups, strict=True)))

    def take(self, chosen: np.ndarray) -> "Stars":
        return Stars(*(column[chosen] for column in self))

    @property
    def areas(self) -> np.ndarray:
        return (self.radii * np.roll(self.radii, -1, 1)).sum(1, np.float64) * _WEDGE

    @property
    def centroids(self) -> np.ndarray:
        return self.centres + _centroids(self.radii)


class Wedges(NamedTuple):
    """For each pixel around a centre: the ray before it, and its coordinates along that ray and the next."""

    rays: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=4)
def wedges(reach: int) -> Wedges:
    down, right = np.indices((2 * reach + 1,) * 2) - reach
    rays = np.floor(np.arctan2(down, right) * RAYS / (2 * np.pi) + 1e-9).astype(np.int64) % RAYS
    after = (rays + 1) % RAYS
    weights = np.stack([right * DOWN[after] - down * RIGHT[after], down * RIGHT[rays] - right * DOWN[rays]], -1)
    return Wedges(rays.astype(np.uint8), (weights / (2 * _WEDGE)).astype(np.float32))


@helper
def depth(down: int, right: int, inverse: np.ndarray, star: int, rays: np.ndarray, weights: np.ndarray) -> float:
    """0 at a star's centre, and 1 on its outline. `inverse` has the reciprocals of all stars' radii."""
    reach = len(rays) // 2
    if abs(down) > reach or abs(right) > reach:
        return np.inf
    row, column = np.uint64(down + reach), np.uint64(right + reach)
    ray = np.int64(rays[row, column])
    return weights[row, column, 0] * inverse[star, ray] + weights[row, column, 1] * inverse[star, (ray + 1) % RAYS]


@helper
def box(radii: np.ndarray) -> tuple[int, int, int, int]:
    """The (top, bottom, left, right) of a star's pixels from its centre, as ranges take them."""
    top = bottom = left = right = 0.0
    for ray in range(RAYS):
        y, x = radii[ray] * DOWN[ray], radii[ray] * RIGHT[ray]
        top, bottom, left, right = min(top, y), max(bottom, y), min(left, x), max(right, x)
    return int(top), int(bottom) + 1, int(left), int(right) + 1


@helper
def centroid(radii: np.ndarray) -> tuple[float, float]:
    """From the centre."""
    total = down = right = 0.0
    for ray in range(RAYS):
        area = radii[ray] * radii[ray - 1]
        down += area * (radii[ray] * DOWN[ray] + radii[ray - 1] * DOWN[ray - 1])
        right += area * (radii[ray] * RIGHT[ray] + radii[ray - 1] * RIGHT[ray - 1])
        total += area
    return down / (3 * total), right / (3 * total)


@kernel
def _centroids(radii: np.ndarray) -> np.ndarray:
    offsets = np.empty((len(radii), 2))
    for star in range(len(radii)):
        offsets[star, 0], offsets[star, 1] = centroid(radii[star])
    return offsets


def paint_stars(centres: np.ndarray, radii: np.ndarray, shape: tuple[int, ...], reach: int) -> np.ndarray:
    """Each pixel gets 1 + the index of the star that it lies deepest in, or 0."""
    labels = np.zeros(shape, np.int32)
    _paint(centres, radii, 1 / radii, *wedges(reach), labels)
    return labels


@kernel
def _paint(
    centres: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    rays: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
) -> None:
    for star in range(len(centres)):
        y, x = centres[star, 0], centres[star, 1]
        top, bottom, left, right = box(radii[star])
        for row in range(max(y + top, 0), min(y + bottom, labels.shape[0])):
            for column in range(max(x + left, 0), min(x + right, labels.shape[1])):
                here = depth(row - y, column - x, inverse, star, rays, weights)
                if here < 1:
                    other = labels[row, column] - 1
                    if other < 0 or here < depth(
                        row - centres[other, 0], column - centres[other, 1], inverse, other, rays, weights
                    ):
                        labels[row, column] = star + 1

"""Which outlines overlap, by how much, and which of them stay."""

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.blobs.stars.polygons import DOWN, RAYS, RIGHT, Stars, depth, wedges

_MOST_OVERLAP = 0.28  # of the smaller outline
_USUAL_PAIRS = 16  # for each star; with more they are sought twice


def near_pairs(stars: Stars, closeness: float = 1.0) -> np.ndarray:
    """Rows of two indices, the lesser first, of stars whose centres are within a share of their joint extent."""
    order = np.argsort(stars.centres[:, 0], kind="stable").astype(np.int32)
    extent = closeness * stars.radii.max(1, initial=0)[order].astype(np.float64)
    ys, xs = np.ascontiguousarray(stars.centres[order].T, np.float64)
    room = _USUAL_PAIRS * len(ys)
    while (count := _find_pairs(ys, xs, extent, pairs := np.empty((room, 2), np.int32))) > room:
        room = count
    first, second = (order[column] for column in pairs[:count].T)
    return np.column_stack([np.minimum(first, second), np.maximum(first, second)])


@kernel
def _find_pairs(ys: np.ndarray, xs: np.ndarray, extent: np.ndarray, pairs: np.ndarray) -> int:
    """`ys` ascend. Each pair is found from its larger star. Returns their number, even if `pairs` has no room."""
    count = 0
    for star in range(len(ys)):
        y, x, reach = ys[star], xs[star], extent[star]
        for other in range(np.searchsorted(ys, y - 2 * reach), np.searchsorted(ys, y + 2 * reach)):
            if abs(xs[np.uint64(other)] - x) >= 2 * reach:
                continue
            is_near = (ys[other] - y) ** 2 + (xs[other] - x) ** 2 < (extent[other] + reach) ** 2
            if is_near and (extent[other], other) < (reach, star):
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = star, other
                count += 1
    return count


def overlaps(stars: Stars, pairs: np.ndarray, reach: int) -> np.ndarray:
    """For each pair, the share of the smaller that lies in the larger."""
    return _overlaps(pairs, stars.centres, stars.radii, 1 / stars.radii, stars.areas, *wedges(reach))


def without_doubles(stars: Stars, reach: int) -> Stars:
    """The best first; any that overlaps one that stays goes."""
    stars = stars.take(np.lexsort((stars.centres[:, 1], stars.centres[:, 0], -stars.quality)))
    pairs = near_pairs(stars)
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    return stars.take(_survivors(pairs, stars.centres, stars.radii, 1 / stars.radii, stars.areas, *wedges(reach)))


@helper
def _overlap(
    first: int,
    second: int,
    centres: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    areas: np.ndarray,
    rays: np.ndarray,
    weights: np.ndarray,
) -> float:
    small, large = (first, second) if areas[first] < areas[second] else (second, first)
    shared = total = 0.0
    for ray in range(0, RAYS, 2):
        for share in (0.41, 0.71, 0.91):  # the middles of three rings of equal area
            y = centres[small, 0] - centres[large, 0] + int(np.rint(share * radii[small, ray] * DOWN[ray]))
            x = centres[small, 1] - centres[large, 1] + int(np.rint(share * radii[small, ray] * RIGHT[ray]))
            total += radii[small, ray] ** 2
            shared += radii[small, ray] ** 2 * (depth(y, x, inverse, large, rays, weights) < 1)
    return shared / total


@kernel
def _overlaps(
    pairs: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    areas: np.ndarray,
    rays: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    shares = np.empty(len(pairs))
    for index in range(len(pairs)):
        shares[index] = _overlap(pairs[index, 0], pairs[index, 1], centres, radii, inverse, areas, rays, weights)
    return shares


@kernel
def _survivors(
    pairs: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    inverse: np.ndarray,
    areas: np.ndarray,
    rays: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    stays = np.ones(len(centres), np.bool_)
    for index in range(len(pairs)):
        better, worse = pairs[index, 0], pairs[index, 1]
        if stays[better] and stays[worse]:
            stays[worse] = _overlap(better, worse, centres, radii, inverse, areas, rays, weights) <= _MOST_OVERLAP
    return stays

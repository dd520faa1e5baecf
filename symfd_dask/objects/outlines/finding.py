"""From the blobs of a window to its outlines: one for each blob, however many seeds it had, or none."""

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.compiled import kernel
from symfd_dask.measures.holes import fill_holes
from symfd_dask.objects.outlines.growing import Grown, Polar, grow, polar_grid
from symfd_dask.objects.outlines.splitting import split_pairs
from symfd_dask.objects.outlines.stars import DOWN, RAYS, RIGHT, Stars, depth, paint_stars, wedges
from symfd_dask.objects.settings import Settings

_SMOOTHING = 0.045  # σ, in typical widths
_LEAST_AREA = 0.4  # in squares of the narrowest width; half as much at the border
_LEAST_FALL = 0.45  # in min_contrast
_MOST_OVERLAP = 0.28  # of the smaller outline
# A blob in a clump may have no seed. It is looked for beside each outline, and must be the more convincing.
_NEIGHBOUR_DISTANCE, _NEIGHBOUR_WIDTH, _NEIGHBOUR_LEVEL = 1.3, 1.6, 0.5  # in the outline's radius, and contrast
_NEIGHBOUR_FALL, _NEIGHBOUR_EVENNESS = 1.5, 0.45
_PROMISING = 0.7  # of that fall; a seed with less is given up early


def find_outlines(image: np.ndarray, seeds: np.ndarray, wanted: np.ndarray | None, settings: Settings) -> Stars:
    """`seeds` has rows of (y, x, width, height). Blobs without a seed are found only where `wanted`."""
    narrowest, widest = settings.widths
    polar, least_area = polar_grid(narrowest, widest), _LEAST_AREA * narrowest**2
    pad, allowed = polar.reach + 1, np.isfinite(image) if wanted is None else wanted & np.isfinite(image)
    limits = np.array([0, image.shape[0], 0, image.shape[1]]) + pad
    smooth = _smoothed(image, _SMOOTHING * np.sqrt(narrowest * widest), pad)

    def plausible(grown: Grown, least_fall: float) -> np.ndarray:
        stars = grown.stars
        reaches = stars.centres[:, :, None] + stars.radii[:, None] * np.array([DOWN, RIGHT])
        cut = ((reaches.min(2) < limits[::2]) | (reaches.max(2) > limits[1::2] - 1)).any(1)
        return (grown.fall > least_fall * settings.min_contrast) & (stars.areas > least_area / (1 + cut))

    grown = grow(smooth, limits, seeds + np.array([pad, pad, 0, 0]), polar, -np.inf)
    stars = _without_doubles(grown.stars.take(plausible(grown, _LEAST_FALL)), polar)

    free = np.pad(allowed, pad) & (paint_stars(stars.centres, stars.radii, smooth.shape, polar.reach) == 0)
    parents, more = _neighbours(smooth, free, stars, settings.min_contrast)
    grown = grow(smooth, limits, more, polar, _PROMISING * _NEIGHBOUR_FALL * settings.min_contrast)
    others = grown.stars._replace(
        seeds=stars.seeds[parents[grown.stars.seeds]],
        derived=~grown.stars.derived,
    )
    kept = plausible(grown, _NEIGHBOUR_FALL) & (grown.evenness > _NEIGHBOUR_EVENNESS)
    kept &= allowed[*(others.centres - pad).T]
    stars = _without_doubles(Stars.joined([stars, others.take(kept)]), polar)
    stars = split_pairs(smooth, stars, least_area, polar.reach)
    return stars._replace(centres=stars.centres - pad)


def _smoothed(image: np.ndarray, sigma: float, pad: int) -> np.ndarray:
    """As float32, with the border's pixels repeated."""
    if image.dtype.kind == "f" and not (known := np.isfinite(image)).all():
        image = fill_holes(image.astype(np.float64), known)
    if not np.can_cast(image.dtype, np.float32):  # keeps small differences of large values
        image = np.subtract(image, image[0, 0], dtype=np.float64)
    taps = np.exp(-0.5 * (np.arange(-(radius := int(3 * sigma + 0.5)), radius + 1) / sigma) ** 2)
    return _blur(np.pad(image, pad + radius, "edge").astype(np.float32), (taps / taps.sum()).astype(np.float32))


@kernel
def _blur(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Along both axes, without the margin that the taps use."""
    height, width = image.shape[0] - len(taps) + 1, image.shape[1] - len(taps) + 1
    blurred, line = np.zeros((height, width), np.float32), np.empty(image.shape[1], np.float32)
    for row in range(height):
        line[:], own = 0, blurred[row]
        for shift, tap in enumerate(taps):
            source = image[row + shift]
            for column in range(len(line)):
                line[column] += tap * source[column]
        for shift, tap in enumerate(taps):
            source = line[shift:]
            for column in range(width):
                own[column] += tap * source[column]
    return blurred


def _neighbours(
    image: np.ndarray, free: np.ndarray, stars: Stars, contrast: float
) -> tuple[np.ndarray, np.ndarray]:
    """Seeds where a ring around an outline peaks at about the blob's own brightness, and the outline of each."""
    radius = np.sqrt(stars.areas / np.pi)
    ys, xs = _rings(stars.centres, stars.radii + _NEIGHBOUR_DISTANCE * radius[:, None], image.shape)
    levels = (image[ys, xs] - stars.ground[:, None]) / stars.height[:, None]
    before, after = (np.maximum(np.roll(levels, side, 1), np.roll(levels, 2 * side, 1)) for side in (1, -1))
    parents, rays = np.nonzero((levels > _NEIGHBOUR_LEVEL) & (levels > before) & (levels >= after) & free[ys, xs])
    places, heights = np.column_stack([ys[parents, rays], xs[parents, rays]]), stars.height[parents]
    around = image[_rings(places, np.repeat(_NEIGHBOUR_DISTANCE * radius[parents, None], 8, 1), image.shape)]
    falls = (image[*places.T][:, None] - around) * np.sign(heights)[:, None]
    likely = np.sort(falls)[:, 3] > _PROMISING * _NEIGHBOUR_FALL * contrast  # on most sides
    return parents[likely], np.column_stack([places, _NEIGHBOUR_WIDTH * radius[parents], heights])[likely]


def _rings(centres: np.ndarray, radii: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The pixels at some radii along evenly spread rays."""
    return tuple(
        (centres[:, [axis]] + np.floor(radii * along[:: RAYS // radii.shape[1]] + 0.5).astype(int)).clip(
            0, size - 1
        )
        for axis, (along, size) in enumerate(zip((DOWN, RIGHT), shape, strict=True))
    )


def _without_doubles(stars: Stars, polar: Polar) -> Stars:
    """The best first; any that overlaps one that stays goes."""
    stars = stars.take(np.lexsort((stars.centres[:, 1], stars.centres[:, 0], -stars.quality)))
    extent = stars.radii.max(1, initial=0)
    pairs = KDTree(stars.centres).query_pairs(2 * extent.max(initial=0), output_type="ndarray")
    pairs = pairs[np.hypot(*(stars.centres[pairs[:, 0]] - stars.centres[pairs[:, 1]]).T) < extent[pairs].sum(1)]
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    return stars.take(
        _survivors(pairs, stars.centres, stars.radii, 1 / stars.radii, stars.areas, *wedges(polar.reach))
    )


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
        if not (stays[better] and stays[worse]):
            continue
        small, large = (better, worse) if areas[better] < areas[worse] else (worse, better)
        shared = total = 0.0
        for ray in range(0, RAYS, 2):
            for share in (0.41, 0.71, 0.91):  # the middles of three rings of equal area
                y = centres[small, 0] - centres[large, 0] + int(np.rint(share * radii[small, ray] * DOWN[ray]))
                x = centres[small, 1] - centres[large, 1] + int(np.rint(share * radii[small, ray] * RIGHT[ray]))
                total += radii[small, ray] ** 2
                shared += radii[small, ray] ** 2 * (depth(y, x, inverse, large, rays, weights) < 1)
        stays[worse] = shared <= _MOST_OVERLAP * total
    return stays

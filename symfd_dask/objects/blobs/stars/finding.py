"""From the blobs of a window to its outlines: one for each blob, however many seeds it had, or none."""

import numpy as np

from symfd_dask.objects.blobs.stars.growing import Canvas, Grown
from symfd_dask.objects.blobs.stars.overlaps import without_doubles
from symfd_dask.objects.blobs.stars.polygons import DOWN, RAYS, RIGHT, Stars, paint_stars
from symfd_dask.objects.blobs.stars.splitting import split_pairs
from symfd_dask.objects.settings import Settings

_LEAST_AREA = 0.4  # in squares of the narrowest width; half as much at the border
_LEAST_FALL = 0.45  # in min_contrast
_HILL_AREA, _HILL_FALL = 0.4, 0.1  # in squares of the greatest width; and in its height, on its weaker half
# A blob in a clump may have no seed. It is looked for beside each outline, and must be the more convincing.
_NEIGHBOUR_DISTANCE, _NEIGHBOUR_WIDTH, _NEIGHBOUR_LEVEL = 1.3, 1.6, 0.5  # in the outline's radius, and contrast
_NEIGHBOUR_FALL, _NEIGHBOUR_EVENNESS = 1.5, 0.45
_PROMISING = 0.7  # of that fall; a seed with less is given up early


def find_outlines(image: np.ndarray, seeds: np.ndarray, allowed: np.ndarray, settings: Settings) -> Stars:
    """`seeds` has rows of (y, x, width, height). Blobs without a seed are found only where `allowed`."""
    canvas, least_area = Canvas.of(image, settings.widths), _LEAST_AREA * settings.widths[0] ** 2
    smooth, pad, limits, reach = canvas.image, canvas.pad, canvas.limits, canvas.polar.reach

    def plausible(grown: Grown, least_fall: float) -> np.ndarray:
        stars, cut = grown.stars, np.zeros(len(grown.fall), bool)
        for centres, along, (low, high) in zip(stars.centres.T, (DOWN, RIGHT), limits.reshape(2, 2), strict=True):
            reaches = stars.radii * along
            cut |= (centres + reaches.min(1) < low) | (centres + reaches.max(1) > high - 1)
        # The mirror at the border folds a mere slope into a wide hill, which has no rim.
        is_feigned = settings.clean & cut & (stars.areas > _HILL_AREA * settings.widths[1] ** 2)
        is_feigned &= grown.fall * grown.evenness < _HILL_FALL * np.abs(stars.height)
        is_large = stars.areas > least_area / (1 + cut)
        return (grown.fall > least_fall * settings.min_contrast) & is_large & ~is_feigned

    grown = canvas.grow(seeds + np.array([pad, pad, 0, 0]))
    stars = without_doubles(grown.stars.take(plausible(grown, _LEAST_FALL)), reach)

    free = np.pad(allowed, pad) & (paint_stars(stars.centres, stars.radii, smooth.shape, reach) == 0)
    parents, more = _neighbours(smooth, free, stars, settings.min_contrast)
    grown = canvas.grow(more, _PROMISING * _NEIGHBOUR_FALL * settings.min_contrast)
    others = grown.stars._replace(seeds=stars.seeds[parents[grown.stars.seeds]], derived=~grown.stars.derived)
    kept = plausible(grown, _NEIGHBOUR_FALL) & (grown.evenness > _NEIGHBOUR_EVENNESS)
    kept &= allowed[*(others.centres - pad).T]
    stars = without_doubles(Stars.joined([stars, others.take(kept)]), reach)
    stars = split_pairs(smooth, stars, least_area, reach)
    return stars._replace(centres=stars.centres - pad)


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

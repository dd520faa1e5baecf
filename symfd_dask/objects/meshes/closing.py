"""The walls between meshes: the skeleton, and the weak stretches that complete it.

The image is cut into its basins, which then merge over their lowest passes. A pass stays a wall if it is part
of a border that the skeleton mostly covers, and the image still rises along it.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.cleaning.sketch import slope
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.smoothing import smoothed, without_holes

_SMOOTHING = 0.4  # in typical widths
_LEAST_RISE = 0.2  # of a weak stretch over the meshes' floors, as a share of the skeleton's
_LEAST_STRENGTH = 0.6  # of a whole border, in which the skeleton counts 1 and a weak stretch its rise
_OPEN, _OPEN_LEVEL, _WALLED, _WALL_LEVEL = range(
    4
)  # a border's pixels off and on the skeleton; sums of the relief


def walls(skeleton: np.ndarray, image: np.ndarray, outside: np.ndarray, settings: Settings) -> np.ndarray:
    relief = _relief(skeleton, image, settings)
    basins, count = _basins(relief, skeleton | outside)
    pairs, sums = _borders(basins, skeleton, relief)
    areas, levels = (np.bincount(basins.ravel(), weights, count + 1) for weights in (None, relief.ravel()))
    meshes = _merged(pairs, sums, areas, levels, settings.max_gap)[basins]
    return _between(meshes, relief, skeleton.copy())


def _relief(skeleton: np.ndarray, image: np.ndarray, settings: Settings) -> np.ndarray:
    """High along the lines."""
    image, sigma = without_holes(image), max(_SMOOTHING * settings.typical_width, 0.7)
    if settings.feature == "edges":
        return np.ascontiguousarray(slope(smoothed(image, sigma, 1))[1:-1, 1:-1])
    relief = smoothed(image, sigma)
    if len(settings.signs) == 1:
        return relief * np.float32(settings.signs[0])
    return relief if (image[skeleton] - relief[skeleton]).sum() > 0 else -relief


def _merged(pairs: np.ndarray, sums: np.ndarray, areas: np.ndarray, levels: np.ndarray, gap: float) -> np.ndarray:
    """Each basin's mesh. In each round, an area joins the larger one beyond its lowest pass that is no wall."""
    meshes = np.arange(len(areas))
    while True:
        count = len(areas)
        keys, rows = np.unique(pairs.min(1) * count + pairs.max(1), return_inverse=True)
        pairs = np.column_stack(np.divmod(keys, count))
        sums = np.column_stack([np.bincount(rows, column, len(keys)) for column in sums.T])
        with np.errstate(invalid="ignore", divide="ignore"):
            floors, passes = (levels / areas)[pairs].mean(1), sums[:, _OPEN_LEVEL] / sums[:, _OPEN]
            rises = ((passes - floors) / (sums[:, _WALL_LEVEL] / sums[:, _WALLED] - floors).clip(0)).clip(0, 1)
            strengths = (sums[:, _WALLED] + rises * sums[:, _OPEN]) / (sums[:, _WALLED] + sums[:, _OPEN])
        is_wall = (rises > _LEAST_RISE) & (strengths > _LEAST_STRENGTH) & (sums[:, _OPEN] <= gap)
        [ways] = np.nonzero((sums[:, _OPEN] > 0) & ~(is_wall & (sums[:, _WALLED] > sums[:, _OPEN] / 2)))
        if not len(ways):
            return meshes
        ways = pairs[ways[np.argsort(passes[ways], kind="stable")]]
        lowest = np.full(count, len(ways))
        np.minimum.at(lowest, ways, np.arange(len(ways))[:, None])
        smaller = np.where(areas[ways[:, 0]] <= areas[ways[:, 1]], *ways.T)
        taken = ways[lowest[smaller] == np.arange(len(ways))]
        _, groups = connected_components(coo_array((np.ones(len(taken), bool), taken.T), (count, count)), False)
        groups = groups.astype(np.int64)
        meshes, pairs, areas, levels = (
            groups[meshes],
            groups[pairs],
            np.bincount(groups, areas),
            np.bincount(groups, levels),
        )
        pairs, sums = pairs[apart := pairs[:, 0] != pairs[:, 1]], sums[apart]


@kernel
def _basins(relief: np.ndarray, blocked: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels of where water would run from each pixel, and 0 where it is blocked."""
    height, width = relief.shape
    levels, closed, lower = relief.ravel(), blocked.ravel(), np.arange(height * width, dtype=np.int32)
    for row in range(height):
        for column in range(width):
            pixel = best = row * width + column
            for other, exists in (
                (pixel - width, row > 0),
                (pixel - 1, column > 0),
                (pixel + 1, column < width - 1),
                (pixel + width, row < height - 1),
            ):
                if (
                    exists
                    and not closed[other]
                    and (levels[other] < levels[best] or (levels[other] == levels[best] and other < best))
                ):
                    best = other
            lower[pixel] = best
    labels, count = np.zeros(height * width, np.int32), 0
    for pixel in range(height * width):
        if closed[pixel]:
            continue
        end = pixel
        while not labels[end] and lower[end] != end:
            end = lower[end]
        if not labels[end]:
            labels[end] = count = count + 1
        at = pixel
        while not labels[at]:
            labels[at], at = labels[end], lower[at]
    return labels.reshape(height, width), count


@kernel
def _borders(basins: np.ndarray, skeleton: np.ndarray, relief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of basins, each with some of their border's sums. A pair stands many times."""
    height, width = basins.shape
    pairs, sums, count = np.empty((1024, 2), np.int64), np.zeros((1024, 4)), 0
    latest = np.zeros(4096, np.int64)  # the row of a pair that was seen before, by a hash of it
    for row in range(height - 1):
        for column in range(width - 1):
            for down, right in ((0, 1), (1, 0)):
                one, other, kind = basins[row, column], basins[row + down, column + right], _OPEN
                level = max(relief[row, column], relief[row + down, column + right])
                if one == other or not one:
                    continue
                if skeleton[row + down, column + right] and row + 2 * down < height and column + 2 * right < width:
                    other, kind = basins[row + 2 * down, column + 2 * right], _WALLED
                if one == other or not other:
                    continue
                at = latest[(one * 61 + other) % 4096]
                if at >= count or pairs[at, 0] != one or pairs[at, 1] != other:
                    if count == len(pairs):
                        pairs, sums = np.concatenate((pairs, pairs)), np.concatenate((sums, np.zeros_like(sums)))
                    at = latest[(one * 61 + other) % 4096] = count
                    pairs[at, 0], pairs[at, 1], count = one, other, count + 1
                sums[at, kind] += 1
                sums[at, kind + 1] += level
    return pairs[:count], sums[:count]


@kernel
def _between(meshes: np.ndarray, relief: np.ndarray, walled: np.ndarray) -> np.ndarray:
    """Where two meshes touch, the higher pixel becomes a wall."""
    height, width = meshes.shape
    for row in range(height):
        for column in range(width):
            for y, x in ((row, min(column + 1, width - 1)), (min(row + 1, height - 1), column)):
                if meshes[row, column] != meshes[y, x] and meshes[row, column] and meshes[y, x]:
                    if relief[y, x] > relief[row, column]:
                        walled[y, x] = True
                    else:
                        walled[row, column] = True
    return walled

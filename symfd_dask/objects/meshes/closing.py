"""The walls between meshes: the skeleton, and the weak stretches that complete it.

The image is cut into its basins, which then merge over their weakest borders. A border stays if the image rises
along it nearly as much as along the skeleton around its two sides.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.cleaning.sketch import slope
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.smoothing import smoothed, without_holes

_SMOOTHING = 0.4  # in typical widths
_LEAST_RISE = 0.3  # of a weak stretch over the meshes' floors, as a share of the skeleton's
_LEAST_STRENGTH = 0.6  # of a whole border, in which the skeleton counts 1 and a weak stretch its rise
_HIGHER_FLOOR = 0.75  # its weight in the level that a stretch rises from, so that a mere step is no wall
# A border's sums: its pixels off the skeleton and their relief, and the same on it. An area has its own pixels
# for the first two, and all of its walls for the others.
_OPEN, _OPEN_LEVEL, _WALLED, _WALL_LEVEL = range(4)
_REMEMBERED = 8192


def walls(skeleton: np.ndarray, image: np.ndarray, outside: np.ndarray, settings: Settings) -> np.ndarray:
    relief = _relief(skeleton, image, settings)
    basins, count = _basins(relief, skeleton | outside)
    pairs, borders = _borders(basins, skeleton, relief)
    areas = [np.bincount(basins.ravel(), weights, count + 1) for weights in (None, relief.ravel())]
    areas += [np.bincount(pairs.ravel(), np.repeat(column, 2), count + 1) for column in borders.T[_WALLED:]]
    meshes = _merged(pairs, borders, np.column_stack(areas), settings)[basins]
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


def _merged(pairs: np.ndarray, borders: np.ndarray, areas: np.ndarray, settings: Settings) -> np.ndarray:
    """Each basin's mesh. In each round, an area joins the larger one beyond its weakest border that is no wall."""
    meshes = np.arange(len(areas))
    while True:
        count = len(areas)
        keys, rows = np.unique(np.minimum(*pairs.T) * count + np.maximum(*pairs.T), return_inverse=True)
        pairs, borders = np.column_stack(np.divmod(keys, count)), _summed(rows, borders, len(keys))
        is_open = borders[:, _OPEN] > 0
        strengths, is_wall = _judged(borders[is_open], areas[pairs[is_open]], settings)
        ways = pairs[is_open][~is_wall][np.argsort(strengths[~is_wall], kind="stable")]
        if not len(ways):
            return meshes
        weakest = np.full(count, len(ways))
        np.minimum.at(weakest, ways.ravel(), np.arange(ways.size) // 2)
        smaller = np.where(areas[ways[:, 0], _OPEN] <= areas[ways[:, 1], _OPEN], *ways.T)
        taken = ways[weakest[smaller] == np.arange(len(ways))]
        count, groups = connected_components(
            coo_array((np.ones(len(taken), bool), taken.T), (count, count)), False
        )
        groups = groups.astype(np.int64)
        meshes, pairs, areas = groups[meshes], groups[pairs], _summed(groups, areas, count)
        apart = pairs[:, 0] != pairs[:, 1]
        pairs, borders = pairs[apart], borders[apart]


def _summed(groups: np.ndarray, sums: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(groups, column, count) for column in sums.T])


def _judged(borders: np.ndarray, sides: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Each border's strength, and whether it is a wall. `sides` has the sums of its two areas."""
    floors, both = sides[..., _OPEN_LEVEL] / sides[..., _OPEN], sides[:, 0] + sides[:, 1]
    floor = _HIGHER_FLOOR * np.maximum(*floors.T) + (1 - _HIGHER_FLOOR) * np.minimum(*floors.T)
    with np.errstate(invalid="ignore", divide="ignore"):
        full = both[:, _WALL_LEVEL] / both[:, _WALLED] - both[:, _OPEN_LEVEL] / both[:, _OPEN]
        rises = np.where(full > 0, (borders[:, _OPEN_LEVEL] / borders[:, _OPEN] - floor) / full, 0).clip(0, 1)
    strengths = (borders[:, _WALLED] + rises * borders[:, _OPEN]) / (borders[:, _WALLED] + borders[:, _OPEN])
    is_wall = (rises > _LEAST_RISE) & (strengths > _LEAST_STRENGTH) & (borders[:, _OPEN] <= settings.max_gap)
    return strengths, is_wall & (np.minimum(*sides[..., _OPEN].T) > settings.typical_width**2)


@kernel
def _basins(relief: np.ndarray, blocked: np.ndarray) -> tuple[np.ndarray, int]:
    """Labels of where water would run from each pixel, and 0 where it is blocked."""
    height, width = relief.shape
    levels, steps = np.full((height + 2, width + 2), np.inf, np.float32), np.empty((height, width), np.int32)
    for row in range(height):
        target, line, closed = levels[row + 1, 1:], relief[row], blocked[row]
        for column in range(width):
            target[column] = np.float32(np.inf) if closed[column] else line[column]
    for row in range(height):  # the step to the lowest neighbour; of equal ones, to the first in reading order
        above, here, below, target = levels[row, 1:], levels[row + 1], levels[row + 2, 1:], steps[row]
        for column in range(width):
            lowest, step = above[column], -width
            lowest, step = (here[column], -1) if here[column] < lowest else (lowest, step)
            lowest, step = (here[column + 1], 0) if here[column + 1] < lowest else (lowest, step)
            lowest, step = (here[column + 2], 1) if here[column + 2] < lowest else (lowest, step)
            target[column] = width if below[column] < lowest else step
    labels, count, lower, closed = np.zeros(height * width, np.int32), 0, steps.ravel(), blocked.ravel()
    for pixel in range(height * width):
        if labels[pixel] or closed[pixel]:
            continue
        end = at = pixel
        while lower[np.uint64(end)] and not labels[np.uint64(end)]:
            end += lower[np.uint64(end)]
        if not labels[end]:
            labels[end] = count = count + 1
        while at != end:
            labels[np.uint64(at)], at = labels[np.uint64(end)], at + lower[np.uint64(at)]
    return labels.reshape(height, width), count


@kernel
def _borders(basins: np.ndarray, skeleton: np.ndarray, relief: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of basins, each with some of their border's sums. A pair may stand several times."""
    height, width = basins.shape
    pairs, sums, count = np.empty((2 * basins.size, 2), np.int32), np.empty((2 * basins.size, 4), np.float32), 0
    latest = np.zeros(_REMEMBERED, np.int64)  # the row of a pair that was seen before, by a hash of it
    labels, walled, levels, changes = basins.ravel(), skeleton.ravel(), relief.ravel(), np.empty(width, np.int64)
    for row in range(height - 2):
        for step in (1, width):
            here, beyond, found = labels[row * width :], labels[row * width + step :], 0
            for column in range(width - 2):
                changes[found] = row * width + column
                found += (here[column] != beyond[column]) & (here[column] != 0)
            for pixel in changes[:found]:
                kind = _WALLED if walled[pixel + step] else _OPEN
                one, other = labels[pixel], labels[pixel + (2 if kind == _WALLED else 1) * step]
                if one == other or not other:
                    continue
                one, other = min(one, other), max(one, other)
                at = latest[(one * 61 + other) % _REMEMBERED]
                if at >= count or pairs[at, 0] != one or pairs[at, 1] != other:
                    at = latest[(one * 61 + other) % _REMEMBERED] = count
                    pairs[at, 0], pairs[at, 1], count = one, other, count + 1
                    sums[at, 0] = sums[at, 1] = sums[at, 2] = sums[at, 3] = 0
                sums[at, kind] += 1
                sums[at, kind + 1] += max(levels[pixel], levels[pixel + step])
    return pairs[:count].astype(np.int64), sums[:count].astype(np.float64)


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

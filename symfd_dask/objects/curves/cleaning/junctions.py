"""Which forks of a skeleton are one junction: those that lie close, and the two of a shallow crossing."""

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.objects.curves.cleaning.branches import FREE, Branches
from symfd_dask.objects.curves.cleaning.sketch import WIDTH, Sketch
from symfd_dask.objects.pixels import root

_CLOSE, _LEAST_CLOSE = 0.9, 3.0  # in the lines' width, and in pixels
_SMALL_LOOP = 14  # pixels of length
_LONGEST_CROSSING = 4.0  # widths that two lines may share
_ARM = 1.0, 4.0  # from how many widths off its fork to how many an arm's direction is taken
_MOST_BEND, _MOST_OFFSET = 0.4, 0.6  # of a line through a crossing: radians, and widths to the side


def merge_junctions(sketch: Sketch) -> tuple[np.ndarray, np.ndarray]:
    """The pixels that belong to junctions of several forks, and the middle of each one's junction."""
    branches = sketch.branches()
    forks, ends = np.unique(branches.junctions, return_inverse=True)
    ends = ends.reshape(-1, 2)
    [inner] = np.nonzero((branches.junctions != FREE).all(1) & (ends[:, 0] != ends[:, 1]))
    if not len(inner):
        return inner, inner
    widths, degrees = np.zeros(len(forks)), np.bincount(ends.ravel())
    np.maximum.at(widths, ends.ravel(), np.repeat(branches.means[:, WIDTH], 2))
    widths = widths[ends[inner]].max(1)
    lengths, limits = branches.lengths[inner], np.maximum(_CLOSE * widths, _LEAST_CLOSE)
    [maybe] = np.nonzero(
        (lengths > limits) & (lengths < _LONGEST_CROSSING * widths) & (degrees[ends[inner]] == 3).all(1)
    )
    crossing = maybe[_are_crossings(sketch, branches, ends, inner[maybe], widths[maybe])]
    limits[crossing] = lengths[crossing]
    [short] = np.nonzero(lengths <= limits)
    short = short[np.argsort(lengths[short], kind="stable")]
    places = sketch.places(forks)
    groups = np.arange(len(places))
    _group(ends[inner[short]], limits[short], groups, places.astype(np.float64), np.ones(len(places)))
    is_within = groups[ends[inner, 0]] == groups[ends[inner, 1]]
    absorbed, loops = np.zeros((2, len(ends)), bool)
    absorbed[inner] = is_within & (lengths <= limits)
    loops[inner] = is_within & (limits < lengths) & (lengths < _SMALL_LOOP)
    if loops.any():  # merging would make pinholes of them
        sketch.erase(branches.pixels_of(loops))
        return merge_junctions(sketch)
    sizes = np.bincount(groups)[groups]
    rows, columns = ((np.bincount(groups, along)[groups] / sizes + 0.5).astype(np.int64) for along in places.T)
    middles = rows * sketch.stride + columns
    pixels = np.append(forks[sizes > 1], branches.pixels_of(absorbed))
    return pixels, np.append(middles[sizes > 1], np.repeat(middles[ends[absorbed, 0]], branches.counts[absorbed]))


def _are_crossings(
    sketch: Sketch, branches: Branches, ends: np.ndarray, shared: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Whether the four arms around each of some branches are two straight lines, which cross there."""
    order = np.argsort(ends.ravel(), kind="stable")
    arms = order[np.searchsorted(ends.ravel()[order], ends[shared])[..., None] + np.arange(3)]
    arms = arms[arms // 2 != shared[:, None, None]].reshape(-1, 2, 2)  # (crossing, fork, arm)
    which, sides = np.divmod(arms[..., None], 2)
    counts, widths = branches.counts[which], widths[:, None, None, None]
    first, last = np.minimum(_ARM[0] * widths, counts / 3), np.minimum(_ARM[1] * widths, counts - 1)
    places = sketch.places(branches.from_end(which, sides, first + (last - first) * np.linspace(0, 1, 7)))
    places = places[..., 1] + 1j * places[..., 0]
    middles, outwards = places.mean(-1), (places * np.arange(-3, 4)).sum(-1)
    outwards /= np.maximum(np.abs(outwards), 1e-9)

    def continues(one: int, other: int) -> np.ndarray:
        chord = middles[:, 1, other] - middles[:, 0, one]
        before, after = -outwards[:, 0, one], outwards[:, 1, other]
        with np.errstate(invalid="ignore", divide="ignore"):
            offset = (chord / (before + after) * np.abs(before + after)).imag
            bend = np.angle(after / before)
        return (np.abs(bend) < _MOST_BEND) & (np.abs(offset) < _MOST_OFFSET * widths.ravel())

    return (continues(0, 0) & continues(1, 1)) | (continues(0, 1) & continues(1, 0))


@lean_kernel
def _group(
    pairs: np.ndarray, limits: np.ndarray, parents: np.ndarray, sums: np.ndarray, sizes: np.ndarray
) -> None:
    """Forks start alone, with their places for sums. Pairs join in turn, if their groups' middles are near."""
    for index in range(len(pairs)):
        first, second = root(parents, pairs[index, 0]), root(parents, pairs[index, 1])
        down = sums[first, 0] / sizes[first] - sums[second, 0] / sizes[second]
        right = sums[first, 1] / sizes[first] - sums[second, 1] / sizes[second]
        if first != second and np.hypot(down, right) <= limits[index] + 1:
            parents[second], sizes[first] = first, sizes[first] + sizes[second]
            sums[first, 0], sums[first, 1] = sums[first, 0] + sums[second, 0], sums[first, 1] + sums[second, 1]
    for fork in range(len(parents)):
        parents[fork] = root(parents, fork)

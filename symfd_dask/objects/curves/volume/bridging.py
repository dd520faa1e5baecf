"""Closing a filament's gaps where the image goes on. The measure fades at junctions, which are no filaments."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from symfd_dask.arrays import cheapest_of_each, in_batches
from symfd_dask.compiled import kernel
from symfd_dask.objects.curves.volume.graph import Graph, onward, walk_from
from symfd_dask.objects.pixels import STRIDES, places_of
from symfd_dask.objects.voxels import ELEVATION, HEIGHT, MEASURE, ORIENTATION, WIDTH

# Lengths are in widths.
LONGEST = 3.0
_TIP, _LEAST_PIECE, _LEAST_DETOUR = 1.5, 1.0, 3 * LONGEST  # the stretch that gives an end's direction and level
_MOST_ASIDE, _ASIDE_COST = (
    0.45,
    3.0,
)  # a cosine; and how much farther a target seems for each unit that it lacks of 1
_MOST_DIP = 0.5  # of the filament's height
_PATCH = np.array([(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)])  # over which the image is averaged
_ENDS_AT_ONCE = 32  # in a tangle, each has thousands of voxels within reach


def bridged(graph: Graph, sample: Callable[[np.ndarray], np.ndarray], widest: float) -> Graph:
    """`sample` gives the image at places, or NaN. It is called only if there is some gap."""
    places = places_of(graph.keys, 3)
    ends = np.flatnonzero((graph.degrees == 1) & (graph.piece_lengths() >= _LEAST_PIECE * graph.widths))
    if not len(ends):
        return graph
    widths = np.minimum(graph.widths, widest)
    tips = _tips(graph.linked, ends, _TIP * widths, graph.lengths)
    targets = _targets(graph, places * graph.spacing, ends, tips[:, -1], widths)
    ends, tips, targets = (values[targets >= 0] for values in (ends, tips, targets))
    if not len(ends):
        return graph

    def level(at: np.ndarray) -> np.ndarray:
        return in_batches(lambda some: sample(some[..., None, :] + _PATCH).mean(-1), _ENDS_AT_ONCE, at)

    ways = places[targets] - places[ends]
    shares = np.arange(1, max(np.abs(ways).max(), 2)) / np.abs(ways).max(1, keepdims=True)
    paths = places[ends, None] + np.rint(np.minimum(shares, 1)[..., None] * ways[:, None]).astype(int)
    heights = np.median(graph.values[tips, HEIGHT], 1)
    dips = (level(places[tips]).mean(1, keepdims=True) - level(paths)) / heights[:, None]
    drawn = (dips < _MOST_DIP).all(1, keepdims=True) & (shares < 1)

    values = np.empty((*drawn.shape, graph.values.shape[1]), np.float32)
    values[..., MEASURE], values[..., HEIGHT] = 0, heights[:, None]
    values[..., WIDTH] = np.median(graph.values[tips, WIDTH], 1)[:, None]
    values[..., ORIENTATION] = values[..., ELEVATION] = np.nan
    keys, firsts = np.unique(np.append(graph.keys, paths[drawn] @ STRIDES[3]), return_index=True)
    return Graph.of(keys, np.vstack([graph.values, values[drawn]])[firsts], graph.spacing)


@kernel
def _tips(linked: np.ndarray, ends: np.ndarray, spans: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each end, five voxels that lie evenly along the stretch behind it."""
    tips = np.empty((len(ends), 5), np.int64)
    for at, end in enumerate(ends):
        behind, voxel, way = -1, end, 0.0
        for count in range(5):
            while way < spans[end] * (count + 1) / 5:
                bit = onward(linked, voxel, behind)
                if bit < 0:
                    break
                behind, voxel, way = voxel, linked[voxel, bit], way + lengths[bit]
            tips[at, count] = voxel
    return tips


def _targets(
    graph: Graph, points: np.ndarray, ends: np.ndarray, behind: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """For each end, the voxel that is nearest and most ahead, or -1."""
    tree, signs = KDTree(points), np.sign(graph.values[:, HEIGHT])

    def cheapest(ends: np.ndarray, behind: np.ndarray) -> np.ndarray:
        near = tree.query_ball_point(points[ends], LONGEST * widths[ends], return_sorted=True)
        owners, voxels = np.repeat(np.arange(len(ends)), list(map(len, near))), np.concatenate(near).astype(int)
        ways, ahead = points[voxels] - points[ends[owners]], (points[ends] - points[behind])[owners]
        apart = np.linalg.norm(ways, axis=1)
        cosines = (ways * ahead).sum(1) / np.maximum(apart * np.linalg.norm(ahead, axis=1), 1e-9)
        may_be = (cosines > _MOST_ASIDE) & (signs[voxels] == signs[ends[owners]])
        costs, owners, voxels = (apart * (1 + _ASIDE_COST * (1 - cosines)))[may_be], owners[may_be], voxels[may_be]
        best, targets = cheapest_of_each(owners, costs), np.full(len(ends), -1)
        targets[owners[best]] = voxels[best]
        return targets

    targets = in_batches(cheapest, _ENDS_AT_ONCE, ends, behind)
    _drop_detours(graph.linked, ends, targets, _LEAST_DETOUR * widths, graph.lengths)
    return targets


@kernel
def _drop_detours(
    linked: np.ndarray, ends: np.ndarray, targets: np.ndarray, detours: np.ndarray, lengths: np.ndarray
) -> None:
    """If a short way leads to an end's target already, it is no gap."""
    ways, visited = np.full(len(linked) + 1, np.inf), np.empty(len(linked), np.int64)
    for at, end in enumerate(ends):
        target = targets[at]
        if target >= 0:
            count = walk_from(linked, end, detours[end], lengths, ways, visited, target)
            if ways[target] < np.inf:
                targets[at] = -1
            ways[visited[:count]] = np.inf

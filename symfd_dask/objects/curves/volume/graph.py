"""A skeleton's voxels as a graph: linked without small loops, pruned, and with close junctions merged."""

from typing import NamedTuple

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.pixels import NO_ANCHOR, STEPS, first_pixels, neighbours, places_of, root
from symfd_dask.objects.voxels import HEIGHT, MEASURE, WIDTH

_COUNT, _HALF = len(STEPS[3]), len(STEPS[3]) // 2
_ALL_LINKS = 2**_COUNT - 1
_LEAST_LOOP, _ONE_JUNCTION = 5.0, 1.4  # in widths
_TIP, _WEAK = 1.5, 0.35  # in widths; and the share of its strength that a filament has where its round tip begins
_PRUNING_SHARES = (0.15, 0.3, 0.6, 1.0, 1.0)  # of the longest spur; the shortest go first


class Graph(NamedTuple):
    keys: np.ndarray  # ascending
    values: np.ndarray
    linked: np.ndarray  # as `neighbours` gives them
    spacing: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, values: np.ndarray, spacing: np.ndarray) -> "Graph":
        """Voxels of one sign that touch are linked, the strongest first, unless a short way joins them already."""
        touching = neighbours(keys, np.full(len(keys), _ALL_LINKS, np.uint32), 3).astype(np.int64)
        voxels, bits = np.nonzero(touching[:, 1 : _HALF + 1] >= 0)
        others, strengths = touching[voxels, bits + 1], values[:, MEASURE] * np.abs(values[:, HEIGHT])
        order = np.argsort(-(strengths[voxels] + strengths[others]), kind="stable")
        order = order[((values[voxels, HEIGHT] > 0) == (values[others, HEIGHT] > 0))[order]]
        graph = cls(keys, values, np.full_like(touching, -1), spacing)
        _link(
            graph.linked, voxels[order], bits[order] + 1, others[order], _LEAST_LOOP * graph.widths, graph.lengths
        )
        return graph

    @property
    def lengths(self) -> np.ndarray:
        """Of the `STEPS`."""
        return np.linalg.norm(STEPS[3] * self.spacing, axis=1)

    @property
    def widths(self) -> np.ndarray:
        return np.maximum(self.values[:, WIDTH], self.spacing.max()).astype(float)

    @property
    def degrees(self) -> np.ndarray:
        return np.count_nonzero(self.linked >= 0, 1)

    def take(self, kept: np.ndarray) -> "Graph":
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Graph(self.keys[kept], self.values[kept], numbers[self.linked[kept]], self.spacing)

    def pruned(self, shortest: np.ndarray) -> "Graph":
        """Without the side branches that are shorter than the value at their junction."""
        graph, degrees = self._replace(linked=self.linked.copy()), self.degrees
        was_linked = degrees > 0
        for share in _PRUNING_SHARES:
            _prune(graph.linked, degrees, share * shortest, self.lengths)
        return graph.take((degrees > 0) | ~was_linked)

    def trimmed(self, extent: tuple[int, ...]) -> "Graph":
        """Without the hooks in its free ends, so that each lies in the middle of its filament's round tip."""
        places, strengths = places_of(self.keys, 3), self.values[:, MEASURE] * np.abs(self.values[:, HEIGHT])
        clearance = (np.minimum(places, np.subtract(extent, 1) - places) * self.spacing).min(1)
        ends = np.flatnonzero((self.degrees == 1) & (clearance > self.widths / 2))
        return self.take(_short_of_tips(self.linked, self.degrees, ends, strengths, self.widths, self.lengths))

    def piece_lengths(self) -> np.ndarray:
        """For each voxel, about how long its connected piece is. A chain of voxels is longer than its line."""
        pieces = first_pixels(self.linked)
        return 0.88 * np.bincount(pieces, (self.linked >= 0) @ self.lengths / 2, len(pieces))[pieces]

    def middles(self) -> np.ndarray:
        """For the voxels of a junction, the key of its middle one. Forks within about a width are one."""
        owners = _junctions(self.linked, self.degrees, _ONE_JUNCTION * self.widths, self.lengths)
        [members] = np.nonzero(owners >= 0)
        junctions = np.unique(owners[members], return_inverse=True)[1]
        places, sizes = places_of(self.keys[members], 3), np.bincount(junctions)
        # In whole numbers, so that each tile chooses alike.
        sums = np.column_stack([np.bincount(junctions, along) for along in places.T])[junctions]
        apart = np.linalg.norm((places * sizes[junctions, None] - sums) * self.spacing, axis=1)
        nearest = members[np.lexsort((apart, junctions))[np.cumsum(sizes) - sizes]]
        middles = np.full(len(self.keys), NO_ANCHOR)
        middles[members] = self.keys[nearest][junctions]
        return middles


@kernel
def _link(
    linked: np.ndarray,
    voxels: np.ndarray,
    bits: np.ndarray,
    others: np.ndarray,
    shortest: np.ndarray,
    lengths: np.ndarray,
) -> None:
    parents, ways, visited = np.arange(len(linked)), np.full(len(linked), np.inf), np.empty(len(linked), np.int64)
    for at, voxel in enumerate(voxels):
        other = others[at]
        if root(parents, voxel) == root(parents, other):
            count = walk_from(linked, voxel, max(shortest[voxel], shortest[other]), lengths, ways, visited, other)
            is_joined = ways[other] < np.inf
            ways[visited[:count]] = np.inf
            if is_joined:
                continue
        parents[root(parents, voxel)] = root(parents, other)
        linked[voxel, bits[at]], linked[other, (bits[at] + _HALF) % _COUNT] = other, voxel


@helper
def walk_from(
    linked: np.ndarray,
    start: int,
    farthest: float,
    lengths: np.ndarray,
    ways: np.ndarray,
    visited: np.ndarray,
    goal: int,
) -> int:
    """Give the voxels within a way of the start their `ways`, which must be infinite, until the goal has its own.

    Returns how many were `visited`.
    """
    ways[start], visited[0], done, count = 0, start, 0, 1
    while done < count and ways[goal] == np.inf:
        voxel, done = visited[done], done + 1
        for bit in range(_COUNT):
            other = linked[voxel, bit]
            if other >= 0 and ways[other] == np.inf and ways[voxel] + lengths[bit] <= farthest:
                ways[other], visited[count] = ways[voxel] + lengths[bit], other
                count += 1
    return count


@helper
def onward(linked: np.ndarray, voxel: int, behind: int) -> int:
    """The first of a voxel's links that does not lead back."""
    for bit in range(_COUNT):
        if linked[voxel, bit] >= 0 and linked[voxel, bit] != behind:
            return bit
    return -1


@helper
def _branch(
    linked: np.ndarray, degrees: np.ndarray, start: int, bit: int, lengths: np.ndarray, farthest: float
) -> tuple[int, float]:
    """The end or junction that a link leads to, and the way there; which is infinite if it is too far."""
    behind, voxel, way = start, linked[start, bit], lengths[bit]
    while degrees[voxel] == 2 and way < farthest:
        bit = onward(linked, voxel, behind)
        behind, voxel, way = voxel, linked[voxel, bit], way + lengths[bit]
    return voxel, way if degrees[voxel] != 2 else np.inf


@kernel
def _prune(linked: np.ndarray, degrees: np.ndarray, shortest: np.ndarray, lengths: np.ndarray) -> None:
    """Unlink the spurs, the shortest first, so that of a forked tip the longer prong stays."""
    ends: np.ndarray = np.flatnonzero(degrees == 1)
    farthest, ways = shortest.max() if len(ends) else 0.0, np.empty(len(ends))
    for at, end in enumerate(ends):
        ways[at] = _branch(linked, degrees, end, onward(linked, end, -1), lengths, farthest)[1]
    for voxel in ends[np.argsort(ways, kind="mergesort")]:
        junction, way = _branch(linked, degrees, voxel, onward(linked, voxel, -1), lengths, farthest)
        if degrees[junction] > 2 and way < shortest[junction]:
            while voxel != junction:
                bit = onward(linked, voxel, -1)
                other = linked[voxel, bit]
                linked[voxel, bit] = linked[other, (bit + _HALF) % _COUNT] = -1
                degrees[voxel], degrees[other], voxel = 0, degrees[other] - 1, other


@kernel
def _short_of_tips(
    linked: np.ndarray,
    degrees: np.ndarray,
    ends: np.ndarray,
    strengths: np.ndarray,
    widths: np.ndarray,
    lengths: np.ndarray,
) -> np.ndarray:
    """Which voxels stay. A tip goes as far back as it is weak, beside the stretch behind it."""
    kept, path, ways = np.ones(len(linked), np.bool_), np.empty(len(linked), np.int64), np.empty(len(linked))
    for end in ends:
        behind, voxel, way, count, strongest = -1, end, 0.0, 0, end
        while way < 2 * _TIP * widths[strongest] and degrees[voxel] == 1 + (count > 0):
            path[count], ways[count], count = voxel, way, count + 1
            strongest = voxel if strengths[voxel] > strengths[strongest] else strongest
            bit = onward(linked, voxel, behind)
            behind, voxel, way = voxel, linked[voxel, bit], way + lengths[bit]
        for at in range(count // 2):
            if ways[at] < _TIP * widths[strongest] and strengths[path[at]] < _WEAK * strengths[strongest]:
                kept[path[: at + 1]] = False
    return kept


@kernel
def _junctions(linked: np.ndarray, degrees: np.ndarray, closest: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each voxel of a junction, one that stands for it; for the others -1."""
    parents, belongs = np.arange(len(linked)), degrees > 2
    for start in range(len(linked)):
        for first in range(_COUNT if degrees[start] > 2 else 0):
            if linked[start, first] < 0:
                continue
            end, way = _branch(linked, degrees, start, first, lengths, closest[start])
            if degrees[end] > 2 and (way < closest[start] or end == linked[start, first]):
                behind, voxel, bit = start, start, first
                while voxel != end:
                    behind, voxel = voxel, linked[voxel, bit]
                    belongs[voxel], bit = True, onward(linked, voxel, behind)
                    parents[root(parents, voxel)] = root(parents, start)
    for voxel in range(len(linked)):
        parents[voxel] = root(parents, voxel)
    return np.where(belongs, parents, -1)

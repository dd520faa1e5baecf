"""The one merger: connected components whose pieces lie in many tiles, for any number of axes.

Two members that hold the same key belong together, and each key is held twice. So a component is closed as soon
as it holds no key only once. The others go up the tree of bands, each as one member. No pixel travels.
"""

import itertools
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from symfd_dask.objects.steps import Step, Workspace
from symfd_dask.objects.tables import joined_columns
from symfd_dask.tiling import Bands, Plane, Tile, Tiling, corner_of, widened, within

NO_ROOT = 0
_DIRECTIONS = 32  # room in a key for the 27 steps to a voxel's neighbours
_QUICK_JOINS = 64  # of tiles or nodes; one task makes so many in a few hundredths of a second


class Members(NamedTuple):
    sums: np.ndarray  # a row each, to be added
    least: np.ndarray  # and a row of which the minimum counts
    keys: np.ndarray  # rows of (member, key)

    @classmethod
    def joined(cls, groups: "list[Members]") -> "Members":
        starts = np.cumsum([0, *(len(group.sums) for group in groups)])
        shifted = [
            group._replace(keys=group.keys + np.array([at, 0])) for group, at in zip(groups, starts, strict=False)
        ]
        return cls(*(np.concatenate(columns) for columns in zip(*shifted, strict=True)))


def connect(members: Members, together: np.ndarray | None = None) -> tuple[np.ndarray, Members, Members]:
    """(each member's component, the closed ones, the open ones). They count from 0, the closed ones first.

    `together` has rows of two members that are known to belong together.
    """
    count, keys = len(members.sums), members.keys[np.argsort(members.keys[:, 1], kind="stable")]
    met = np.flatnonzero(keys[1:, 1] == keys[:-1, 1])
    pairs = np.column_stack([keys[met, 0], keys[met + 1, 0]])
    pairs = pairs if together is None else np.concatenate([pairs, together])
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), (count, count))
    total, owners = connected_components(graph, directed=False)  # numbered by their first members

    loose = np.delete(keys, np.append(met, met + 1), 0)
    is_open = np.bincount(owners[loose[:, 0]], minlength=total) > 0
    closed = total - int(is_open.sum())
    owners = np.where(is_open, closed + np.cumsum(is_open), np.cumsum(~is_open))[owners] - 1
    sums, least = np.empty((total, members.sums.shape[1])), np.empty((total, members.least.shape[1]), np.int64)
    for column, values in enumerate(members.sums.T):
        sums[:, column] = np.bincount(owners, values, total)
    for column, values in enumerate(members.least.T):
        least[:, column] = np.iinfo(np.int64).max
        np.minimum.at(least[:, column], owners, values)
    loose[:, 0] = owners[loose[:, 0]] - closed
    return owners, Members(sums[:closed], least[:closed], loose[:0]), Members(sums[closed:], least[closed:], loose)


class Fragments(NamedTuple):
    """The pieces of components that go on beyond some tiles. It begins with those components, as `Members`."""

    sums: np.ndarray
    least: np.ndarray  # their first fragment's id, and minus their last row of tiles
    keys: np.ndarray  # of the links that lead out
    ids: np.ndarray  # of each fragment: tile << 32 | its number in the tile
    owners: np.ndarray  # and its component

    @classmethod
    def of_tile(
        cls,
        tiling: Tiling,
        index: int,
        numbers: np.ndarray,
        sums: np.ndarray,
        owners: np.ndarray,
        keys: np.ndarray,
    ) -> "Fragments":
        """`numbers` and `sums` have a row for each fragment. `owners` says which of them holds each of `keys`."""
        ids = index << 32 | numbers.astype(np.int64)
        least = np.column_stack([ids, np.full(len(ids), -(index // tiling.across))])
        return cls(sums.astype(np.float64), least, np.column_stack([owners, keys]), ids, np.arange(len(ids)))


class Closed(NamedTuple):
    """The fragments of whole components."""

    ids: np.ndarray
    components: np.ndarray  # the id of its component's first fragment
    rows: np.ndarray  # the last row of tiles that its component touches
    sums: np.ndarray  # over its whole component


def link_keys(shape: tuple[int, ...], plane: Plane, pixels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For rows of pixels' positions and of the steps to a neighbour. Both ends of a link give the same key."""
    first, second = (np.ravel_multi_index((*plane, *ends.T), shape) for ends in (pixels, pixels + steps))
    forwards = np.where((first < second)[:, None], steps, -steps)
    return np.minimum(first, second) * _DIRECTIONS + (forwards + 1) @ 3 ** np.arange(steps.shape[1])


def label(mask: np.ndarray) -> tuple[np.ndarray, int]:
    """Pixels that touch, if only at a corner, belong together."""
    return ndimage.label(mask, np.ones((3,) * mask.ndim, bool))


def fragments_of(
    tiling: Tiling, tile: Tile, labels: np.ndarray, mask: np.ndarray, sums: np.ndarray, diagonal: bool = True
) -> Fragments:
    """Those of a tile's labels that go on outside, numbered by their label.

    `mask` covers `tiling.grown(tile, 1)`. `sums` has a row for each label from 0.
    Without `diagonal`, pixels must share a side.
    """
    window, inner = widened(tiling.grown(tile, 1), 1), (slice(1, -1),) * tiling.dimensions
    outside, rim = np.pad(mask, 1), labels > 0
    outside[within(tile.window, window)] = rim[inner] = False
    pixels = np.argwhere(rim) + tile.corner
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=tiling.dimensions)))
    steps = steps if diagonal else steps[np.abs(steps).sum(1) == 1]
    neighbours = pixels[:, None] + steps - corner_of(window)
    which, step = np.nonzero(outside[*np.moveaxis(neighbours, -1, 0)])
    numbers, owners = np.unique(labels[rim][which], return_inverse=True)
    keys = link_keys(tiling.shape, tile.plane, pixels[which], steps[step])
    return Fragments.of_tile(tiling, tile.index, numbers, sums[numbers], owners, keys)


def join(groups: list[Fragments]) -> tuple[Closed, Fragments]:
    """The components that the fragments of neighbouring tiles complete, and what is still open."""
    components, closed, still_open = connect(Members.joined([Members(*group[:3]) for group in groups]))
    starts = np.cumsum([0, *(len(group.sums) for group in groups)])
    owners = np.concatenate([group.owners + start for group, start in zip(groups, starts, strict=False)])
    ids, owners = np.concatenate([group.ids for group in groups]), components[owners]
    is_closed = owners < len(closed.sums)
    firsts, rows = closed.least[owners[is_closed]].T
    return (
        Closed(ids[is_closed], firsts, -rows, closed.sums[owners[is_closed]]),
        Fragments(*still_open, ids[~is_closed], owners[~is_closed] - len(closed.sums)),
    )


def save_fragments(workspace: Workspace, name: str, index: int, fragments: Fragments) -> None:
    """A tile's, for the `joining_steps` of the same name."""
    workspace.save(f"{index}.{name}", fragments._asdict())


def joining_steps(bands: Bands, name: str) -> list[Step]:
    """A step for each level of the tree."""
    joined = [bands.below(0, len(bands) - 1).stop, *bands.nodes]  # on each level
    return [
        Step(f"{name} {level}", partial(join_seams, name, level), count, quick=joined[level] <= _QUICK_JOINS)
        for level, count in enumerate(bands.nodes)
    ]


def join_seams(name: str, level: int, workspace: Workspace, node: int) -> None:
    below = workspace.bands.below(level, node)
    files = (f"{name}-open-{level - 1}-{child}" if level else f"{child}.{name}" for child in below)
    closed, still_open = join([Fragments(**workspace.load(file)) for file in files])
    workspace.save(f"{name}-closed-{level}-{node}", closed._asdict())
    workspace.save(f"{name}-open-{level}-{node}", still_open._asdict())


def closed_above(workspace: Workspace, name: str, band: int) -> Closed:
    """After the `joining_steps`: the fragments of all components that touch a band, among others."""
    nodes = workspace.bands.above(band)
    return Closed(**joined_columns([workspace.load(f"{name}-closed-{level}-{node}") for level, node in nodes]))


def roots_in(closed: Closed, index: int, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of a tile's labels from 0: its component's *root*, the id of its first fragment, and whole sums."""
    roots, sums, here = index << 32 | np.arange(len(sums)), sums.astype(float), closed.ids >> 32 == index
    labels = closed.ids[here] % (1 << 32)
    roots[labels], sums[labels] = closed.components[here], closed.sums[here]
    return roots, sums


def begin_in(roots: np.ndarray, index: int) -> np.ndarray:
    """Which of a tile's labels are their own roots."""
    return (roots == index << 32 | np.arange(len(roots))) & (roots != NO_ROOT)


def count_roots(workspace: Workspace, name: str) -> int:
    """Once each band has saved the roots that begin in it as NAME-roots-BAND. This comes before `RootIds`."""
    counts = [len(workspace.load(f"{name}-roots-{band}")["roots"]) for band in range(len(workspace.bands))]
    workspace.save(f"{name}-starts", {"starts": np.cumsum([0, *counts])})
    return sum(counts)


class RootIds:
    """Components count from 1, in the order of their roots."""

    def __init__(self, workspace: Workspace, name: str) -> None:
        self._workspace, self.starts = workspace, workspace.load(f"{name}-starts")["starts"]
        self._listed = lru_cache(lambda band: workspace.load(f"{name}-roots-{band}")["roots"])

    def of(self, roots: np.ndarray) -> np.ndarray:
        """0 for `NO_ROOT`."""
        ids = np.zeros(len(roots), np.int64)
        bands = self._workspace.bands.band_of((roots >> 32) // self._workspace.tiling.across)
        for band in np.unique(bands[roots != NO_ROOT]).tolist():
            chosen = (bands == band) & (roots != NO_ROOT)
            ids[chosen] = self.starts[band] + 1 + np.searchsorted(self._listed(band), roots[chosen])
        return ids

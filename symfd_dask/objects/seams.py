"""Joining objects across tiles by their loose ends alone. Their pixels stay where they are until needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from symfd_dask.objects.pixels import KEY_STEPS, Pixels, first_pixels, neighbours
from symfd_dask.tiling import Tiling

FAN_IN = 8
BATCH_PIXELS = 40_000  # complete objects are tabulated about this many pixels at a time


class Fragments(NamedTuple):
    """The pieces of objects that go on beyond their tile."""

    tiles: np.ndarray
    numbers: np.ndarray  # within the tile
    sizes: np.ndarray  # in pixels
    groups: np.ndarray  # the first fragment that each is known to be joined to
    loose_ends: np.ndarray  # rows of (fragment, lesser key, greater key): links that lead out


class Unfinished(NamedTuple):
    """A tile's pixels whose objects go on elsewhere, and the number of each one's fragment."""

    pixels: Pixels
    numbers: np.ndarray


class Closed(NamedTuple):
    """The fragments of whole objects."""

    rows: np.ndarray  # the last row of tiles that its object touches, counted through all planes
    objects: np.ndarray  # its object's first fragment, as tile << 32 | number
    tiles: np.ndarray
    numbers: np.ndarray
    sizes: np.ndarray


class Bands:
    """A tree in which seams are joined. The nodes of level 0 are bands of whole rows of tiles."""

    def __init__(self, tiling: Tiling) -> None:
        self._across, self._rows = tiling.across, len(tiling) // tiling.across
        self._height = max(FAN_IN // tiling.across, 1)
        self.nodes = [-(-self._rows // self._height)]  # on each level
        while self.nodes[-1] > 1:
            self.nodes.append(-(-self.nodes[-1] // FAN_IN))

    def rows(self, band: int) -> range:
        return range(band * self._height, min((band + 1) * self._height, self._rows))

    def band_of(self, row: Any) -> Any:
        return row // self._height

    def below(self, level: int, node: int) -> range:
        """The nodes that a node joins; for a band, its tiles."""
        if level:
            return range(node * FAN_IN, min((node + 1) * FAN_IN, self.nodes[level - 1]))
        return range(self.rows(node).start * self._across, self.rows(node).stop * self._across)

    def starting_with(self, band: int) -> list[tuple[int, int]]:
        """The (level, node) of each join whose first band this is."""
        return [(level, node) for level, node in self.above(band) if band % FAN_IN**level == 0]

    def above(self, band: int) -> list[tuple[int, int]]:
        """The (level, node) of each join that may complete an object of a band."""
        return [(level, band // FAN_IN**level) for level in range(len(self.nodes))]


def split_at_seams(pixels: Pixels, tile: int) -> tuple[Pixels, Unfinished, Fragments]:
    """The pixels of a tile's complete objects, those of the others, and the others' summary."""
    linked = neighbours(pixels.keys, pixels.links)
    objects = first_pixels(linked)
    missing = np.packbits(linked.reshape(-1) >= 0, bitorder="little") ^ pixels.links
    [loose] = np.nonzero(missing)
    which, bits = np.nonzero(np.unpackbits(missing[loose, None], 1, bitorder="little"))
    roots, fragment_of_end = np.unique(objects[loose[which]], return_inverse=True)
    keys = pixels.keys[loose[which]]
    ends = np.column_stack([fragment_of_end, *np.sort([keys, keys + KEY_STEPS[bits]], 0)])

    numbers = np.full(len(objects), -1)
    numbers[roots] = own = np.arange(len(roots))
    numbers = numbers[objects]
    complete, unfinished = np.flatnonzero(numbers < 0), np.flatnonzero(numbers >= 0)
    fragments = Fragments(np.full(len(own), tile), own, np.bincount(numbers[unfinished]), own, ends)
    return pixels.take(complete), Unfinished(pixels.take(unfinished), numbers[unfinished]), fragments


def join(parts: list[Fragments], tiling: Tiling) -> tuple[Closed, Fragments]:
    """The objects that some neighbouring parts, in reading order, complete; and what is still open."""
    starts = np.cumsum([0, *(len(part.tiles) for part in parts)])
    shifted = [
        part._replace(groups=part.groups + start, loose_ends=part.loose_ends + np.array([start, 0, 0]))
        for part, start in zip(parts, starts, strict=False)
    ]
    tiles, numbers, sizes, groups, ends = (np.concatenate(columns) for columns in zip(*shifted, strict=True))

    # Both sides of a seam name a link by the same plane and two keys.
    links = np.column_stack([tiles[ends[:, 0]] // (tiling.down * tiling.across), ends[:, 1:]])
    order = np.lexsort(links.T[::-1])
    ends, links = ends[order], links[order]
    [met] = np.nonzero((links[1:] == links[:-1]).all(1))
    edges = np.concatenate([[np.arange(len(tiles)), groups], [ends[met, 0], ends[met + 1, 0]]], 1)
    _, objects = connected_components(
        coo_array((np.ones(edges.shape[1]), edges), (len(tiles),) * 2), directed=False
    )
    ends = np.delete(ends, [*met, *met + 1], 0) if met.size else ends
    is_open = np.isin(objects, objects[ends[:, 0]])

    _, first_of, object_of = np.unique(objects, return_index=True, return_inverse=True)
    last_rows = np.zeros(len(first_of), np.int64)
    np.maximum.at(last_rows, object_of, tiles // tiling.across)
    names = (tiles << 32 | numbers)[first_of]
    closed = Closed(
        *(column[~is_open] for column in (last_rows[object_of], names[object_of], tiles, numbers, sizes))
    )

    _, firsts, members = np.unique(objects[is_open], return_index=True, return_inverse=True)
    ends[:, 0] = (np.cumsum(is_open) - 1)[ends[:, 0]]
    return closed, Fragments(tiles[is_open], numbers[is_open], sizes[is_open], firsts[members], ends)


def batches_of_row(closed: list[Closed], row: int) -> list[np.ndarray]:
    """The objects that end in a row of tiles, as rows of (tile, number). These batches decide their ids."""
    rows, objects, tiles, numbers, sizes = (np.concatenate(columns) for columns in zip(*closed, strict=True))
    own = np.flatnonzero(rows == row)
    own = own[np.argsort(objects[own], kind="stable")]
    members = np.unique(objects[own], return_inverse=True)[1]
    object_sizes = np.bincount(members, sizes[own]).astype(np.int64)
    batch = ((np.cumsum(object_sizes) - object_sizes) // BATCH_PIXELS)[members]
    return np.split(np.column_stack([tiles[own], numbers[own]]), np.flatnonzero(np.diff(batch)) + 1)


def gather(batch: np.ndarray, load: Callable[[int], Unfinished]) -> Pixels:
    """The pixels of a batch, loading one tile's at a time."""
    parts = [Pixels.none()]
    for tile in np.unique(batch[:, 0]):
        pixels, numbers = load(int(tile))
        parts.append(pixels.take(np.flatnonzero(np.isin(numbers, batch[batch[:, 0] == tile, 1]))))
    return Pixels.merged(parts)

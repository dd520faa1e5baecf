"""Joining objects across tiles by their loose ends alone. Their pixels stay where they are until needed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from symfd_dask.objects.pixels import KEY_STEPS, Pixels, first_pixels, neighbours

BATCH_PIXELS = 40_000  # complete objects are tabulated about this many pixels at a time


class Fragments(NamedTuple):
    """The pieces of objects that go on beyond their tile."""

    tiles: np.ndarray
    numbers: np.ndarray  # within the tile
    sizes: np.ndarray  # in pixels
    groups: np.ndarray  # the first fragment that each is known to be joined to
    loose_ends: np.ndarray  # rows of (fragment, lesser key, greater key): links that lead out

    @classmethod
    def none(cls) -> "Fragments":
        nothing = np.empty(0, np.int64)
        return cls(nothing, nothing, nothing, nothing, nothing.reshape(0, 3))


class Unfinished(NamedTuple):
    """A tile's pixels whose objects go on elsewhere, and the number of each one's fragment."""

    pixels: Pixels
    numbers: np.ndarray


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


def join(parts: list[Fragments]) -> tuple[list[np.ndarray], Fragments]:
    """Batches of whole objects, as rows of (tile, number), and the fragments that are still open."""
    starts = np.cumsum([0, *(len(part.tiles) for part in parts)])
    shifted = [
        part._replace(groups=part.groups + start, loose_ends=part.loose_ends + np.array([start, 0, 0]))
        for part, start in zip(parts, starts, strict=False)
    ]
    tiles, numbers, sizes, groups, ends = (np.concatenate(columns) for columns in zip(*shifted, strict=True))

    # Both sides of a seam name a link by the same two keys.
    ends = ends[np.lexsort((ends[:, 2], ends[:, 1]))]
    [met] = np.nonzero((ends[1:, 1:] == ends[:-1, 1:]).all(1))
    edges = np.concatenate([[np.arange(len(tiles)), groups], [ends[met, 0], ends[met + 1, 0]]], 1)
    _, objects = connected_components(
        coo_array((np.ones(edges.shape[1]), edges), (len(tiles),) * 2), directed=False
    )
    ends = np.delete(ends, [*met, *met + 1], 0) if met.size else ends
    is_open = np.isin(objects, objects[ends[:, 0]])

    done = np.flatnonzero(~is_open)
    done = done[np.argsort(objects[done], kind="stable")]
    object_sizes = np.bincount(objects[done], sizes[done]).astype(np.int64)
    batch = ((np.cumsum(object_sizes) - object_sizes) // BATCH_PIXELS)[objects[done]]
    batches = np.split(np.column_stack([tiles[done], numbers[done]]), np.flatnonzero(np.diff(batch)) + 1)

    _, firsts, members = np.unique(objects[is_open], return_index=True, return_inverse=True)
    ends[:, 0] = (np.cumsum(is_open) - 1)[ends[:, 0]]
    return batches, Fragments(tiles[is_open], numbers[is_open], sizes[is_open], firsts[members], ends)


def gather(batch: np.ndarray, load: Callable[[int], Unfinished]) -> Pixels:
    """The pixels of a batch, loading one tile's at a time."""
    parts = [Pixels.none()]
    for tile in np.unique(batch[:, 0]):
        pixels, numbers = load(int(tile))
        parts.append(pixels.take(np.flatnonzero(np.isin(numbers, batch[batch[:, 0] == tile, 1]))))
    return Pixels.merged(parts)

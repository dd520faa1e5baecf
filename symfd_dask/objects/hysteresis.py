"""`seed_threshold`: only those connected areas above the threshold stay that somewhere exceed it too.

The areas are joined across tiles as objects are. A fragment's size is here its number of seed pixels.
"""

import numpy as np
from scipy import ndimage

from symfd_dask.objects.pixels import KEY_STEPS, ROW
from symfd_dask.objects.seams import Closed, Fragments
from symfd_dask.objects.thinning import COLUMN_STEPS, ROW_STEPS
from symfd_dask.objects.workspace import Workspace
from symfd_dask.tiling import Tile, Window, overlap, within

PREFIX = "seeds-"  # of what the joins save
_NEIGHBOURS = np.ones((3, 3), bool)


def _areas(measure: np.ndarray, threshold: float, seed_threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Their labels, and each label's number of seed pixels."""
    labels, count = ndimage.label(measure > threshold, _NEIGHBOURS)
    return labels, np.bincount(labels[measure > max(seed_threshold, threshold)], minlength=count + 1)


def thresholded(measure: np.ndarray, threshold: float, seed_threshold: float | None) -> np.ndarray:
    """The objects' pixels of a plane that is in memory whole."""
    if seed_threshold is None:
        return measure > threshold
    labels, seeds = _areas(measure, threshold, seed_threshold)
    return (seeds > 0)[labels]


def find_seeds(workspace: Workspace, index: int) -> None:
    settings, tile = workspace.settings, workspace.tiling[index]
    assert settings.seed_threshold is not None
    window = workspace.tiling.grown(tile, 1)
    measure = workspace.read_map("measure", tile.plane, window)
    labels, seeds = _areas(measure[within(tile.window, window)], settings.threshold, settings.seed_threshold)
    ends = _loose_ends(labels, measure > settings.threshold, tile, window)
    numbers, ends[:, 0] = np.unique(ends[:, 0], return_inverse=True)
    fragments = Fragments(np.full(len(numbers), index), numbers, seeds[numbers], np.arange(len(numbers)), ends)
    workspace.save(f"{PREFIX}{index}.fragments", fragments._asdict())

    undecided = np.zeros(len(seeds), bool)
    undecided[numbers] = seeds[numbers] == 0
    pixels = np.flatnonzero(undecided[labels]).astype(np.int32)
    sure = np.packbits((seeds > 0)[labels])
    workspace.save(f"{index}.seeded", {"sure": sure, "pixels": pixels, "numbers": labels.take(pixels)})


def _loose_ends(labels: np.ndarray, mask: np.ndarray, tile: Tile, window: Window) -> np.ndarray:
    """Rows of (label, lesser key, greater key) for the links that leave a tile. `mask` covers `window`."""
    outside = np.pad(mask, 1)
    outside[1:-1, 1:-1][within(tile.window, window)] = False
    rim = labels > 0
    rim[1:-1, 1:-1] = False
    rows, columns = np.nonzero(rim)
    ys, xs = rows + tile.corner[0], columns + tile.corner[1]
    which, bits = np.nonzero(
        outside[ys[:, None] + ROW_STEPS + 1 - window[0].start, xs[:, None] + COLUMN_STEPS + 1 - window[1].start]
    )
    keys = (ys * ROW + xs)[which]
    return np.column_stack([labels[rows, columns][which], *np.sort([keys, keys + KEY_STEPS[bits]], 0)])


def keep_seeded(workspace: Workspace, band: int) -> None:
    """Each tile's mask, now that it is known which areas have a seed elsewhere."""
    nodes = (workspace.load(f"{PREFIX}closed-{level}-{node}") for level, node in workspace.bands.above(band))
    closed = Closed(*map(np.concatenate, zip(*(Closed(**node) for node in nodes), strict=True)))
    seeded = np.isin(closed.objects, closed.objects[closed.sizes > 0])
    for index in workspace.bands.below(0, band):
        found = workspace.load(f"{index}.seeded")
        mask = np.unpackbits(found["sure"])
        mask[found["pixels"]] = np.isin(found["numbers"], closed.numbers[seeded & (closed.tiles == index)])
        workspace.save(f"{index}.kept", {"mask": np.packbits(mask)})


def read_kept(workspace: Workspace, tile: Tile, window: Window) -> np.ndarray:
    """The mask in a window of a tile's plane."""
    mask = np.empty([part.stop - part.start for part in window], bool)
    for other in (workspace.tiling[at] for at in workspace.tiling.near(Tile(tile.index, tile.plane, window))):
        own = np.unpackbits(workspace.load(f"{other.index}.kept")["mask"], count=other.shape[0] * other.shape[1])
        shared = overlap(other.window, window)
        mask[within(shared, window)] = own.reshape(other.shape)[within(shared, other.window)]
    return mask

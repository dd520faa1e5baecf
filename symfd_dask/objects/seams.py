"""Objects that cross the seams of a plane's tiles: their pixels wait where they are until the object is whole."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.components import Closed, Fragments, link_keys, save_fragments
from symfd_dask.objects.pixels import COLUMN_STEPS, ROW, ROW_STEPS, Pixels, first_pixels, neighbours
from symfd_dask.objects.steps import EXCLUDED, TASK_BYTES, Workspace
from symfd_dask.tiling import Tile, Tiling, corner_of

JOINING = "joining"  # the name of their `joining_steps`
BATCH_PIXELS = 40_000  # whole objects are gathered about this many pixels at a time
_BATCH_BYTES, _COLUMN_BYTES = 60 * 10**6, 1500  # of a band's task, and for each pixel of its width


def seams_memory(tiling: Tiling) -> int:
    """Of a task that calls `objects_on_seams`."""
    return max(_BATCH_BYTES + _COLUMN_BYTES * tiling.shape[-1], TASK_BYTES)


def read_values(workspace: Workspace, tile: Tile, measure: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The maps at some of a tile's pixels, by their flat indices. Its `measure` is already read."""
    rows, columns = np.divmod(flat, tile.shape[1])
    values = np.full((len(flat), len(MAP_NAMES)), np.nan, np.float32)
    for name in workspace.settings.map_names if len(flat) else ():
        found = measure if name == "measure" else workspace.read(name, tile.plane, tile.window)
        values[:, MAP_NAMES.index(name)] = found[rows, columns]
    return values


def keys_of(tile: Tile, flat: np.ndarray) -> np.ndarray:
    rows, columns = np.divmod(flat, tile.shape[1])
    return (rows + tile.corner[0]) * ROW + columns + tile.corner[1]


def near_outside(workspace: Workspace, tile: Tile, keys: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Whether the image's border, the mask or a missing pixel lies within reach of each of a tile's pixels."""
    (ys, xs), (height, width) = np.divmod(keys, ROW), workspace.tiling.extent
    clearance = np.minimum(np.minimum(ys + 1, height - ys), np.minimum(xs + 1, width - xs)).astype(float)
    if len(keys) and workspace.has(EXCLUDED):
        margin = workspace.settings.max_radius
        window = workspace.tiling.grown(tile, margin)
        if (excluded := workspace.read(EXCLUDED, tile.plane, window)).any():
            from scipy.spatial import KDTree  # only masked images wait for it

            rim = np.argwhere(excluded & ~ndimage.binary_erosion(excluded, border_value=1)) + corner_of(window)
            distances = KDTree(rim).query(np.column_stack([ys, xs]), distance_upper_bound=margin + 0.5)[0]
            clearance = np.minimum(clearance, distances)
    return clearance < reach + 0.5


def set_unfinished_aside(workspace: Workspace, tile: Tile, pixels: Pixels) -> Pixels:
    """Save the pixels of objects that go on beyond a tile, and their fragments. Returns the other pixels."""
    linked = neighbours(pixels.keys, pixels.links)
    objects = first_pixels(linked)
    missing = np.packbits(linked.reshape(-1) >= 0, bitorder="little") ^ pixels.links
    [loose] = np.nonzero(missing)
    which, bits = np.nonzero(np.unpackbits(missing[loose, None], 1, bitorder="little"))
    firsts, owners = np.unique(objects[loose[which]], return_inverse=True)
    positions = np.column_stack(np.divmod(pixels.keys[loose[which]], ROW))
    keys = link_keys(
        workspace.tiling.shape, tile.plane, positions, np.column_stack([ROW_STEPS, COLUMN_STEPS])[bits]
    )

    numbers = np.full(len(objects), -1)
    numbers[firsts] = np.arange(len(firsts))
    numbers = numbers[objects]
    [unfinished] = np.nonzero(numbers >= 0)
    sizes = np.bincount(numbers[unfinished])[:, None]
    fragments = Fragments.of_tile(workspace.tiling, tile.index, np.arange(len(firsts)), sizes, owners, keys)
    save_fragments(workspace, JOINING, tile.index, fragments)
    if len(unfinished):
        workspace.save(f"{tile.index}.unfinished", pixels.take(unfinished)._asdict() | {"of": numbers[unfinished]})
    return pixels.take(np.flatnonzero(numbers < 0))


def objects_on_seams(workspace: Workspace, closed: Closed, row: int) -> Iterator[Pixels]:
    """The pixels of the objects that end in a row of tiles, in batches. These decide the objects' ids."""
    [ending] = np.nonzero(closed.rows == row)
    if not len(ending):
        return
    ending = ending[np.argsort(closed.components[ending], kind="stable")]
    _, firsts, owners = np.unique(closed.components[ending], return_index=True, return_inverse=True)
    sizes = closed.sums[ending[firsts], 0]
    batches = ((np.cumsum(sizes) - sizes) // BATCH_PIXELS)[owners]
    for ids in np.split(closed.ids[ending], np.flatnonzero(np.diff(batches)) + 1):
        yield _gathered(workspace, *np.divmod(ids, 1 << 32))


def _gathered(workspace: Workspace, tiles: np.ndarray, numbers: np.ndarray) -> Pixels:
    """The pixels of some fragments, loading one tile's at a time."""
    pieces = []
    for index in np.unique(tiles).tolist():
        columns = workspace.load(f"{index}.unfinished")
        [wanted] = np.nonzero(np.isin(columns.pop("of"), numbers[tiles == index]))
        pieces.append(Pixels(**columns).take(wanted))
    return Pixels.merged(pieces)

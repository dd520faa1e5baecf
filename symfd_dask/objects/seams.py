"""Objects that cross the seams of tiles: their pixels wait where they are until the object is whole."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.components import Closed, Fragments, link_keys, save_fragments
from symfd_dask.objects.pixels import ROW, STEPS, Pixels, divided, first_pixels, links_to, neighbours, places_of
from symfd_dask.objects.steps import EXCLUDED, Workspace
from symfd_dask.tiling import Tile, Tiling, corner_of

JOINING = "joining"  # the name of their `joining_steps`
BATCH_PIXELS = 40_000  # whole objects are gathered about this many pixels at a time
_COLUMN_BYTES = 1500  # of a band's task, for each pixel of its width


def seams_memory(tiling: Tiling, each: int) -> int:
    """Of a task that calls `objects_on_seams`, and takes so many bytes for each of their pixels."""
    return each * BATCH_PIXELS + _COLUMN_BYTES * tiling.shape[-1]


def read_values(workspace: Workspace, tile: Tile, measure: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """The maps at some of a tile's pixels, by their flat indices. Its `measure` is already read."""
    rows, columns = divided(flat, tile.shape[1])
    values = np.full((len(flat), len(MAP_NAMES)), np.nan, np.float32)
    for name in workspace.settings.map_names if len(flat) else ():
        found = measure if name == "measure" else workspace.read(name, tile.plane, tile.window)
        values[:, MAP_NAMES.index(name)] = found[rows, columns]
    return values


def keys_of(tile: Tile, flat: np.ndarray) -> np.ndarray:
    rows, columns = divided(flat, tile.shape[1])
    return (rows + tile.corner[0]) * ROW + columns + tile.corner[1]


def near_outside(workspace: Workspace, tile: Tile, keys: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Whether the image's border, the mask or a missing pixel lies within reach of each of a tile's pixels.

    It always does if it is the next one, however far apart a volume's planes are.
    """
    settings, places = workspace.settings, places_of(keys, workspace.tiling.dimensions)
    spacing, clearance = np.array(settings.steps), np.full(len(keys), np.inf)
    for along, size, step in zip(places.T, workspace.tiling.extent, spacing, strict=True):
        np.minimum(clearance, np.minimum(along, size - 1 - along) * step + 1, out=clearance)
    if len(keys) and workspace.has(EXCLUDED):
        margin = settings.max_radius
        window = workspace.tiling.grown(tile, settings.margins(margin))
        if (excluded := workspace.read(EXCLUDED, tile.plane, window)).any():
            from scipy.spatial import KDTree  # only masked images wait for it

            rim = np.argwhere(excluded & ~ndimage.binary_erosion(excluded, border_value=1)) + corner_of(window)
            slack = spacing.max() - 1
            distances = KDTree(rim * spacing).query(places * spacing, distance_upper_bound=margin + slack + 0.5)[0]
            clearance = np.minimum(clearance, distances - slack)
    return clearance < reach + 0.5


def set_unfinished_aside(workspace: Workspace, tile: Tile, pixels: Pixels) -> Pixels:
    """Save the pixels of objects that go on beyond a tile, and their fragments. Returns the other pixels."""
    dimensions = workspace.tiling.dimensions
    linked = neighbours(pixels.keys, pixels.links, dimensions)
    objects, missing = first_pixels(linked), links_to(linked) ^ pixels.links
    [loose] = np.nonzero(missing)
    which, bits = np.nonzero(missing[loose, None] >> np.arange(linked.shape[1]) & 1)
    firsts, owners = np.unique(objects[loose[which]], return_inverse=True)
    places = places_of(pixels.keys[loose[which]], dimensions)
    keys = link_keys(workspace.tiling.shape, tile.plane, places, STEPS[dimensions][bits])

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

"""Objects from a tile's maps: those inside it at once, and those on its seams when these are joined."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects import linking, thinning
from symfd_dask.objects.painting import Discs
from symfd_dask.objects.pixels import ROW, Pixels
from symfd_dask.objects.seams import Fragments, Unfinished, gather, split_at_seams
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Tables, tabulate
from symfd_dask.tiling import Plane, Tile, Tiling, Window, within


class Part(NamedTuple):
    """What a tile, or a batch of objects on seams, contributes."""

    tables: Tables
    discs: Discs


class Scan(NamedTuple):
    part: Part
    unfinished: Unfinished
    fragments: Fragments


def greatest_margin(settings: Settings) -> int:
    """How far beyond a tile `scan_tile` may ever look."""
    return thinning.MAX_STEPS + int(settings.min_length) + _reach(settings) + 4 if settings.curves else 1


def _reach(settings: Settings) -> int:
    """How far beyond a tile the thinned pixels must be sure."""
    return linking.REACH + settings.longest_spur + 2


def scan_tile(
    tiling: Tiling,
    tile: Tile,
    settings: Settings,
    read_mask: Callable[[Window], np.ndarray],
    read_map: Callable[[str], np.ndarray],
) -> Scan:
    """`read_mask` gives the thresholded measure in any window, and `read_map` the tile's own maps."""
    states, window, remaining = _settled_states(tiling, tile, settings, read_mask)
    own = within(tile.window, window)
    flat = np.flatnonzero(states[own] == thinning.ON)
    rows, columns = np.divmod(flat, tile.shape[1])
    in_states = (rows + own[0].start) * states.shape[1] + columns + own[1].start
    if settings.curves:
        linking.set_spurs_aside(states, remaining, settings.longest_spur)
        links = linking.link_curves(states, in_states, window[0].start * ROW + window[1].start)
    else:
        links = linking.link_blobs(states, in_states)
    values = np.full((len(flat), len(MAP_NAMES)), np.nan, np.float32)
    for name in settings.map_names if len(flat) else ():
        values[:, MAP_NAMES.index(name)] = read_map(name)[rows, columns]
    rows, columns = rows + tile.corner[0], columns + tile.corner[1]

    complete, unfinished, fragments = split_at_seams(Pixels(rows * ROW + columns, *links, values), tile.index)
    tables = tabulate(complete, settings, tile.plane)
    if settings.curves:
        discs = Discs(rows.astype(np.float64), columns.astype(np.float64), values[:, 2] / 2)
    else:
        discs = _blob_discs(tables)
    return Scan(Part(tables, discs), unfinished, fragments)


def finish_batch(batch: np.ndarray, load: Callable[[int], Unfinished], settings: Settings, plane: Plane) -> Part:
    tables = tabulate(gather(batch, load), settings, plane)
    nothing = Discs(np.empty(0), np.empty(0), np.empty(0, np.float32))  # each tile paints its own curve pixels
    return Part(tables, nothing if settings.curves else _blob_discs(tables))


def _blob_discs(tables: Tables) -> Discs:
    y, x = tables.points["y"], tables.points["x"]
    return Discs(y, x, tables.points.get("width", np.zeros(len(y), np.float32)) / 2)


def _settled_states(
    tiling: Tiling, tile: Tile, settings: Settings, read_mask: Callable[[Window], np.ndarray]
) -> tuple[np.ndarray, Window, np.ndarray]:
    """The final states from the smallest margin that leaves none unsure, their window, and the curves' pixels."""
    limit = greatest_margin(settings)
    margin = 48 + min(int(settings.min_length), 96)
    while True:
        rows, columns = tiling.grown(tile, min(margin, limit))
        mask = np.ascontiguousarray(read_mask((rows, columns)))
        bordered = slice(rows.start - 1, rows.stop + 1), slice(columns.start - 1, columns.stop + 1)
        if not settings.curves:
            return np.pad(mask.view(np.uint8), 1), bordered, np.empty(0, np.int64)
        height, width = tiling.shape[-2:]
        states = thinning.thin(mask, (rows.start > 0, rows.stop < height, columns.start > 0, columns.stop < width))
        remaining = thinning.drop_short(states, settings.min_length)
        needed = states[within(tiling.grown(tile, _reach(settings)), bordered)]
        if needed.max() < thinning.UNSURE or margin >= limit:
            return states, bordered, remaining
        margin *= 3

"""The steps from the maps of edges or ridges to curves.

Each tile is thinned to a skeleton and cleaned, and the branches inside it are tabulated at once. The others are
joined across the seams, and tabulated by the band in which they end.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import TypeVar

import numpy as np

from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.components import closed_above, joining_steps
from symfd_dask.objects.curves import linking, network, skeleton
from symfd_dask.objects.curves.cleaning.steps import cleaning_margin, cleaning_step, read_skeleton
from symfd_dask.objects.curves.geometry import geometry_of
from symfd_dask.objects.curves.sorting import Sender
from symfd_dask.objects.hysteresis import hysteresis_steps, read_mask
from symfd_dask.objects.numbering import CURVES, POINTS, Numbering, Statistics, list_partitions, number_objects
from symfd_dask.objects.painting import Discs, paint_labels
from symfd_dask.objects.pixels import NO_ANCHOR, ROW, Pixels, divided, in_window, places_of
from symfd_dask.objects.seams import (
    JOINING,
    keys_of,
    near_outside,
    objects_on_seams,
    read_values,
    seams_memory,
    set_unfinished_aside,
)
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, renumbered, row_count
from symfd_dask.tiling import Plane, Tile, Window, corner_of, shape_of, widened, within

_PIXEL_BYTES = 350  # for each one of a window's skeleton or threshold, while its tile is traced
_DENSITY = 1 / 4  # the share of such pixels that is planned for; dense tissue has an eighth
_SEAM_BYTES = 1500  # for each pixel of a batch
_WINDOW_BYTES = 12  # for each pixel that is read for thinning
Found = TypeVar("Found")


class CurveExtractor(Extractor):
    has_curves = True

    @property
    def images(self) -> list[str]:
        return [IMAGE] if self.settings.clean else []

    @property
    def margin(self) -> int:
        return max(super().margin, 2 * cleaning_margin(self.settings) if self.settings.clean else 0)

    def steps(self) -> list[Step]:
        return self.tracing_steps() + self.storing_steps()

    def tracing_steps(self) -> list[Step]:
        """The last of them is the numbering."""
        return [
            *hysteresis_steps(self),
            *self.skeleton_steps(),
            *joining_steps(self.bands, JOINING),
            Step("seams", tabulate_seams, len(self.bands), memory=seams_memory(self.tiling, _SEAM_BYTES)),
            *network.following_steps(self),
            Step("numbering", number_curves, 1),
        ]

    def skeleton_steps(self) -> list[Step]:
        """The last of them calls `save_traced` for each tile."""
        settings, tiling = self.settings, self.tiling
        margin, reads = _greatest_margin(settings), {EXCLUDED: settings.max_radius}
        lines = int(_PIXEL_BYTES * _DENSITY * math.prod(tiling.largest_window(0)))
        if not settings.clean:
            reads |= dict.fromkeys(settings.map_names, 0) | {"measure": margin}
        return [
            *([cleaning_step(self)] if settings.clean else []),
            Step.over(
                tiling,
                "tracing",
                trace_tile,
                memory=max(_WINDOW_BYTES * math.prod(tiling.largest_window(margin)), lines),
                reads=reads,
                margin=margin,
                bulky=(".points", ".discs"),
            ),
        ]

    def storing_steps(self) -> list[Step]:
        settings, tiling, bands = self.settings, self.tiling, self.bands
        return [
            Step("curves", network.store_curves, len(bands)),
            Step.over(tiling, "objects", store_objects, writes=("points",)),
            Step.over(
                tiling,
                "painting",
                paint_curves,
                follows=True,
                margin=settings.margins(settings.max_radius),
                local=True,
                writes=super().labels,
            ),
        ]

    def empty_tables(self) -> dict[str, Columns]:
        return network.empty_tables(self.settings)


def _sure_margin(settings: Settings) -> int:
    """How far beyond a tile the skeleton must be as in the whole image."""
    return linking.REACH + settings.longest_spur + 2


def _greatest_margin(settings: Settings) -> int:
    return skeleton.MAX_STEPS + int(settings.min_length) + _sure_margin(settings) + 4


def _thinned(
    workspace: Workspace, tile: Tile, read: Callable[..., tuple[np.ndarray, Found]], reserved: ExitStack
) -> tuple[np.ndarray, Window, np.ndarray, Found]:
    """From the least margin that leaves no pixel unsure: (states, their window, those on, what else was read)."""
    settings, tiling = workspace.settings, workspace.tiling
    margin, limit = 48 + min(int(settings.min_length), 96), _greatest_margin(settings)
    while True:
        rows, columns = window = tiling.grown(tile, min(margin, limit))
        mask, found = read(workspace, tile, window)
        reserved.close()  # that for a narrower margin
        reserved.enter_context(workspace.reserving(_PIXEL_BYTES * int(np.count_nonzero(mask))))
        height, width = tiling.extent
        cut_sides = rows.start > 0, rows.stop < height, columns.start > 0, columns.stop < width
        states, pixels = skeleton.thin(mask, cut_sides)
        remaining = skeleton.drop_short(states, pixels, settings.min_length, settings.clean)
        window = widened(window, 1)
        needed = states[within(tiling.grown(tile, _sure_margin(settings)), window)]
        if needed.max() < skeleton.UNSURE or margin >= limit:
            return states, window, remaining, found
        margin *= 3


def _on_tile(tile: Tile, window: Window, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of flat indices into a window, those that lie in a tile: as they are, and as indices into the tile."""
    inside, (rows, columns) = in_window(*divided(pixels, shape_of(window)[1]), within(tile.window, window))
    return pixels[inside], rows * tile.shape[1] + columns


def _raw_pixels(workspace: Workspace, tile: Tile, reserved: ExitStack) -> tuple[Pixels, float]:
    """Those of the thinned threshold, and the measure's peak."""
    states, window, remaining, measure = _thinned(workspace, tile, read_mask, reserved)
    (own, flat), (top, left) = _on_tile(tile, window, remaining), corner_of(window)
    longest = workspace.settings.longest_spur
    linking.set_spurs_aside(states, remaining, longest)
    keys, links = keys_of(tile, flat), linking.link_curves(states, own, top * ROW + left)
    cut = near_outside(workspace, tile, keys, longest)  # thinning shortens a line at its ends
    measure = measure[within(tile.window, widened(window, -1))]
    return Pixels(keys, *links, read_values(workspace, tile, measure, flat), cut), measure.max()


def _clean_pixels(workspace: Workspace, tile: Tile, reserved: ExitStack) -> tuple[Pixels, float]:
    """Likewise, of the cleaned skeleton. Curves end in the middles of merged junctions."""
    states, window, remaining, merged = _thinned(workspace, tile, read_skeleton, reserved)
    (own, flat), (top, left) = _on_tile(tile, window, remaining), corner_of(window)
    _, nodes = in_window(*divided(merged["nodes"], ROW), window)
    states[nodes] = np.where(states[nodes] == skeleton.ON, linking.NODE, states[nodes])
    links, kinds, anchors = linking.link_curves(states, own, top * ROW + left)
    anchored = np.flatnonzero(anchors != NO_ANCHOR)
    moved = anchored[np.isin(anchors.flat[anchored], merged["nodes"])]
    anchors.flat[moved] = merged["middles"][np.searchsorted(merged["nodes"], anchors.flat[moved])]
    keys, found = keys_of(tile, flat), workspace.load(f"{tile.index}.values")
    values = found["values"].take(np.searchsorted(found["keys"], keys), 0)
    cut = near_outside(workspace, tile, keys, np.fmax(values[:, MAP_NAMES.index("width")] / 2, 2))
    return Pixels(keys, links, kinds, anchors, values, cut), found["peak"][0]


def trace_tile(workspace: Workspace, index: int) -> None:
    tile = workspace.tiling[index]
    with ExitStack() as reserved:
        pixels, peak = (_clean_pixels if workspace.settings.clean else _raw_pixels)(workspace, tile, reserved)
        save_traced(workspace, tile, pixels, peak)


def save_traced(workspace: Workspace, tile: Tile, pixels: Pixels, peak: float) -> None:
    """Tabulate the curves that lie inside a tile, and set the others aside."""
    places = places_of(pixels.keys, workspace.tiling.dimensions).astype(np.int32)
    workspace.save(f"{tile.index}.discs", Discs(places, pixels.values[:, MAP_NAMES.index("width")] / 2)._asdict())
    pixels = set_unfinished_aside(workspace, tile, pixels)
    statistics, ends = _save_partition(workspace, str(tile.index), pixels, tile.plane, peak)
    workspace.save(f"{tile.index}.ends", statistics._asdict() | ends)


def _save_partition(
    workspace: Workspace, name: str, pixels: Pixels, plane: Plane, peak: float = 0.0
) -> tuple[Statistics, Columns]:
    """Returns its statistics, and its curves' ends."""
    points, curves, ends = geometry_of(workspace.settings).tabulate(pixels, workspace.settings, plane)
    for table, columns in (("points", points), ("curves", curves)):
        if row_count(columns):
            workspace.save(f"{name}.{table}", columns)
    return Statistics.of(points, curves, peak), ends


def tabulate_seams(workspace: Workspace, band: int) -> None:
    """Also lists the band's partitions, and sends their curves' ends to the bands in which they lie."""
    closed, sender, partitions = closed_above(workspace, JOINING, band), Sender(workspace, band), {}
    for row in workspace.bands.rows(band):
        for index in workspace.bands.tiles(row):
            ends = workspace.load(f"{index}.ends")
            partitions[str(index)] = Statistics.taken_from(ends)
            sender.add(row, ends)
        for number, pixels in enumerate(objects_on_seams(workspace, closed, row)):
            name = f"seams-{row}-{number}"
            partitions[name], ends = _save_partition(workspace, name, pixels, workspace.tiling[index].plane)
            sender.add(row, ends)
    sender.close()
    list_partitions(workspace, band, partitions)


def number_curves(workspace: Workspace, _: int) -> None:
    number_objects(workspace, network.number_networks(workspace))


def store_objects(workspace: Workspace, index: int) -> None:
    for name, before in Numbering(workspace).stored_by(index):
        points = renumbered(workspace.load(f"{name}.points"), before[CURVES])
        workspace.write_table("points", points, int(before[POINTS]))


def paint_curves(workspace: Workspace, index: int) -> None:
    """Without their ids, and so from nothing but the tracing of the tiles nearby."""
    tile = workspace.tiling[index]
    near = workspace.tiling.near(tile, workspace.settings.margins(workspace.settings.max_radius))
    paint_labels(workspace, tile, [(Discs(**workspace.load(f"{other}.discs")), None) for other in near])

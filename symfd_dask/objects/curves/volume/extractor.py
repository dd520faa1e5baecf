"""The steps from a volume's maps to linked voxels. From there on, filaments go the way of a plane's curves.

Each tile cleans its surroundings too, and keeps its own voxels. Tracing then reads the neighbours', so that both
sides of a seam agree on every link.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from symfd_dask.objects.curves.extractor import CurveExtractor, save_traced
from symfd_dask.objects.curves.volume.bridging import LONGEST, bridged
from symfd_dask.objects.curves.volume.graph import Graph
from symfd_dask.objects.curves.volume.rims import without_rims
from symfd_dask.objects.curves.volume.thinning import thinned
from symfd_dask.objects.pixels import (
    JUNCTION_KIND,
    LINE_KIND,
    NO_ANCHOR,
    Pixels,
    are_in,
    links_to,
    neighbours,
    places_of,
)
from symfd_dask.objects.seams import near_outside
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Step, Workspace
from symfd_dask.objects.tables import joined_columns, taken
from symfd_dask.objects.voxels import WIDTH, WINDOW_BYTES, Voxels
from symfd_dask.tiling import Tile, Window, corner_of, widened

_SPUR = 1.5  # in widths: what thinning leaves at a bump
_CUT = 0.75  # in widths: how far short of missing voxels a filament may fade


class FilamentExtractor(CurveExtractor):
    @property
    def margin(self) -> int:
        return max(_margins(self.settings))

    def skeleton_steps(self) -> list[Step]:
        settings, tiling, margins = self.settings, self.tiling, _margins(self.settings)
        return [
            Step.over(
                tiling,
                "cleaning",
                clean_tile,
                memory=WINDOW_BYTES * math.prod(tiling.largest_window(margins)),
                reads=dict.fromkeys((*settings.map_names, *self.images, EXCLUDED), margins),
                bulky=(".skeleton",),
            ),
            Step.over(
                tiling,
                "tracing",
                trace_tile,
                reads={EXCLUDED: settings.margins(settings.max_radius)},
                margin=2,
                bulky=(".points", ".discs"),
            ),
        ]


def _margins(settings: Settings) -> list[int]:
    """They hold a piece that is too short, or a gap with the tip before it."""
    return [
        margin + 2 for margin in settings.margins(max(1.2 * settings.min_length, LONGEST * settings.widths[1]))
    ]


def clean_tile(workspace: Workspace, index: int) -> None:
    settings, tile = workspace.settings, workspace.tiling[index]
    window = workspace.tiling.grown(tile, _margins(settings))
    voxels = thinned(Voxels.read(workspace, tile, window), settings.steps)
    spacing, checked = np.array(settings.steps), settings.clean and workspace.has(IMAGE)
    sample, extent = _sampler(workspace, tile, window), workspace.tiling.extent
    if checked:
        voxels = without_rims(voxels, sample, extent, spacing, settings.widths[1])
    graph, peak = Graph.of(voxels.keys, voxels.values, spacing), voxels.peak
    del voxels
    graph = graph.pruned(_SPUR * graph.widths)
    if checked:
        graph = bridged(graph, sample, settings.widths[1])
    if settings.clean:
        graph = graph.pruned(np.maximum(_SPUR * graph.widths, settings.min_length)).trimmed(extent)
    graph = graph.take(graph.piece_lengths() >= settings.min_length)
    skeleton = {
        "keys": graph.keys,
        "links": links_to(graph.linked),
        "values": graph.values,
        "middles": graph.middles(),
    }
    own = taken(skeleton, np.flatnonzero(are_in(places_of(graph.keys, 3), tile.window)))
    workspace.save(f"{index}.skeleton", own | {"peak": np.array([peak])})


def _sampler(workspace: Workspace, tile: Tile, window: Window) -> Callable[[np.ndarray], np.ndarray]:
    read = cache(lambda name: workspace.read(name, tile.plane, window))

    def sample(places: np.ndarray) -> np.ndarray:
        at = tuple(np.moveaxis((places - corner_of(window)).clip(0, np.subtract(read(IMAGE).shape, 1)), -1, 0))
        return np.where(
            read(EXCLUDED)[at] if workspace.has(EXCLUDED) else False, np.nan, read(IMAGE)[at].astype(float)
        )

    return sample


def trace_tile(workspace: Workspace, index: int) -> None:
    tile, pieces = workspace.tiling[index], []
    for other in workspace.tiling.near(tile, 2):
        piece = workspace.load(f"{other}.skeleton")
        del piece["peak"]
        pieces.append(taken(piece, np.flatnonzero(are_in(places_of(piece["keys"], 3), widened(tile.window, 2)))))
    near = joined_columns(pieces)
    near = taken(near, np.argsort(near["keys"]))
    keys, linked = near["keys"], neighbours(near["keys"], near["links"], 3)  # of two voxels, the later one decides
    is_fork = np.count_nonzero(linked >= 0, 1) > 2
    middles = np.append(np.where(is_fork & (near["middles"] == NO_ANCHOR), keys, near["middles"]), NO_ANCHOR)

    [own] = np.nonzero(are_in(places_of(keys, 3), tile.window))
    is_line, linked = middles[own] == NO_ANCHOR, linked[own]
    anchors = np.where(is_line[:, None], np.sort(middles[linked])[:, :-3:-1], NO_ANCHOR)
    links = links_to(np.where(is_line[:, None] & (middles[linked] == NO_ANCHOR), linked, -1))
    kinds, values = np.where(is_line, LINE_KIND, JUNCTION_KIND).astype(np.int8), near["values"][own]
    cut = near_outside(workspace, tile, keys[own], np.fmax(_CUT * values[:, WIDTH], 2))
    peak = workspace.load(f"{index}.skeleton")["peak"][0]
    save_traced(workspace, tile, Pixels(keys[own], links, kinds, anchors, values, cut), peak)

"""The step that cleans each tile's skeleton, and reading what it leaves.

A tile cleans its surroundings too, and keeps its own pixels. Tracing then reads the neighbours' pixels, so curves
cross a seam unbroken even where two tiles have judged a tangle on it differently.
"""

import math

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.curves.cleaning import bridging, hairlines, junctions, pruning
from symfd_dask.objects.curves.cleaning.sketch import Sketch
from symfd_dask.objects.hysteresis import read_mask
from symfd_dask.objects.pixels import ROW, flat_steps
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, joined_columns, taken
from symfd_dask.tiling import Tile, Window, corner_of, shape_of, within

_LONGEST_TWIG = 100  # pixels; a larger `min_length` prunes no longer dead ends, which bounds the margin
_SCRAP = 0.15  # in `min_length`; a piece with less does not even take part in bridging
_WINDOW_BYTES = 90  # for each pixel: the maps, the image and the sketch


def cleaning_margin(settings: Settings) -> int:
    return int(2 * bridging.REACH * settings.widths[1] + min(settings.min_length, _LONGEST_TWIG)) + 8


def cleaning_step(extractor: Extractor) -> Step:
    tiling, margin = extractor.tiling, cleaning_margin(extractor.settings)
    reads = dict.fromkeys((*extractor.settings.map_names, IMAGE, EXCLUDED), margin)
    memory = _WINDOW_BYTES * math.prod(tiling.largest_window(margin))
    return Step.over(tiling, "cleaning", clean_tile, memory=memory, reads=reads, bulky=(".skeleton", ".values"))


def clean_tile(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    window = tiling.grown(tile, cleaning_margin(settings))
    mask, measure = read_mask(workspace, tile, window)
    keys, nodes, middles = np.empty((3, 0), np.int64)
    values = np.empty((0, len(MAP_NAMES)), np.float32)
    if mask.any():
        maps = {name: workspace.read(name, tile.plane, window) for name in settings.map_names[1:]}
        maps["measure"] = measure
        image = workspace.read(IMAGE, tile.plane, window) if workspace.has(IMAGE) else None
        sketch = Sketch(mask, maps, image, workspace.read_outside(tile.plane, window), settings)
        merged = clean(sketch)
        corner, inner = np.array(corner_of(window)) - 1, np.zeros(sketch.states.shape, bool)
        inner[1:-1, 1:-1][within(tile.window, window)] = True
        pixels, is_inner = np.flatnonzero(sketch.states.view(bool) & inner), inner.take(merged[0])
        keys, nodes, middles = (
            (sketch.places(flat) + corner) @ (ROW, 1)
            for flat in (pixels, merged[0][is_inner], merged[1][is_inner])
        )
        values = np.full((len(pixels), len(MAP_NAMES)), np.nan, np.float32)
        for name in maps:
            values[:, MAP_NAMES.index(name)] = sketch.values(name, pixels)
        values[:, 0] = sketch.map("measure").take(pixels)  # its own, which is low across a gap
        if image is not None and settings.widths[0] < hairlines.FINEST_SCALE:
            hairlines.measure_hairlines(image.astype(np.float32), sketch.places(pixels) - 1, values)
    workspace.save(f"{index}.skeleton", {"keys": keys, "nodes": nodes, "middles": middles})
    peak = measure[within(tile.window, window)].max()
    workspace.save(f"{index}.values", {"keys": keys, "values": values, "peak": peak[None]})


def clean(sketch: Sketch) -> tuple[np.ndarray, np.ndarray]:
    """Turn a sketch's mask into its skeleton. Returns what `merge_junctions` does."""
    if not sketch.is_of_edges:
        _drop_mirrored(sketch)
        _part_polarities(sketch.flat, flat_steps(sketch.states), sketch.map("height"))
    sketch.thin()
    pruning.fill_pinholes(sketch)
    pruning.trim_tips(sketch)
    pruning.prune(sketch, 0)
    shortest = min(sketch.settings.min_length, _LONGEST_TWIG)
    pruning.drop_pieces(sketch, _SCRAP * shortest)
    bridging.bridge_gaps(sketch)
    pruning.fill_pinholes(sketch)
    pruning.drop_rungs(sketch)
    pruning.trim_tips(sketch)
    pruning.prune(sketch, shortest)
    pruning.prune(sketch, shortest)  # what was a fork of twigs is now a twig
    pruning.drop_pieces(sketch, shortest)
    sketch.states[sketch.outside] = 0
    return junctions.merge_junctions(sketch)


def _drop_mirrored(sketch: Sketch) -> None:
    """Past the border the image is made up, and so is a ridge that has a flank there."""
    rim = sketch.states.copy()
    reach = int(sketch.settings.widths[1]) // 2 + 2
    rim[reach:-reach, reach:-reach] = 0
    pixels = np.flatnonzero(rim.view(bool))
    angles, radii = sketch.values("orientation", pixels), sketch.widths(pixels) / 2
    places, spans = sketch.places(pixels), np.abs([np.cos(angles), np.sin(angles)]).T * radii[:, None]
    beyond = (places - spans < 0.5) | (places + spans > np.subtract(rim.shape, 1.5))
    sketch.flat[pixels[beyond.any(1)]] = 0


@kernel
def _part_polarities(states: np.ndarray, steps: np.ndarray, heights: np.ndarray) -> None:
    """Where a bright ridge touches a dark one, the fainter gives way."""
    for pixel in range(len(states)):
        if states[pixel]:
            for step in steps:
                other = heights[np.uint64(pixel + step)]
                if other * heights[pixel] < 0 and abs(other) >= abs(heights[pixel]) and states[pixel + step]:
                    states[pixel] = 2
    for pixel in range(len(states)):
        states[pixel] &= 1


def read_skeleton(workspace: Workspace, tile: Tile, window: Window) -> tuple[np.ndarray, Columns]:
    """Its mask in a window around a tile; and the keys of the `nodes`' pixels, with their `middles`."""
    near = workspace.tiling.near(Tile(tile.index, tile.plane, window))
    found = joined_columns([workspace.load(f"{index}.skeleton") for index in near])
    places, shape = np.column_stack(np.divmod(found.pop("keys"), ROW)) - corner_of(window), shape_of(window)
    mask = np.zeros(shape, bool)
    mask[*places[((places >= 0) & (places < shape)).all(1)].T] = True
    return mask, taken(found, np.argsort(found["nodes"]))

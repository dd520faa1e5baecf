"""The step that cleans each tile's skeleton, and reading what it leaves.

A tile cleans its surroundings too, and keeps its own pixels. Tracing then reads the neighbours' pixels, so curves
cross a seam unbroken even where two tiles have judged a tangle on it differently.
"""

import math

import numpy as np

from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.objects.curves.cleaning import bridging, hairlines, junctions, pruning
from symfd_dask.objects.curves.cleaning.pinholes import fill_pinholes
from symfd_dask.objects.curves.cleaning.sketch import LearnedSketch, Sketch
from symfd_dask.objects.hysteresis import read_mask
from symfd_dask.objects.pixels import ROW, divided, flat_steps, in_window
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, joined_columns, taken
from symfd_dask.tiling import Tile, Window, corner_of, shape_of, within

_LONGEST_TWIG = 100  # pixels; a larger `min_length` prunes no longer dead ends, which bounds the margin
_SCRAP = 0.15  # in `min_length`; a piece with less does not even take part in bridging
_WINDOW_BYTES = 40  # for each pixel: the maps, the image and the sketch
_MASK_BYTES = 285  # more for each one above the threshold, over the narrowest width
_USUAL_SHARE, _MOST_SHARE = 0.3, 0.9  # of such pixels: beyond dense tissue's, and in a mesh of both polarities


def cleaning_margin(settings: Settings) -> int:
    return int((bridging.REACH + 1) * settings.widths[1] + min(settings.min_length, _LONGEST_TWIG)) + 8


def cleaning_step(extractor: Extractor) -> Step:
    tiling, margin = extractor.tiling, cleaning_margin(extractor.settings)
    reads = dict.fromkeys((*extractor.settings.map_names, IMAGE, EXCLUDED), margin)
    pixels = math.prod(tiling.largest_window(margin))
    usual, most = (_task_bytes(extractor.settings, pixels, share) for share in (_USUAL_SHARE, _MOST_SHARE))
    bulky = ".skeleton", ".values"
    return Step.over(tiling, "cleaning", clean_tile, memory=usual, reserved=most, reads=reads, bulky=bulky)


def _task_bytes(settings: Settings, pixels: int, share: float) -> int:
    return int((_WINDOW_BYTES + _MASK_BYTES / max(settings.widths[0], 3) * share) * pixels)


def clean_tile(workspace: Workspace, index: int) -> None:
    tile = workspace.tiling[index]
    window = workspace.tiling.grown(tile, cleaning_margin(workspace.settings))
    mask, measure = read_mask(workspace, tile, window)
    with workspace.reserving(_task_bytes(workspace.settings, mask.size, np.count_nonzero(mask) / mask.size)):
        _save_cleaned(workspace, tile, window, mask, measure)


def _save_cleaned(workspace: Workspace, tile: Tile, window: Window, mask: np.ndarray, measure: np.ndarray) -> None:
    settings = workspace.settings
    keys, nodes, middles = np.empty((3, 0), np.int64)
    values = np.empty((0, len(MAP_NAMES)), np.float32)
    if mask.any():
        maps = {name: workspace.read(name, tile.plane, window) for name in settings.map_names[1:]}
        maps["measure"] = measure
        has_hairlines = settings.widths[0] < hairlines.FINEST_SCALE
        reads_image = workspace.has(IMAGE) and (has_hairlines or not settings.learned)
        image = workspace.read(IMAGE, tile.plane, window) if reads_image else None
        outside = workspace.read_outside(tile.plane, window)
        if settings.learned:
            sketch: Sketch = LearnedSketch(mask, maps, outside, settings)
        else:
            sketch = Sketch(mask, maps, image, outside, settings)
        merged = clean(sketch)
        (top, left), inner = np.array(corner_of(window)) - 1, np.zeros(sketch.states.shape, bool)
        inner[1:-1, 1:-1][within(tile.window, window)] = True
        pixels, is_inner = sketch.pixels[inner.take(sketch.pixels)], inner.take(merged[0])
        keys, nodes, middles = (
            (rows + top) * ROW + columns + left
            for rows, columns in map(sketch.rows_and_columns, (pixels, merged[0][is_inner], merged[1][is_inner]))
        )
        values = sketch.values(pixels)
        values[:, [name not in maps for name in MAP_NAMES]] = np.nan  # the sketch has stand-ins
        if image is not None and has_hairlines:
            hairlines.measure_hairlines(image.astype(np.float32), sketch.places(pixels) - 1, values)
    workspace.save(f"{tile.index}.skeleton", {"keys": keys, "nodes": nodes, "middles": middles})
    peak = measure[within(tile.window, window)].max()
    workspace.save(f"{tile.index}.values", {"keys": keys, "values": values, "peak": peak[None]})


def clean(sketch: Sketch) -> tuple[np.ndarray, np.ndarray]:
    """Turn a sketch's mask into its skeleton. Returns what `merge_junctions` does."""
    if not (sketch.is_of_edges or sketch.settings.learned):
        _drop_mirrored(sketch)
        if len(sketch.settings.signs) > 1:
            _part_polarities(sketch)
    sketch.add(np.flatnonzero(sketch.flat.view(bool)))
    fill_pinholes(sketch)
    pruning.trim_tips(sketch)
    pruning.prune(sketch, 0)
    shortest = min(sketch.settings.min_length, _LONGEST_TWIG)
    pruning.drop_pieces(sketch, _SCRAP * shortest)
    bridging.bridge_gaps(sketch)
    fill_pinholes(sketch)
    pruning.drop_rungs(sketch)
    pruning.trim_tips(sketch)
    pruning.prune(sketch, shortest)
    pruning.prune(sketch, shortest)  # what was a fork of twigs is now a twig
    pruning.drop_pieces(sketch, shortest)
    sketch.erase(sketch.pixels[sketch.outside.take(sketch.pixels)])
    return junctions.merge_junctions(sketch)


def _drop_mirrored(sketch: Sketch) -> None:
    """Past the border the image is made up, and so is a ridge that has a flank there."""
    rim = sketch.states.copy()
    reach = int(sketch.settings.widths[1]) // 2 + 2
    rim[reach:-reach, reach:-reach] = 0
    pixels = np.flatnonzero(rim.view(bool))
    _, angles, widths, _ = np.ascontiguousarray(sketch.read(pixels).T)
    radii = widths / 2
    places, spans = sketch.places(pixels), np.abs([np.cos(angles), np.sin(angles)]).T * radii[:, None]
    beyond = (places - spans < 0.5) | (places + spans > np.subtract(rim.shape, 1.5))
    sketch.flat[pixels[beyond.any(1)]] = 0


def _part_polarities(sketch: Sketch) -> None:
    """Where a bright ridge touches a dark one, the fainter gives way."""
    heights, states = sketch.maps["height"], sketch.states
    is_dark = np.pad(heights < 0, 1).view(np.uint8)
    signs = (states + (states & is_dark)).ravel()  # 1 on the former, and 2 on the latter
    near = signs[:-2] | signs[1:-1] | signs[2:]
    near = near[: -2 * sketch.stride] | near[sketch.stride : -sketch.stride] | near[2 * sketch.stride :]
    touching = (
        np.flatnonzero((near == 3) & (signs[sketch.stride + 1 : -sketch.stride - 1] > 0)) + sketch.stride + 1
    )
    own, opposite = np.abs(sketch.read(touching)[:, -1]), 3 - signs.take(touching)
    for step in flat_steps(states):
        [pixels] = np.nonzero(signs.take(touching + step) == opposite)
        other = np.abs(sketch.read(touching[pixels] + step)[:, -1])
        sketch.flat[touching[pixels[other >= own[pixels]]]] = 0


def read_skeleton(workspace: Workspace, tile: Tile, window: Window) -> tuple[np.ndarray, Columns]:
    """Its mask in a window around a tile; and the keys of the `nodes`' pixels, with their `middles`."""
    near = workspace.tiling.near(Tile(tile.index, tile.plane, window))
    found = joined_columns([workspace.load(f"{index}.skeleton") for index in near])
    mask = np.zeros(shape_of(window), bool)
    mask[in_window(*divided(found.pop("keys"), ROW), window)[1]] = True
    return mask, taken(found, np.argsort(found["nodes"]))

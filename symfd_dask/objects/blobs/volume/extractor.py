"""The steps from a volume's maps to its blobs. Each belongs to the tile that holds its peak."""

import math
from collections.abc import Iterable
from itertools import chain, repeat

import numpy as np
from scipy import ndimage

from symfd_dask.objects.blobs.centres import discs_of, number_blobs
from symfd_dask.objects.blobs.volume.centres import peak_reach, peaks_of, refined, refining_margins
from symfd_dask.objects.blobs.volume.crossings import are_crossings, crossing_margins
from symfd_dask.objects.blobs.volume.outlines import Outline, Scene, outline_reach, shape_columns, smoothing_of
from symfd_dask.objects.curves import network
from symfd_dask.objects.hysteresis import hysteresis_steps
from symfd_dask.objects.numbering import Numbering, Statistics, list_partitions
from symfd_dask.objects.painting import paint_labels
from symfd_dask.objects.pixels import STRIDES, are_in, places_of
from symfd_dask.objects.seams import near_outside
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.shapes import mean_intensities
from symfd_dask.objects.smoothing import without_holes
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, completed, joined_columns, renumbered, row_count, with_units
from symfd_dask.objects.voxels import HEIGHT, MEASURE, WIDTH, WINDOW_BYTES, Voxels
from symfd_dask.tiling import FAN_IN, Margin, Plane, Tile, corner_of

_IMAGE_BYTES = 16  # for each voxel of a window, in its several forms


class BallExtractor(Extractor):
    @property
    def labels(self) -> tuple[str, ...]:
        return (*super().labels, "outlines") if self.settings.outlines else super().labels

    @property
    def images(self) -> list[str]:
        if self.settings.outlines:
            return [IMAGE, *(f"channel {name}" for name in self.settings.channels)]
        return [IMAGE] if self.settings.clean else []

    def steps(self) -> list[Step]:
        settings, tiling = self.settings, self.tiling
        peaks, image, outlines = _peak_margins(settings), _image_margins(settings), _outline_margins(settings)
        reads: dict[str, Margin] = dict.fromkeys(settings.map_names, peaks)
        reads |= {IMAGE: image, EXCLUDED: settings.margins(settings.max_radius)}
        memory = max(
            each * math.prod(tiling.largest_window(margin))
            for each, margin in ((WINDOW_BYTES, peaks), (_IMAGE_BYTES, image))
        )
        outlining = Step.over(
            tiling,
            "outlines",
            outline_tile,
            memory=_IMAGE_BYTES * math.prod(tiling.largest_window(outlines)),
            reads=dict.fromkeys((*self.images, EXCLUDED), outlines),
            margin=_rival_margins(settings),
            bulky=(".outlines",),
        )
        return [
            *hysteresis_steps(self),
            Step.over(tiling, "centres", locate_tile, memory=memory, reads=reads, bulky=(".blobs",)),
            *([outlining] if settings.outlines else []),
            Step("counting", count_blobs, len(self.bands), quick=len(self.bands) <= FAN_IN),
            Step("numbering", number_blobs, 1),
            Step.over(tiling, "objects", store_blobs, margin=outlines, writes=("points", *self.labels)),
        ]

    def empty_tables(self) -> dict[str, Columns]:
        settings, none = self.settings, np.empty((0, 3), int)
        blobs = _blobs(none, np.empty((0, 5), np.float32), np.empty(0, bool))
        if settings.outlines:
            blobs |= _measured([], none, np.empty(0, int), repeat(np.empty((0, 0, 0))), settings)
        return network.empty_tables(settings) | {"points": _points(blobs, settings, self.tiling[0].plane)}


def _peak_margins(settings: Settings) -> list[int]:
    return [margin + 1 for margin in settings.margins(peak_reach(settings))]


def _image_margins(settings: Settings) -> list[int]:
    return list(map(max, refining_margins(settings), crossing_margins(settings)))


def _outline_margins(settings: Settings) -> list[int]:
    """A centre may lie outside its tile, and the image is smoothed."""
    return [margin + 3 for margin in settings.margins(outline_reach(settings) + 0.7 * settings.widths[1])]


def _rival_margins(settings: Settings) -> list[int]:
    return [2 * margin for margin in _outline_margins(settings)]


def _blobs(places: np.ndarray, values: np.ndarray, cut: np.ndarray) -> Columns:
    columns = {
        "measure": values[:, MEASURE],
        "width": values[:, WIDTH],
        "height": values[:, HEIGHT],
        "on_border": cut,
    }
    return dict(zip("zyx", places.T.astype(float), strict=True)) | columns


def _points(blobs: Columns, settings: Settings, plane: Plane) -> Columns:
    """Numbered from 1."""
    return with_units(completed({"blob": np.arange(1, row_count(blobs) + 1)}, settings, plane) | blobs, settings)


def locate_tile(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    peaks = peaks_of(Voxels.read(workspace, tile, tiling.grown(tile, _peak_margins(settings))), settings)
    peaks = peaks.take(are_in(peaks.places, tile.window))
    places, values, peak = peaks.places, peaks.values, peaks.peak
    del peaks
    cut = near_outside(workspace, tile, places @ STRIDES[3], values[:, WIDTH] / 2)
    if len(places) and settings.clean and workspace.has(IMAGE):
        window = tiling.grown(tile, _image_margins(settings))
        image = without_holes(workspace.read(IMAGE, tile.plane, window)).astype(np.float32)
        places = places - corner_of(window)
        kept = ~are_crossings(image, places, values[:, WIDTH], values[:, HEIGHT], settings)
        places, values, cut = places[kept], values[kept], cut[kept]
        places = refined(image, places, values[:, WIDTH], values[:, HEIGHT], settings) + corner_of(window)
    workspace.save(f"{index}.blobs", blobs := _blobs(places, values, cut))
    workspace.save(f"{index}.statistics", Statistics.of(blobs, peak=peak)._asdict())


def outline_tile(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    near = tiling.near(tile, _rival_margins(settings))
    groups = [workspace.load(f"{other}.blobs") for other in near]
    first, count = sum(map(row_count, groups[: near.index(index)])), row_count(groups[near.index(index)])
    if not count:
        workspace.save(f"{index}.outlines", {"keys": np.empty(0, np.int64), "owners": np.empty(0, np.int64)})
        return
    blobs, window = joined_columns(groups), tiling.grown(tile, _outline_margins(settings))
    stored, outside = workspace.read(IMAGE, tile.plane, window), workspace.read_outside(tile.plane, window)
    image, places = without_holes(stored).astype(np.float32), discs_of(blobs).places - corner_of(window)
    smooth = ndimage.gaussian_filter(image, smoothing_of(settings), truncate=3)
    scene = Scene(image, smooth, ~outside[1:-1, 1:-1, 1:-1], places, blobs["width"].astype(float), settings)
    outlines = [scene.outline(blob, np.sign(blobs["height"][blob])) for blob in range(first, first + count)]
    del scene, image, smooth

    voxels = np.vstack([outline.voxels for outline in outlines])
    owners = np.repeat(np.arange(count), [len(outline.voxels) for outline in outlines])
    columns = _measured(
        outlines, voxels, owners, chain([stored], workspace.read_channels(tile.plane, window)), settings
    )
    centres, centroids = places[first : first + count], np.array([outline.voxels.mean(0) for outline in outlines])
    is_round = np.linalg.norm((centres - centroids) * settings.steps, axis=1, keepdims=True) < 1
    columns |= dict(zip("zyx", (np.where(is_round, centres, centroids) + corner_of(window)).T, strict=True))
    beside = np.any([outside[*(voxels + 1 + way * step).T] for step in np.eye(3, dtype=int) for way in (-1, 1)], 0)
    columns["on_border"] = np.bincount(owners, beside, count) > 0
    workspace.save(
        f"{index}.outlines", columns | {"keys": (voxels + corner_of(window)) @ STRIDES[3], "owners": owners}
    )


def _measured(
    outlines: list[Outline],
    voxels: np.ndarray,
    owners: np.ndarray,
    images: Iterable[np.ndarray],
    settings: Settings,
) -> Columns:
    named = zip(("intensity", *settings.channels), images, strict=False)
    means = {f"mean_{name}": mean_intensities(owners, image[*voxels.T], len(outlines)) for name, image in named}
    return shape_columns(outlines, settings) | means


def count_blobs(workspace: Workspace, band: int) -> None:
    tiles = workspace.bands.below(0, band)
    list_partitions(workspace, band, {str(at): Statistics(**workspace.load(f"{at}.statistics")) for at in tiles})


def store_blobs(workspace: Workspace, index: int) -> None:
    settings, tiling, tile, numbering = (
        workspace.settings,
        workspace.tiling,
        workspace.tiling[index],
        Numbering(workspace),
    )
    near = tiling.near(tile, _outline_margins(settings))
    before = {other: numbering.points_before(str(other), other // tiling.across) for other in near}
    paint_labels(workspace, tile, [(discs_of(_finished(workspace, other)), before[other]) for other in near])
    if settings.outlines:
        _paint_outlines(workspace, tile, before)
    blobs = _finished(workspace, index)
    if row_count(blobs):
        workspace.write_table(
            "points", renumbered(_points(blobs, settings, tile.plane), before[index]), before[index]
        )


def _finished(workspace: Workspace, index: int) -> Columns:
    """A tile's blobs, with what their outlines add."""
    added = workspace.load(f"{index}.outlines") if workspace.settings.outlines else {}
    return workspace.load(f"{index}.blobs") | {
        name: added[name] for name in added if name not in ("keys", "owners")
    }


def _paint_outlines(workspace: Workspace, tile: Tile, before: dict[int, int]) -> None:
    """`before` has the id before each nearby tile's first blob."""
    labels = np.zeros(tile.shape, np.uint32)
    for other, earlier in before.items():
        found = workspace.load(f"{other}.outlines")
        places = places_of(found["keys"], 3)
        is_here = are_in(places, tile.window)
        labels[*(places[is_here] - tile.corner).T] = earlier + 1 + found["owners"][is_here]
    workspace.write_labels("outlines", tile, labels)

"""Blobs as outlines, which grow from their centres. Each outline belongs to the tile that holds its centre."""

import math
from collections.abc import Iterable
from itertools import chain, repeat

import numpy as np

from symfd_dask.objects.blobs.centres import (
    BlobExtractor,
    blob_table,
    blobs_near,
    discs_of,
    locate_on_seams,
    number_blobs,
)
from symfd_dask.objects.blobs.stars.finding import find_outlines
from symfd_dask.objects.blobs.stars.growing import polar_grid
from symfd_dask.objects.blobs.stars.polygons import RAYS, Stars, paint_stars
from symfd_dask.objects.numbering import Numbering, Statistics, list_partitions
from symfd_dask.objects.painting import paint_labels
from symfd_dask.objects.pixels import in_window
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.shapes import beside, mean_intensities, shape_columns
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Step, Workspace
from symfd_dask.objects.tables import Columns, joined_columns, renumbered, row_count, taken
from symfd_dask.old_models.blobs import Proposal
from symfd_dask.tiling import FAN_IN, Plane, Window, corner_of, shape_of, within

_SEED_COLUMNS = ("y", "x", "measure", "width", "height")
_SAME_CENTRE, _ALONE = 1.25, 1.15  # pixels; and diameters to the next centre
_PIXEL_BYTES, _WEDGE_BYTES = 25, 400  # of each pixel in its several forms, and for each square of the reach
_SEED_BYTES, _ROW_BYTES = 7000, 1700  # while its outline is found, and while that is stored
_PACKED, _CROWDED = 5, 18  # squares of the narrowest width to a seed: in pure noise, and among dense nuclei
_PROPOSAL_BYTES = 15_000  # an old model's outlines in pure noise, for each square of the typical width


class OutlineExtractor(BlobExtractor):
    painted_from: tuple[str, ...] = ()  # the maps that `paint` reads

    @property
    def labels(self) -> tuple[str, ...]:
        return (*super().labels, "outlines")

    @property
    def images(self) -> list[str]:
        return [IMAGE, *(f"channel {name}" for name in self.settings.channels)]

    @property
    def reach(self) -> int:
        """How far an outline goes from its pixel in `centres`, at most."""
        return _reach(self.settings)

    @property
    def margin(self) -> int:
        """How far beyond a tile the image is read."""
        return 4 * self.reach

    def steps(self) -> list[Step]:
        reads = dict.fromkeys((*self.images, EXCLUDED, *self.painted_from), self.reach + 1)
        pixels = math.prod(self.tiling.largest_window(self.reach + 1))
        memory, writes = int(pixels * (_PIXEL_BYTES + _ROW_BYTES * self._seeds(_PACKED))), ("points", *self.labels)
        return [
            *self.outlining_steps(),
            Step("counting", count_outlines, len(self.bands), quick=len(self.bands) <= FAN_IN),
            Step("numbering", number_blobs, 1),
            Step.over(self.tiling, "objects", store_outlines, memory=memory, reads=reads, writes=writes),
        ]

    def outlining_steps(self) -> list[Step]:
        """They save each tile's outlines, and its statistics."""
        settings, tiling, reach = self.settings, self.tiling, self.reach
        pixels = math.prod(side + 2 * reach for side in tiling.largest_window(self.margin))
        usual, most = (_task_bytes(settings, pixels, pixels * self._seeds(own)) for own in (_CROWDED, _PACKED))
        return [
            *self.locating_steps(locate_seeds),
            Step.over(
                tiling,
                "outlines",
                outline_tile,
                memory=usual,
                reserved=most,
                reads=dict.fromkeys((IMAGE, EXCLUDED), self.margin),
                margin=_seed_margin(settings),
            ),
        ]

    def _seeds(self, squares: float) -> float:
        """To a pixel."""
        return 1 / (squares * self.settings.widths[0] ** 2)

    def paint(self, workspace: Workspace, plane: Plane, window: Window, outlines: Columns) -> np.ndarray:
        """Each pixel of a window gets 1 + the row of its outline, or 0."""
        centres = outlines["centres"] - corner_of(window)
        return paint_stars(centres, outlines["radii"], shape_of(window), self.reach)

    def empty_tables(self) -> dict[str, Columns]:
        none, labels = _no_outlines(), np.zeros((1, 1), np.int32)
        points = _points(none, labels, none["centres"], repeat(labels), self.settings, self.tiling[0].plane)
        return super().empty_tables() | {"points": points | {"on_border": np.empty(0, bool)}}


def _reach(settings: Settings) -> int:
    return polar_grid(*settings.widths).reach


def _task_bytes(settings: Settings, pixels: int, seeds: float) -> int:
    each = _PIXEL_BYTES + (_PROPOSAL_BYTES / math.prod(settings.widths) if settings.model else 0)
    return int(each * pixels + _SEED_BYTES * seeds + _WEDGE_BYTES * _reach(settings) ** 2)


def _seed_margin(settings: Settings) -> int:
    """How far beyond a tile blobs are outlined too, for the sake of those that they touch."""
    return 2 * _reach(settings)


def _seeds_of(points: Columns) -> Columns:
    return {name: points[name] for name in _SEED_COLUMNS}


def _no_outlines() -> Columns:
    floats = {name: np.empty(0, np.float64 if name in "yx" else np.float32) for name in _SEED_COLUMNS}
    return floats | {"centres": np.empty((0, 2), np.int64), "radii": np.empty((0, RAYS), np.float32)}


def locate_seeds(workspace: Workspace, band: int) -> None:
    locate_on_seams(workspace, band, _seed_margin(workspace.settings))


def outline_tile(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    seeds = joined_columns([blobs for _, _, blobs in blobs_near(workspace, tile, _seed_margin(settings))])
    is_near, _ = in_window(seeds["y"], seeds["x"], tiling.grown(tile, _seed_margin(settings)))
    seeds = taken(seeds, np.flatnonzero(is_near))
    seeds, found = taken(seeds, np.lexsort((seeds["x"], seeds["y"]))), _no_outlines()
    if len(seeds["y"]):
        window = tiling.grown(tile, workspace.extractor.margin)
        corner = np.array(corner_of(window))
        rows = np.column_stack([seeds[name] for name in ("y", "x", "width", "height", "measure")])
        rows[:, :2] -= corner
        image = workspace.read(IMAGE, tile.plane, window)
        allowed = np.isfinite(image) & ~workspace.read_outside(tile.plane, window)[1:-1, 1:-1]
        with workspace.reserving(_task_bytes(settings, image.size, len(rows))):
            if model := settings.model:
                seeded = np.zeros_like(allowed)
                seeded[within(tiling.grown(tile, _seed_margin(settings)), window)] = True
                proposal = Proposal.of(image, rows, allowed & seeded, corner + workspace.origin, settings)
                stars = proposal.chosen(model.networks, settings.least_score, model.outline_scale)
            else:
                stars = find_outlines(image, rows[:, :4].copy(), allowed, settings)
        stars = stars._replace(centres=stars.centres + corner)
        others = stars.centroids
        is_own, _ = in_window(stars.centres[:, 0], stars.centres[:, 1], tile.window)
        stars = stars.take(np.flatnonzero(is_own))
        stars = stars.take(np.lexsort(stars.centres.T[::-1]))
        found = taken(_seeds_of(seeds), stars.seeds) | {"centres": stars.centres, "radii": stars.radii}
        centres = stars.centroids
        if settings.clean:
            fine = np.column_stack([seeds["fine_y"], seeds["fine_x"]])[stars.seeds]
            centres = np.where(_is_seed_finer(fine, stars, others)[:, None], fine, centres)
        found["y"], found["x"] = centres.T.copy()
        diameters, derived = np.sqrt(4 / np.pi * stars.areas), stars.derived
        if model:  # whose generous seeds may be specks inside the blob
            found["measure"], derived = stars.quality, derived | (found["width"] < diameters / 2)
        found["width"][derived], found["height"][derived] = diameters[derived], stars.height[derived]
    workspace.save(f"{index}.outlines", found)


def _is_seed_finer(seeds: np.ndarray, stars: Stars, centroids: np.ndarray) -> np.ndarray:
    """An outline grows from a whole pixel, so its seed is finer if they agree, and no neighbour pushes it."""
    from scipy.spatial import KDTree  # only outlines wait for it

    agrees = ~stars.derived & (np.hypot(*(stars.centroids - seeds).T) < _SAME_CENTRE)
    apart = KDTree(centroids).query(stars.centroids, [2])[0][:, 0]
    return agrees & (apart > _ALONE * np.sqrt(4 / np.pi * stars.areas))


def count_outlines(workspace: Workspace, band: int) -> None:
    partitions = {}
    for index in workspace.bands.below(0, band):
        peak = Statistics(**workspace.load(f"{index}.statistics")).peak
        partitions[str(index)] = Statistics.of(workspace.load(f"{index}.outlines"), peak=peak)
    list_partitions(workspace, band, partitions)


def store_outlines(workspace: Workspace, index: int) -> None:
    """A tile's points and labels. Shapes are measured on the labels, where neighbours share out an overlap."""
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    assert isinstance(workspace.extractor, OutlineExtractor)
    reach, numbering = workspace.extractor.reach, Numbering(workspace)
    near, window = tiling.near(tile, 2 * reach + 1), tiling.grown(tile, reach + 1)
    groups = [
        (workspace.load(f"{other}.outlines"), numbering.points_before(str(other), other // tiling.across))
        for other in near
    ]
    every = joined_columns([found | {"id": before + 1 + np.arange(row_count(found))} for found, before in groups])
    painted = workspace.extractor.paint(workspace, tile.plane, window, every)
    ids = np.append(0, every["id"]).astype(np.uint32)
    workspace.write_labels("outlines", tile, ids.take(painted[within(tile.window, window)]))
    paint_labels(workspace, tile, [(discs_of(found), before) for found, before in groups])

    found, before = groups[near.index(index)]
    if row_count(found):
        earlier = sum(row_count(other) for other, _ in groups[: near.index(index)])
        painted = np.maximum(painted - earlier, 0)  # the tile's own count from 1
        images = chain([workspace.read(IMAGE, tile.plane, window)], workspace.read_channels(tile.plane, window))
        points = _points(found, painted, found["centres"] - corner_of(window), images, settings, tile.plane)
        points["on_border"] = np.isin(points["blob"], painted[beside(workspace.read_outside(tile.plane, window))])
        workspace.write_table("points", renumbered(points, before), before)


def _points(
    found: Columns,
    labels: np.ndarray,
    centres: np.ndarray,
    images: Iterable[np.ndarray],
    settings: Settings,
    plane: Plane,
) -> Columns:
    points = blob_table(_seeds_of(found), settings, plane) | shape_columns(labels, centres, settings)
    inside = (labels > 0) & (labels <= len(centres))
    owners = labels[inside] - 1
    for name, image in zip(("intensity", *settings.channels), images, strict=False):
        points[f"mean_{name}"] = mean_intensities(owners, image[inside], len(centres))
    return points

"""Blobs as centres: one centroid for each connected area of the mask, or for each of its peaks."""

from collections.abc import Callable, Iterator

import numpy as np

from symfd_dask.compiled import lean_kernel
from symfd_dask.measures.maps import MAP_NAMES
from symfd_dask.measures.simd import lowest_bit
from symfd_dask.objects.components import closed_above, joining_steps
from symfd_dask.objects.curves import network
from symfd_dask.objects.hysteresis import hysteresis_steps, read_mask
from symfd_dask.objects.numbering import POINTS, Numbering, Statistics, list_partitions, number_objects
from symfd_dask.objects.painting import Discs, paint_labels
from symfd_dask.objects.pixels import (
    NO_ANCHOR,
    ROW,
    Pixels,
    divided,
    first_pixels,
    flat_in,
    flat_steps,
    neighbours,
    root,
)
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
from symfd_dask.objects.steps import EXCLUDED, Extractor, Step, Workspace
from symfd_dask.objects.tables import (
    Columns,
    completed,
    joined_columns,
    physical_columns,
    renumbered,
    row_count,
    taken,
)
from symfd_dask.tiling import Plane, Tile, widened, within

# Two peaks are two blobs if they are this many widths apart and the measure dips between them.
_MIN_SEPARATION = 0.5
_MIN_DIP = 0.02
_MIRROR_BONUS = 0.1  # of the measure, which a shape gains from being mirrored
_SEAM_BYTES = 600  # for each pixel of a batch


class BlobExtractor(Extractor):
    def locating_steps(self, seams: Callable[[Workspace, int], None]) -> list[Step]:
        """After these, `blobs_near` a tile can be loaded. `seams` calls `locate_on_seams`."""
        reads = dict.fromkeys(self.settings.map_names, 0) | {"measure": 1, EXCLUDED: self.settings.max_radius}
        return [
            *hysteresis_steps(self),
            Step.over(self.tiling, "tracing", trace_tile, reads=reads, bulky=(".blobs",)),
            *joining_steps(self.bands, JOINING),
            Step("seams", seams, len(self.bands), memory=seams_memory(self.tiling, _SEAM_BYTES)),
        ]

    def steps(self) -> list[Step]:
        margin, writes = self.settings.max_radius, ("points", *self.labels)
        return [
            *self.locating_steps(tabulate_seams),
            Step("numbering", number_blobs, 1),
            Step.over(self.tiling, "objects", store_objects, margin=margin, writes=writes),
        ]

    def empty_tables(self) -> dict[str, Columns]:
        points = blob_table(_locate(Pixels.none(), self), self.settings, self.tiling[0].plane)
        return network.empty_tables(self.settings) | {"points": points}


def blob_table(blobs: Columns, settings: Settings, plane: Plane) -> Columns:
    """Numbered from 1."""
    points = completed({"blob": np.arange(1, row_count(blobs) + 1)} | blobs, settings, plane)
    return points | physical_columns(points, settings)


def discs_of(blobs: Columns) -> Discs:
    return Discs(np.column_stack([blobs[axis] for axis in "zyx" if axis in blobs]), blobs["width"] / 2)


def trace_tile(workspace: Workspace, index: int) -> None:
    settings, tile = workspace.settings, workspace.tiling[index]
    window = workspace.tiling.grown(tile, 1)
    mask, measure = read_mask(workspace, tile, window)
    measure = measure[within(tile.window, window)]
    mask, inner = np.pad(mask.view(np.uint8), 1), within(tile.window, widened(window, 1))
    flat = np.flatnonzero(mask[inner].view(bool))
    keys, values = keys_of(tile, flat), read_values(workspace, tile, measure, flat)
    cut = near_outside(workspace, tile, keys, np.fmax(values[:, MAP_NAMES.index("width")] / 2, 1))
    pixels = Pixels(keys, *_links(mask, flat_in(mask, inner, flat)), values, cut)
    blobs = _locate(set_unfinished_aside(workspace, tile, pixels), workspace.extractor)
    workspace.save(f"{index}.blobs", blobs)
    statistics = Statistics.of(blob_table(blobs, settings, tile.plane), peak=measure.max())
    workspace.save(f"{index}.statistics", statistics._asdict())


def _links(mask: np.ndarray, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (links, kinds, anchors) of pixels, by their flat indices."""
    links = np.zeros(len(pixels), np.uint8)
    for bit, step in enumerate(flat_steps(mask)):
        links |= mask.reshape(-1)[pixels + step] << bit
    return links, np.zeros(len(pixels), np.int8), np.full((len(pixels), 2), NO_ANCHOR)


def locate_on_seams(workspace: Workspace, band: int, margin: int) -> dict[str, Statistics]:
    """The rows of tiles within a margin of these blobs are told of them. Returns the band's partitions."""
    settings, tiling, partitions = workspace.settings, workspace.tiling, {}
    closed = closed_above(workspace, JOINING, band)
    for row in workspace.bands.rows(band):
        for index in workspace.bands.tiles(row):
            partitions[str(index)] = Statistics(**workspace.load(f"{index}.statistics"))
        batches = [_locate(pixels, workspace.extractor) for pixels in objects_on_seams(workspace, closed, row)]
        if sum(map(row_count, batches)):
            name, blobs = f"seams-{row}-0", joined_columns(batches)
            workspace.save(f"{name}.blobs", blobs)
            partitions[name] = Statistics.of(blob_table(blobs, settings, tiling[index].plane))
            reach = np.array([blobs["y"].min() - margin, blobs["y"].max() + margin])
            top, bottom = (
                np.clip(reach // tiling.sides[0], 0, tiling.down - 1).astype(int) + row - row % tiling.down
            )
            for other in range(top, bottom + 1):
                workspace.save(f"seams-near-{other}/{row}", {})
    return partitions


def blobs_near(workspace: Workspace, tile: Tile, margin: int) -> Iterator[tuple[str, int, Columns]]:
    """The name, row of tiles and blobs of each partition that may have some within a margin of a tile."""
    tiling = workspace.tiling
    near = [(str(index), index // tiling.across) for index in tiling.near(tile, margin)]
    near += [(f"seams-{row}-0", row) for row in workspace.numbers(f"seams-near-{tile.index // tiling.across}")]
    return ((name, row, workspace.load(f"{name}.blobs")) for name, row in near)


def tabulate_seams(workspace: Workspace, band: int) -> None:
    list_partitions(workspace, band, locate_on_seams(workspace, band, workspace.settings.max_radius))


def number_blobs(workspace: Workspace, _: int) -> None:
    number_objects(workspace, {})


def store_objects(workspace: Workspace, index: int) -> None:
    settings, tile, numbering = workspace.settings, workspace.tiling[index], Numbering(workspace)
    for name, before in numbering.stored_by(index):
        points = blob_table(workspace.load(f"{name}.blobs"), settings, tile.plane)
        workspace.write_table("points", renumbered(points, before[POINTS]), int(before[POINTS]))
    near = blobs_near(workspace, tile, settings.max_radius)
    paint_labels(
        workspace, tile, [(discs_of(blobs), numbering.points_before(name, row)) for name, row, blobs in near]
    )


def _locate(pixels: Pixels, extractor: Extractor) -> Columns:
    """From the pixels of whole areas."""
    settings, linked = extractor.settings, neighbours(pixels.keys, pixels.links)
    measure, _, width, height = np.ascontiguousarray(pixels.values.T)
    if settings.separate:
        # Positive floats are in the order of their bits, so this is a stable sort.
        descending = np.sort(-measure.view(np.int32).astype(np.int64) << 32 | np.arange(len(measure))) & 2**32 - 1
        owners, ranks = np.arange(len(measure)), np.empty_like(descending)
        ranks[descending] = owners
        _basins(pixels.keys, linked, measure, width, descending, ranks, owners)
    else:
        owners = first_pixels(linked)
    labels = (np.cumsum(owners == np.arange(len(owners))) - 1)[owners]
    area, (rows, columns) = np.bincount(labels), divided(pixels.keys, ROW)
    y, x = (np.bincount(labels, along) / area for along in (rows, columns))
    fine = {}
    if settings.clean:
        weights = _weights(measure, height, settings)
        for axis, along in zip("yx", (rows, columns), strict=True):
            fine[axis] = np.bincount(labels, weights * along) / np.bincount(labels, weights)
    peak = np.zeros(len(area), np.float32)
    np.maximum.at(peak, labels, measure)
    # Width and height are true only at a blob's centre: take them from the pixel nearest to it.
    distances, least = (rows - y[labels]) ** 2 + (columns - x[labels]) ** 2, np.full(len(area), np.inf)
    np.minimum.at(least, labels, distances)
    [nearest] = np.nonzero(distances == least[labels])
    central = nearest[np.unique(labels[nearest], return_index=True)[1]]
    blobs = {"y": y, "x": x, "measure": peak, "width": width[central], "height": height[central]}
    blobs["on_border"] = pixels.cut[central]
    if settings.outlines:  # they grow from the plain centroid, and are tested on the image itself
        return blobs | {f"fine_{axis}": places for axis, places in fine.items()}
    if not settings.clean:
        return blobs
    mirrors = sum(
        np.bincount(labels, (along == 0) | (along == size - 1)) > 0
        for along, size in zip((rows, columns), extractor.tiling.extent, strict=True)
    )
    return taken(blobs | fine, np.flatnonzero(~_is_feigned(blobs, np.asarray(mirrors), settings)))


def _is_feigned(blobs: Columns, mirrors: np.ndarray, settings: Settings) -> np.ndarray:
    """A blob that touches the image's border is half its own mirror image, and one in a corner has two mirrors.

    Each makes noise √2 times as large, and a line that meets it a little like a blob. It also folds a mere slope
    into a hill, which has no width of its own, and so gets the greatest.
    """
    noise = np.nan_to_num((np.sqrt(2) ** mirrors - 1) * settings.min_contrast / np.abs(blobs["height"]))
    is_weak = blobs["measure"] - noise <= settings.threshold + _MIRROR_BONUS
    return (mirrors > 0) & (is_weak | (blobs["width"] >= np.float32(settings.widths[1])))


def _weights(measure: np.ndarray, height: np.ndarray, settings: Settings) -> np.ndarray:
    """Of pixels in a centroid. They fade out at the threshold, or else it would lock to the grid."""
    excess = np.maximum(measure.astype(np.float64) - settings.threshold, 1e-9)
    if "height" not in settings.map_names:
        return excess**2
    return np.fmax(excess * np.abs(height) * height.astype(np.float64) ** 2, 1e-300)  # the power that locked least


@lean_kernel
def _basins(
    keys: np.ndarray,
    linked: np.ndarray,
    measure: np.ndarray,
    width: np.ndarray,
    descending: np.ndarray,
    ranks: np.ndarray,
    parents: np.ndarray,
) -> None:
    """A watershed from the top down, which gives each pixel its peak for a parent."""
    for pixel in descending:
        highest, higher = pixel, 0
        for bit in range(8):
            other = linked[pixel, bit] if linked[pixel, bit] >= 0 else pixel
            highest = other if ranks[other] < ranks[highest] else highest
            higher |= (ranks[other] < ranks[pixel]) << bit
        parents[pixel] = root(parents, highest)
        while higher:
            other, higher = np.int64(linked[pixel, lowest_bit(higher)]), higher & (higher - 1)
            upper, lower = root(parents, pixel), root(parents, other)
            if upper == lower:
                continue
            if ranks[lower] < ranks[upper]:
                upper, lower = lower, upper
            apart = np.hypot(keys[upper] // ROW - keys[lower] // ROW, keys[upper] % ROW - keys[lower] % ROW)
            if measure[lower] - measure[pixel] < _MIN_DIP or apart < _MIN_SEPARATION * width[upper]:
                parents[lower] = upper
    for pixel in range(len(keys)):
        parents[pixel] = root(parents, pixel)

"""The steps that outline blobs. Each outline belongs to the tile that holds its centre."""

from collections.abc import Iterable
from itertools import chain, repeat

import numpy as np

from symfd_dask.objects.curves import Columns
from symfd_dask.objects.figures import Figures
from symfd_dask.objects.outlines.choosing import Proposal
from symfd_dask.objects.outlines.finding import find_outlines
from symfd_dask.objects.outlines.growing import polar_grid
from symfd_dask.objects.outlines.shapes import mean_intensities, shape_columns
from symfd_dask.objects.outlines.stars import RAYS, paint_stars
from symfd_dask.objects.painting import Discs, paint
from symfd_dask.objects.parts import OBJECTS, Numbering, list_parts, seams_near, tiles_near
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import blob_tables, joined_columns, renumbered, taken
from symfd_dask.objects.workspace import Workspace
from symfd_dask.tiling import Plane, Window, within

_SEED_COLUMNS = ("y", "x", "measure", "width", "height")


def _reach(settings: Settings) -> int:
    return polar_grid(*settings.widths).reach


def seed_margin(settings: Settings) -> int:
    """How far beyond a tile blobs are outlined too, for the sake of those that they touch."""
    return 2 * _reach(settings)


def image_margin(settings: Settings) -> int:
    """How far beyond a tile the image is read."""
    return 4 * _reach(settings)


def seeds_of(points: Columns) -> Columns:
    return {name: points[name] for name in _SEED_COLUMNS}


def _inside(window: Window, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    rows, columns = window
    return np.flatnonzero((rows.start <= ys) & (ys < rows.stop) & (columns.start <= xs) & (xs < columns.stop))


def _no_outlines() -> Columns:
    floats = {name: np.empty(0, np.float64 if name in "yx" else np.float32) for name in _SEED_COLUMNS}
    return floats | {"centres": np.empty((0, 2), np.int64), "radii": np.empty((0, RAYS), np.float32)}


def outline_tile(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    near = tiles_near(workspace, tile, seed_margin(settings)) + seams_near(workspace, tile)
    seeds = joined_columns([workspace.load(f"{name}.marks") for name, _ in near])
    seeds = taken(seeds, _inside(tiling.grown(tile, seed_margin(settings)), seeds["y"], seeds["x"]))
    seeds, found = taken(seeds, np.lexsort((seeds["x"], seeds["y"]))), _no_outlines()
    if len(seeds["y"]):
        window = tiling.grown(tile, image_margin(settings))
        corner = np.array([part.start for part in window])
        rows = np.column_stack([seeds[name] for name in ("y", "x", "width", "height", "measure")])
        rows[:, :2] -= corner
        image, wanted = workspace.read_image(tile.plane, window), workspace.read_wanted(tile.plane, window)
        allowed = np.isfinite(image) if wanted is None else wanted & np.isfinite(image)
        if model := settings.model:
            seeded = np.zeros_like(allowed)
            seeded[within(tiling.grown(tile, seed_margin(settings)), window)] = True
            proposal = Proposal.of(image, rows, allowed & seeded, corner + workspace.origin, settings)
            stars = proposal.chosen(model.networks, settings.least_score, model.outline_scale)
        else:
            stars = find_outlines(image, rows[:, :4].copy(), allowed, settings)
        stars = stars._replace(centres=stars.centres + corner)
        stars = stars.take(_inside(tile.window, *stars.centres.T))
        stars = stars.take(np.lexsort(stars.centres.T[::-1]))
        found = taken(seeds, stars.seeds) | {"centres": stars.centres, "radii": stars.radii}
        found["y"], found["x"] = stars.centroids.T.copy()
        diameters, derived = np.sqrt(4 / np.pi * stars.areas), stars.derived
        if model:  # whose generous seeds may be specks inside the blob
            found["measure"], derived = stars.quality, derived | (found["width"] < diameters / 2)
        found["width"][derived], found["height"][derived] = diameters[derived], stars.height[derived]
    workspace.save(f"{index}.outlines", found)


def count_outlines(workspace: Workspace, band: int) -> None:
    counts, figures = {}, []
    for index in workspace.bands.below(0, band):
        tables = blob_tables(
            seeds_of(workspace.load(f"{index}.outlines")), workspace.settings, workspace.tiling[index].plane
        )
        counts[str(index)] = np.array([tables.objects, *tables.rows])
        figures.append(Figures.of(tables, workspace.load(f"{index}.figures")["totals"][-1]))
    list_parts(workspace, band, counts, figures)


def store_outlines(workspace: Workspace, index: int) -> None:
    """A tile's points and labels. Shapes are measured on the labels, where neighbours share out an overlap."""
    settings, tile, reach = workspace.settings, workspace.tiling[index], _reach(workspace.settings)
    numbering, near = Numbering(workspace), tiles_near(workspace, tile, 2 * reach + 1)
    parts = [(workspace.load(f"{name}.outlines"), int(numbering.before(name, row)[OBJECTS])) for name, row in near]
    window = workspace.tiling.grown(tile, reach + 1)
    corner, shape = [part.start for part in window], tuple(part.stop - part.start for part in window)
    every = joined_columns([part | {"id": before + 1 + np.arange(len(part["y"]))} for part, before in parts])
    painted = paint_stars(every["centres"] - corner, every["radii"], shape, reach)
    ids = np.append(0, every["id"]).astype(np.uint32)
    workspace.write_labels("outlines", tile, ids.take(painted[within(tile.window, window)]))
    discs = [(Discs(part["y"], part["x"], part["width"] / 2), before) for part, before in parts]
    for name, pixels in zip(settings.labels, paint(tile, list(discs), settings.max_radius), strict=False):
        workspace.write_labels(name, tile, pixels)

    at = [name for name, _ in near].index(str(index))
    own, before = parts[at]
    if len(own["y"]):
        painted -= sum(len(part["y"]) for part, _ in parts[:at])  # so that the tile's own count from 1
        images = chain([workspace.read_image(tile.plane, window)], workspace.read_channels(tile.plane, window))
        points = _points(own, painted, own["centres"] - corner, images, settings, tile.plane)
        workspace.write_table("points", renumbered(points, before), before)


def _points(
    found: Columns,
    labels: np.ndarray,
    centres: np.ndarray,
    images: Iterable[np.ndarray],
    settings: Settings,
    plane: Plane,
) -> Columns:
    points = blob_tables(seeds_of(found), settings, plane).points | shape_columns(labels, centres, settings)
    inside = (labels > 0) & (labels <= len(centres))
    owners = labels[inside] - 1
    for name, image in zip(("intensity", *settings.channels), images, strict=False):
        points[f"mean_{name}"] = mean_intensities(owners, image[inside], len(centres))
    return points


def empty_points(settings: Settings) -> Columns:
    none, labels = _no_outlines(), np.zeros((1, 1), np.int32)
    return _points(none, labels, none["centres"], repeat(labels), settings, (0,) * len(settings.plane_axes))

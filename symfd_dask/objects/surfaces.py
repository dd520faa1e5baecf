"""The sheets and surfaces of a volume: their middle voxels, and a row for each connected one.

A middle voxel is the strongest along the axis that its normal is nearest to. So each line of voxels along
that axis holds one, and it stands for the area of its slanted face.
"""

import math

import numpy as np

from symfd_dask.measures.maps import VOLUME_MAP_NAMES, directions_at
from symfd_dask.objects import components
from symfd_dask.objects.curves import network
from symfd_dask.objects.directions import mean_direction, products_of
from symfd_dask.objects.hysteresis import hysteresis_steps
from symfd_dask.objects.numbering import Numbering, Statistics, list_partitions, number_objects
from symfd_dask.objects.painting import Discs, paint_labels
from symfd_dask.objects.pixels import STEPS, STRIDES, are_in
from symfd_dask.objects.seams import near_outside
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, completed, joined_columns, row_count, taken, with_units
from symfd_dask.objects.voxels import WINDOW_BYTES, Voxels
from symfd_dask.objects.walls import IMAGE_BYTES, Walls, image_margins
from symfd_dask.tiling import FAN_IN, Plane, corner_of, shape_of, within

_NAME = "surface"
_ALONG = np.array([(np.abs(STEPS[3]) == axis).all(1) for axis in np.eye(3)])  # the two neighbours along each axis
_MEANS = ("z", "y", "x", "measure")
_INNER_MEANS, _RIM_WEIGHT = ("width", "height"), 1e-3  # near the border, its mirror image distorts a surface
_POINT_BYTES = 36  # for each voxel of a tile, a tenth of which are middle ones
# The columns of a surface's sums. The means are each times the area; the inner ones, and the products of the
# normal, are times the weight.
_POINTS, _AREA, _CUT, _WEIGHT, _SUMMED, _INNER, _PRODUCTS = 0, 1, 2, 3, slice(4, 8), slice(8, 10), slice(10, 16)


class SurfaceExtractor(Extractor):
    @property
    def images(self) -> list[str]:
        return [IMAGE] if self.settings.clean and self.settings.feature == "sheets" else []

    def steps(self) -> list[Step]:
        settings, tiling, bands = self.settings, self.tiling, self.bands
        margin, quick = settings.margins(settings.max_radius), len(bands) <= FAN_IN
        reads = dict.fromkeys(settings.map_names, (2, 2, 2)) | {EXCLUDED: margin}
        reads |= dict.fromkeys(self.images, image_margins(settings))
        memory = (WINDOW_BYTES + _POINT_BYTES) * math.prod(tiling.largest_window(2))
        memory += IMAGE_BYTES * math.prod(tiling.largest_window(image_margins(settings))) * len(self.images)
        return [
            *hysteresis_steps(self),
            Step.over(tiling, "middles", find_middles, memory=memory, reads=reads, bulky=(".middles",)),
            *components.joining_steps(bands, _NAME),
            Step("surfaces", find_surfaces, len(bands), quick=quick),
            Step("numbering", number_surfaces, 1),
            Step("surface table", store_surfaces, len(bands), quick=quick, writes=("surfaces",)),
            Step.over(
                tiling, "objects", store_middles, memory=memory, margin=margin, writes=("points", *self.labels)
            ),
        ]

    def empty_tables(self) -> dict[str, Columns]:
        settings, plane = self.settings, self.tiling[0].plane
        middles = _middles(np.empty((0, 3), int), np.empty((0, 5), np.float32), settings)
        return network.empty_tables(settings) | {
            "points": _points(middles, np.empty(0, np.int64), settings, plane),
            "surfaces": _surfaces(np.empty((0, _PRODUCTS.stop)), settings, plane),
        }


def _middles(places: np.ndarray, values: np.ndarray, settings: Settings) -> Columns:
    maps = dict(zip(VOLUME_MAP_NAMES, values.T, strict=True))
    slants = np.abs(directions_at(maps["orientation"], maps["elevation"]) * settings.steps).max(1)
    area = (math.prod(settings.steps) / slants).astype(np.float32)
    return dict(zip("zyx", places.T.astype(np.int32), strict=True)) | maps | {"area": area}


def find_middles(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    voxels, window = Voxels.read(workspace, tile, tiling.grown(tile, 2)), tiling.grown(tile, 1)
    walls = (
        Walls(workspace, tile)
        if workspace.extractor.images and workspace.has(IMAGE) and len(voxels.flat)
        else None
    )
    if walls:
        walls.favour_middles(voxels)
    voxels = voxels.take(voxels.are_strongest(_ALONG, np.abs(voxels.directions * settings.steps).argmax(1)))
    if walls:
        voxels = voxels.take(walls.have_two_faces(voxels))
    places, mask = voxels.places, np.zeros(shape_of(window), bool)
    mask[*(places[are_in(places, window)] - corner_of(window)).T] = True
    labels, count = components.label(mask[within(tile.window, window)])

    is_own = are_in(places, tile.window)
    places = places[is_own]
    middles, owners = _middles(places, voxels.values[is_own], settings), labels[*(places - tile.corner).T]
    area, cut = middles["area"].astype(float), near_outside(workspace, tile, places @ STRIDES[3], 1.0)
    means = middles | {"height": np.abs(middles["height"])} if settings.feature == "edges" else middles
    reach = np.fmin(1.3 * middles["width"], settings.max_radius)
    weight = area * np.where(near_outside(workspace, tile, places @ STRIDES[3], reach), _RIM_WEIGHT, 1)
    inner = [
        *(np.nan_to_num(means[name]) for name in _INNER_MEANS),
        *products_of(voxels.take(is_own).directions).T,
    ]
    added = [np.ones(len(area)), area, cut, weight, *(area * means[name] for name in _MEANS)]
    added += [weight * values for values in inner]
    sums = np.column_stack([np.bincount(owners, values, count + 1) for values in added])
    components.save_fragments(workspace, _NAME, index, components.fragments_of(tiling, tile, labels, mask, sums))
    workspace.save(f"{index}.middles", middles | {"label": owners})
    workspace.save(f"{index}.sums", {"sums": sums, "peak": np.array([voxels.peak])})


def find_surfaces(workspace: Workspace, band: int) -> None:
    """Those that are large enough, each in the band in which it begins."""
    settings, closed = workspace.settings, components.closed_above(workspace, _NAME, band)
    begun, tables, partitions = [], [], {}
    for index in workspace.bands.below(0, band):
        own = workspace.load(f"{index}.sums")
        roots, sums = components.roots_in(closed, index, own["sums"])
        roots[sums[:, _AREA] < settings.min_length**2] = roots[0] = components.NO_ROOT
        workspace.save(f"{index}.roots", {"roots": roots})
        begins = components.begin_in(roots, index)
        begun.append(roots[begins])
        tables.append(table := _surfaces(sums[begins], settings, workspace.tiling[index].plane))
        points = int(own["sums"][roots != components.NO_ROOT, _POINTS].sum())
        statistics = Statistics.of(table | {"length": table["area"]}, peak=own["peak"][0])
        partitions[str(index)] = statistics._replace(rows=np.array([points, 0]))
    workspace.save(f"{_NAME}-roots-{band}", {"roots": np.concatenate(begun)})
    workspace.save(f"surfaces-{band}", joined_columns(tables))
    list_partitions(workspace, band, partitions)


def _surfaces(sums: np.ndarray, settings: Settings, plane: Plane) -> Columns:
    """Yet to be numbered."""
    table: Columns = {"surface": np.zeros(len(sums), np.int64), "points": sums[:, _POINTS].astype(np.int64)}
    table |= {"area": sums[:, _AREA]} | dict(zip(_MEANS, sums[:, _SUMMED].T / sums[:, _AREA], strict=True))
    table |= dict(zip(_INNER_MEANS, sums[:, _INNER].T / sums[:, _WEIGHT], strict=True))
    table |= mean_direction(sums[:, _PRODUCTS]) | {"on_border": sums[:, _CUT] > 0}
    if "width" in settings.map_names:
        table["volume"] = table["area"] * table["width"]
    return with_units(completed(table, settings, plane), settings)


def number_surfaces(workspace: Workspace, _: int) -> None:
    number_objects(workspace, {"surfaces": components.count_roots(workspace, _NAME)})


def store_surfaces(workspace: Workspace, band: int) -> None:
    table, first = workspace.load(f"surfaces-{band}"), int(components.RootIds(workspace, _NAME).starts[band])
    if count := row_count(table):
        workspace.write_table("surfaces", table | {"surface": first + 1 + np.arange(count)}, first)


def store_middles(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    margin, discs = settings.margins(settings.max_radius if "width" in settings.map_names else 0), []
    for other in tiling.near(tile, margin):
        middles = workspace.load(f"{other}.middles")
        roots = workspace.load(f"{other}.roots")["roots"][middles.pop("label")]
        places = np.column_stack([middles[axis] for axis in "zyx"])
        [kept] = np.nonzero((roots != components.NO_ROOT) & are_in(places, tiling.grown(tile, margin)))
        discs.append((Discs(places[kept], middles["width"][kept] / 2), None))
        if other == index and len(kept):
            points = _points(
                taken(middles, kept), components.RootIds(workspace, _NAME).of(roots[kept]), settings, tile.plane
            )
            workspace.write_table(
                "points", points, Numbering(workspace).points_before(str(index), index // tiling.across)
            )
    paint_labels(workspace, tile, discs)


def _points(middles: Columns, ids: np.ndarray, settings: Settings, plane: Plane) -> Columns:
    return with_units(completed({"surface": ids} | middles, settings, plane), settings)

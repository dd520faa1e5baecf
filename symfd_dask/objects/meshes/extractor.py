"""The steps that add meshes to the curves'. A mesh may span any number of tiles, and is never held whole.

Each tile labels the areas between its walls, and the merger joins them. A mesh is known by its *root*, the id of
its first fragment. Tiles then send their shares of each mesh's sums to the band of that root.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from symfd_dask.objects import components
from symfd_dask.objects.curves import network
from symfd_dask.objects.curves.cleaning.sketch import as_bright_ridges
from symfd_dask.objects.curves.extractor import CurveExtractor
from symfd_dask.objects.meshes.closing import walls
from symfd_dask.objects.numbering import number_objects
from symfd_dask.objects.pixels import in_window
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.shapes import beside, shapes_from, tally_shapes
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace
from symfd_dask.objects.tables import Columns, joined_columns, physical_places, taken
from symfd_dask.tiling import FAN_IN, Tile, assembled, shape_of, widened, within

_JOINING = "meshes"
_NO_MESH, _WALL = 0, -1
_RIM = 2  # pixels of a tile that its neighbours need
_WINDOW_BYTES = 80  # for each pixel, while its walls are found
_LEAST_BORDER = 3  # pixels that two neighbours share; fewer are a corner
# A wall's pixel goes to the first mesh among these neighbours, so each mesh has half of its walls.
_CLAIMS = ((-1, 0), (0, -1), (-1, -1), (0, 1), (1, 0), (-1, 1), (1, -1), (1, 1))


class MeshExtractor(CurveExtractor):
    @property
    def labels(self) -> tuple[str, ...]:
        return (*super().labels, "outlines")

    @property
    def images(self) -> list[str]:
        return [IMAGE]

    @property
    def margin(self) -> int:
        return super().margin + _margin(self.settings)

    def steps(self) -> list[Step]:
        tiling, bands, margin = self.tiling, self.bands, _margin(self.settings)
        *tracing, numbering = self.tracing_steps()
        quick = len(bands) <= FAN_IN
        reads = dict.fromkeys(("measure" if self.settings.learned else IMAGE, EXCLUDED), margin)
        memory = _WINDOW_BYTES * math.prod(tiling.largest_window(margin))
        return [
            *tracing,
            Step.over(tiling, "walls", find_walls, memory=memory, reads=reads, margin=margin, bulky=(".walls",)),
            Step.over(tiling, "areas", label_areas, margin=1),
            *components.joining_steps(bands, _JOINING),
            Step("mesh roots", find_roots, len(bands), quick=quick),
            replace(numbering, function=number_meshes),
            Step.over(tiling, "mesh sums", sum_meshes, reads={EXCLUDED: 1}),
            Step("mesh table", store_meshes, len(bands), quick=quick, writes=("meshes",)),
            *self.storing_steps(),
            Step.over(
                tiling, "mesh labels", paint_meshes, follows=True, reads={EXCLUDED: 1}, writes=("outlines",)
            ),
        ]

    def empty_tables(self) -> dict[str, Columns]:
        none = np.empty(0, np.int64)
        table = _table(none, np.empty((0, 11)), none.reshape(0, 2), none, none, self)
        return super().empty_tables() | {"meshes": table}


def _margin(settings: Settings) -> int:
    """Within it, the two sides of a weak stretch are judged."""
    return int(settings.max_gap + 8 * settings.typical_width)


def find_walls(workspace: Workspace, index: int) -> None:
    settings, tiling, tile = workspace.settings, workspace.tiling, workspace.tiling[index]
    window = tiling.grown(tile, _margin(settings))
    discs = joined_columns([workspace.load(f"{other}.discs") for other in tiling.near(tile, _margin(settings))])
    blocked = np.zeros(shape_of(window), bool)
    ys, xs = discs["places"].T.astype(int)
    blocked[in_window(ys, xs, window)[1]] = True
    outside = workspace.read_outside(tile.plane, window)[1:-1, 1:-1]
    if blocked.any() and settings.learned:
        measure = workspace.read("measure", tile.plane, window)
        blocked = walls(blocked, np.sqrt(measure), outside, as_bright_ridges(settings))
    elif blocked.any() and workspace.has(IMAGE):
        blocked = walls(blocked, workspace.read(IMAGE, tile.plane, window), outside, settings)
    workspace.save(f"{index}.walls", {"mask": np.packbits((blocked | outside)[within(tile.window, window)])})


def label_areas(workspace: Workspace, index: int) -> None:
    tiling, tile = workspace.tiling, workspace.tiling[index]
    window = tiling.grown(tile, 1)
    walled = ((tiling[other].window, workspace.load_mask(other, "walls")) for other in tiling.near(tile, 1))
    free = ~assembled(window, walled)
    labels, count = ndimage.label(free[within(tile.window, window)])
    # Each one's pixels: in all, and on each of the image's four sides.
    (rows, columns), (height, width) = tile.window, tiling.extent
    sides = [labels[0] * (rows.start == 0), labels[-1] * (rows.stop == height)]
    sides += [labels[:, 0] * (columns.start == 0), labels[:, -1] * (columns.stop == width)]
    sums = np.column_stack([np.bincount(some.ravel(), minlength=count + 1) for some in (labels, *sides)])
    fragments = components.fragments_of(tiling, tile, labels, free, sums, diagonal=False)
    components.save_fragments(workspace, _JOINING, index, fragments)
    rim = labels > 0
    rim[_RIM:-_RIM, _RIM:-_RIM] = False
    ys, xs = np.nonzero(rim)
    workspace.save(f"{index}.areas", {"sums": sums})
    workspace.save(f"{index}.rim", {"y": ys + rows.start, "x": xs + columns.start, "labels": labels[ys, xs]})


def find_roots(workspace: Workspace, band: int) -> None:
    """Slivers are no meshes, and nor is what surrounds the others, out to all four sides."""
    closed, begun = components.closed_above(workspace, _JOINING, band), []
    for index in workspace.bands.below(0, band):
        roots, sums = components.roots_in(closed, index, workspace.load(f"{index}.areas")["sums"])
        roots[(sums[:, 0] < workspace.settings.typical_width**2) | sums[:, 1:].all(1)] = roots[0] = (
            components.NO_ROOT
        )
        workspace.save(f"{index}.roots", {"roots": roots})
        begun.append(roots[components.begin_in(roots, index)])
    workspace.save(f"mesh-roots-{band}", {"roots": np.concatenate(begun)})


def number_meshes(workspace: Workspace, _: int) -> None:
    meshes = components.count_roots(workspace, "mesh")
    number_objects(workspace, network.number_networks(workspace) | {"meshes": meshes})


def _mesh_ids(workspace: Workspace, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Of a tile with a border of one pixel; and which of those pixels are outside."""
    tiling, numbered = workspace.tiling, components.RootIds(workspace, "mesh")

    def ids_of(index: int) -> np.ndarray:
        """By label."""
        ids = numbered.of(workspace.load(f"{index}.roots")["roots"])
        ids[0] = _WALL
        return ids

    window = widened(tile.window, _RIM)
    ids = np.full(shape_of(window), _WALL)
    for other in tiling.near(tile, _RIM):
        rim = workspace.load(f"{other}.rim")
        inside, places = in_window(rim["y"], rim["x"], window)
        ids[places] = ids_of(other)[rim["labels"][inside]]
    ids[_RIM:-_RIM, _RIM:-_RIM] = ids_of(tile.index).take(
        ndimage.label(~workspace.load_mask(tile.index, "walls"))[0]
    )
    filled, outside = ids[1:-1, 1:-1].copy(), workspace.read_outside(tile.plane, tile.window)
    ys, xs = np.nonzero((filled == _WALL) & ~outside)
    claims = np.array([ids[ys + 1 + down, xs + 1 + right] for down, right in _CLAIMS])
    filled[ys, xs] = claims[(claims != _WALL).argmax(0), np.arange(len(ys))]
    return filled.clip(_NO_MESH), outside


def paint_meshes(workspace: Workspace, index: int) -> None:
    tile = workspace.tiling[index]
    workspace.write_labels("outlines", tile, _mesh_ids(workspace, tile)[0][1:-1, 1:-1].astype(np.uint32))


def sum_meshes(workspace: Workspace, index: int) -> None:
    tile = workspace.tiling[index]
    ids, outside = _mesh_ids(workspace, tile)
    changes = [
        (ids[1:-1, 1:-1], other) for other in (ids[:-2, 1:-1], ids[2:, 1:-1], ids[1:-1, :-2], ids[1:-1, 2:])
    ]
    pairs = np.concatenate([np.column_stack([here[at := here != other], other[at]]) for here, other in changes])
    meshes = np.unique(np.append(pairs[:, 0], ids[1, 1]))
    meshes = meshes[meshes != _NO_MESH]
    known = np.append(meshes, _WALL)
    labels = np.searchsorted(meshes, ids).astype(np.int32)
    labels = np.where(known[labels] == ids, -1 - labels, 0)
    labels[1:-1, 1:-1] *= -1
    moments, crossings = tally_shapes(labels, np.ones((len(meshes), 2), np.int64))
    cut = np.bincount(labels[1:-1, 1:-1][beside(outside)], minlength=len(meshes) + 1)[1:]
    shares = {"mesh": meshes, "sums": np.column_stack([moments, crossings, cut])}
    shares |= {"corner": np.tile(tile.corner, (len(meshes), 1)), "tile": np.full(len(meshes), index)}
    keys, lengths = np.unique(pairs[pairs.all(1)] @ (1 << 32, 1), return_counts=True)
    starts = workspace.load("mesh-starts")["starts"]
    bands, pair_bands = (np.searchsorted(starts, some) - 1 for some in (meshes, keys >> 32))
    for band in np.unique(bands).tolist():
        borders = {"pairs": keys[pair_bands == band], "lengths": lengths[pair_bands == band]}
        workspace.save(f"mesh-sums-{band}/{index}", taken(shares, np.flatnonzero(bands == band)) | borders)


def store_meshes(workspace: Workspace, band: int) -> None:
    if not (senders := workspace.numbers(f"mesh-sums-{band}")):
        return
    shares = joined_columns([workspace.load(f"mesh-sums-{band}/{index}") for index in senders])
    meshes, firsts, rows = np.unique(shares["mesh"], return_index=True, return_inverse=True)
    # Moments are added about the corner of the mesh's first tile.
    sums, (down, right) = shares["sums"].copy(), (shares["corner"] - shares["corner"][firsts][rows]).T
    area, y, x = shares["sums"].T[:3]
    sums[:, 1:6] += np.column_stack(
        [area * down, area * right, (2 * y + area * down) * down, (2 * x + area * right) * right,
         y * right + x * down + area * down * right]
    )  # fmt: skip
    sums = np.column_stack([np.bincount(rows, column) for column in sums.T])
    pairs, of_pair = np.unique(shares["pairs"], return_inverse=True)
    touching = pairs[np.bincount(of_pair, shares["lengths"]) >= _LEAST_BORDER] >> 32
    neighbours = np.bincount(touching - meshes[0], minlength=len(meshes))
    table = _table(meshes, sums, shares["corner"][firsts], shares["tile"][firsts], neighbours, workspace.extractor)
    workspace.write_table("meshes", table, int(meshes[0]) - 1)


def _table(
    meshes: np.ndarray,
    sums: np.ndarray,
    corners: np.ndarray,
    tiles: np.ndarray,
    neighbours: np.ndarray,
    extractor: Extractor,
) -> Columns:
    settings, planes = extractor.settings, np.unravel_index(tiles, extractor.tiling.grid)
    table = {"mesh": meshes} | {
        axis: at.astype(np.int32) for axis, at in zip(settings.plane_axes, planes, strict=False)
    }
    table |= {axis: corners[:, at] + sums[:, 1 + at] / sums[:, 0] for at, axis in enumerate("yx")}
    table |= physical_places(table, settings) | shapes_from(sums[:, :6], sums[:, 6:10], settings)
    return table | {"neighbours": neighbours, "on_border": sums[:, 10] > 0}

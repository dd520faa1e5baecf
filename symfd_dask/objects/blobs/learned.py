"""The outlines of a fitted detector: each is an area of one value in its measure, and may have any shape."""

import math

import numpy as np

from symfd_dask.compiled import kernel
from symfd_dask.measures.learned.flows import label_equal
from symfd_dask.objects.blobs.outlines import OutlineExtractor
from symfd_dask.objects.numbering import Statistics
from symfd_dask.objects.pixels import in_window
from symfd_dask.objects.steps import Step, Workspace
from symfd_dask.objects.tables import Columns, taken
from symfd_dask.tiling import Plane, Window, corner_of, within

_LEAST_AREA, _FEWEST_PIXELS = 0.2, 3  # in squares of the narrowest width
_SLIVER = 0.2  # in the narrowest width; a blob with its centroid so near the border is mostly its mirror image
_WINDOW_BYTES = 64


class LearnedOutlineExtractor(OutlineExtractor):
    painted_from = ("measure",)

    @property
    def reach(self) -> int:
        return 2 * self.settings.blob_radius

    @property
    def margin(self) -> int:
        return self.reach + 1

    def outlining_steps(self) -> list[Step]:
        reads = dict.fromkeys(self.settings.map_names, 0) | {"measure": self.margin}
        memory = _WINDOW_BYTES * math.prod(self.tiling.largest_window(self.margin))
        return [Step.over(self.tiling, "outlines", outline_tile, memory=memory, reads=reads)]

    def paint(self, workspace: Workspace, plane: Plane, window: Window, outlines: Columns) -> np.ndarray:
        areas = _areas(workspace, workspace.read("measure", plane, window))
        is_near, places = in_window(outlines["centres"][:, 0], outlines["centres"][:, 1], window)
        rows = np.zeros(areas.max() + 1, np.int32)
        rows[areas[places]] = np.flatnonzero(is_near) + 1
        return rows.take(areas)


def outline_tile(workspace: Workspace, index: int) -> None:
    """An outline belongs to the tile of its pixel nearest to its centroid, where the molecules measure it."""
    settings, tile = workspace.settings, workspace.tiling[index]
    window = workspace.tiling.grown(tile, workspace.extractor.margin)
    measure = workspace.read("measure", tile.plane, window)
    sizes, centroids, centres = _middles(_areas(workspace, measure), *corner_of(window))
    is_own, _ = in_window(centres[:, 0], centres[:, 1], tile.window)
    is_large = sizes >= max(_LEAST_AREA * settings.widths[0] ** 2, _FEWEST_PIXELS)
    is_inside = (
        np.minimum(centroids, np.subtract(workspace.tiling.extent, 1) - centroids).min(1)
        >= _SLIVER * settings.widths[0]
    )
    found = taken(
        {"y": centroids[:, 0], "x": centroids[:, 1], "centres": centres},
        np.flatnonzero(is_own & is_large & is_inside),
    )
    places, measure = tuple((found["centres"] - tile.corner).T), measure[within(tile.window, window)]
    found["measure"] = measure[places]
    found |= {name: workspace.read(name, tile.plane, tile.window)[places] for name in ("width", "height")}
    workspace.save(f"{index}.outlines", found)
    workspace.save(f"{index}.statistics", Statistics.of(found, peak=measure.max())._asdict())


def _areas(workspace: Workspace, measure: np.ndarray) -> np.ndarray:
    settings = workspace.settings
    return label_equal(np.ascontiguousarray(measure), max(settings.threshold, settings.seed_threshold or 0))


@kernel
def _middles(labels: np.ndarray, top: int, left: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each label's area, its centroid, and its pixel nearest to that, in the whole image's coordinates."""
    count = labels.max()
    sizes, centroids = np.zeros(count), np.zeros((count, 2))
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            at = labels[row, column] - 1
            if at >= 0:
                sizes[at] += 1
                centroids[at, 0] += top + row
                centroids[at, 1] += left + column
    centroids /= sizes.reshape(-1, 1)
    nearest, centres = np.full(count, np.inf), np.zeros((count, 2), np.int64)
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            at = labels[row, column] - 1
            if at >= 0:
                distance = (top + row - centroids[at, 0]) ** 2 + (left + column - centroids[at, 1]) ** 2
                if distance < nearest[at]:
                    nearest[at], centres[at, 0], centres[at, 1] = distance, top + row, left + column
    return sizes, centroids, centres

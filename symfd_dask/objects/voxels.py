"""The voxels of a window that lie above the threshold, and which of them are in the middle of their feature."""

from typing import NamedTuple

import numpy as np

from symfd_dask.measures.maps import VOLUME_MAP_NAMES, directions_at
from symfd_dask.objects.hysteresis import read_mask
from symfd_dask.objects.pixels import STEPS, STRIDES
from symfd_dask.objects.steps import Workspace
from symfd_dask.tiling import Tile, Window, corner_of, shape_of, within

MEASURE, ORIENTATION, WIDTH, HEIGHT, ELEVATION = range(5)  # as in `VOLUME_MAP_NAMES`
WINDOW_BYTES = 20  # for each voxel of a window, a tenth of which count
# What peaks in the middle of each feature. A fit may trade width for height, and a bent surface is higher inwards.
_STRENGTHS = {
    "ridges": [MEASURE, HEIGHT, WIDTH],
    "blobs": [MEASURE, HEIGHT, WIDTH],
    "sheets": [MEASURE, HEIGHT],
    "edges": [MEASURE],
}


class Voxels(NamedTuple):
    """In reading order."""

    window: Window
    flat: np.ndarray  # indices into `strengths`
    values: np.ndarray  # a column for each map
    strengths: np.ndarray  # products of the `_STRENGTHS`, in the window with a border of one voxel
    peak: float  # of the tile's measure

    @classmethod
    def read(cls, workspace: Workspace, tile: Tile, window: Window) -> "Voxels":
        mask, measure = read_mask(workspace, tile, window)
        inner, strengths = np.flatnonzero(mask), np.zeros(np.add(shape_of(window), 2), np.float32)
        values = np.full((len(inner), len(VOLUME_MAP_NAMES)), np.nan, np.float32)
        for name in workspace.settings.map_names if len(inner) else ():
            found = measure if name == "measure" else workspace.read(name, tile.plane, window)
            values[:, VOLUME_MAP_NAMES.index(name)] = found[mask]
        flat = np.flatnonzero(np.pad(mask, 1))
        own = values[:, _STRENGTHS[workspace.settings.feature]].prod(1)
        strengths.put(flat, np.maximum(np.abs(own), np.finfo(np.float32).tiny))
        return cls(window, flat, values, strengths, float(measure[within(tile.window, window)].max()))

    def take(self, chosen: np.ndarray) -> "Voxels":
        return self._replace(flat=self.flat[chosen], values=self.values[chosen])

    @property
    def places(self) -> np.ndarray:
        """Rows of (z, y, x) in the whole volume."""
        return np.column_stack(np.unravel_index(self.flat, self.strengths.shape)) + corner_of(self.window) - 1

    @property
    def keys(self) -> np.ndarray:
        return self.places @ STRIDES[3]

    @property
    def directions(self) -> np.ndarray:
        return directions_at(self.values[:, ORIENTATION], self.values[:, ELEVATION])

    @property
    def flat_steps(self) -> np.ndarray:
        """To each of the `STEPS`."""
        return STEPS[3] @ np.array(self.strengths.strides) // self.strengths.itemsize

    def are_strongest(self, rivals: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        """Among some of their neighbours: the row of `rivals` for a voxel's kind says which of the `STEPS`.

        Of equals, the first wins.
        """
        standing, own = np.arange(len(self.flat)), self.strengths.take(self.flat)
        for step, counts in zip(self.flat_steps, rivals.T, strict=True):
            if counts.any():
                beats = np.greater_equal if step < 0 else np.greater
                beaten = beats(self.strengths.take(self.flat[standing] + step), own[standing])
                standing = standing[~(beaten & counts[kinds[standing]])]
        return np.bincount(standing, minlength=len(own)) > 0

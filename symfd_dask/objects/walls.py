"""What the image says of a sheet's voxels: which lie midway between its faces, and whether it has two."""

import numpy as np
from scipy import ndimage

from symfd_dask.objects.settings import Settings
from symfd_dask.objects.smoothing import without_holes
from symfd_dask.objects.steps import IMAGE, Workspace
from symfd_dask.objects.voxels import HEIGHT, WIDTH, Voxels
from symfd_dask.tiling import Tile, corner_of

IMAGE_BYTES = 8  # for each voxel of a window
_BEYOND = (0.5, 1.0)  # widths, and a voxel more, from the middle: where a sheet has faded
_LEAST_SIDE = 0.12  # of the fall on the other side
_BALANCE = 4  # how steeply a voxel's strength falls as the levels at its two faces differ, in heights


def image_margins(settings: Settings) -> tuple[int, ...]:
    return tuple(margin + 6 for margin in settings.margins(_BEYOND[-1] * settings.widths[1]))


class Walls:
    """The lightly smoothed image around a tile."""

    def __init__(self, workspace: Workspace, tile: Tile) -> None:
        settings, window = workspace.settings, workspace.tiling.grown(tile, image_margins(workspace.settings))
        self._steps, self._widest, self._corner = np.array(settings.steps), settings.widths[1], corner_of(window)
        image = without_holes(workspace.read(IMAGE, tile.plane, window))
        self._smooth = ndimage.gaussian_filter(image, 1 / self._steps.clip(1), output=np.float32, truncate=2)

    def _levels(self, voxels: Voxels, shares: list[float], beyond: int) -> np.ndarray:
        """(share, voxel): in heights, so many widths along the normal, and so many voxels more."""
        places, normals = voxels.places - self._corner, voxels.directions
        widths, voxel = np.minimum(voxels.values[:, WIDTH], self._widest), np.abs(normals * self._steps).max(1)
        ways = (share * widths + np.sign(share) * beyond * voxel for share in shares)
        points = ((places + way[:, None] * normals / self._steps).T for way in ways)
        levels = [ndimage.map_coordinates(self._smooth, at, order=1, mode="nearest") for at in points]
        return np.array(levels) / voxels.values[:, HEIGHT]

    def favour_middles(self, voxels: Voxels) -> None:
        """The molecules alone see a bent sheet too far inwards, which would make its area too small."""
        first, second = self._levels(voxels, [-0.5, 0.5], 0)
        voxels.strengths.ravel()[voxels.flat] /= 1 + _BALANCE * (first - second) ** 2

    def have_two_faces(self, voxels: Voxels) -> np.ndarray:
        """Beside a step or a solid, the image fades on only one side."""
        own, *others = self._levels(voxels, [0, *_BEYOND, *(-share for share in _BEYOND)], 1)
        falls = own - np.reshape(others, (2, len(_BEYOND), -1)).min(1)
        return falls.min(0) >= _LEAST_SIDE * falls.max(0)

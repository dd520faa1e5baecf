"""False filaments where a sheet leaves the volume: it meets its mirror image there, in a crease."""

from collections.abc import Callable

import numpy as np

from symfd_dask.arrays import in_batches
from symfd_dask.objects.voxels import HEIGHT, WIDTH, Voxels

# Lengths are in widths.
_NEAR, _RADIUS = 0.6, 1.7  # to the border; and of the ring on which a filament must have faded
_ALONG = np.linspace(-0.6, 0.6, 7)  # the places over which the ring is averaged
_TURNS = np.linspace(0, 2 * np.pi, 36, endpoint=False)
_MOST_LEFT = 0.45  # of its height
_VOXELS_AT_ONCE = 2048


def without_rims(
    voxels: Voxels,
    sample: Callable[[np.ndarray], np.ndarray],
    extent: tuple[int, ...],
    spacing: np.ndarray,
    widest: float,
) -> Voxels:
    """`sample` gives the image at places, or NaN. A true filament fades in every direction inwards."""
    places, widths = voxels.places, np.minimum(voxels.values[:, WIDTH], widest)
    clearance = (np.minimum(places, np.subtract(extent, 1) - places) * spacing).min(1)
    [near] = np.nonzero(clearance <= _NEAR * widths)
    if not len(near):
        return voxels

    def are_rims(near: np.ndarray) -> np.ndarray:
        tangents = voxels.take(near).directions
        first = np.cross(tangents, np.eye(3)[np.abs(tangents).argmin(1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        ring = first[:, None] * np.cos(_TURNS)[:, None]
        ring += np.cross(tangents, first)[:, None] * np.sin(_TURNS)[:, None]
        offsets = np.pad(_RADIUS * ring, [(0, 0), (1, 0), (0, 0)]) * widths[near, None, None] / spacing

        # (voxel, its own place and then the ring's)
        levels = np.zeros(offsets.shape[:2])
        for along in _ALONG:
            middles = places[near] + along * tangents * widths[near, None] / spacing
            levels += sample(np.rint(middles[:, None] + offsets).astype(int))
        ends = np.rint(places[near, None] + offsets)
        levels *= np.sign(voxels.values[near, HEIGHT])[:, None]
        around = np.where(((ends >= 0) & (ends < extent)).all(2), levels, np.nan)[:, 1:]
        around = (around + np.roll(around, 1, 1)) / 2
        ground, highest = np.fmin.reduce(around, 1), np.fmax.reduce(around, 1)
        return highest - ground > _MOST_LEFT * (levels[:, 0] - ground)

    rims = near[in_batches(are_rims, _VOXELS_AT_ONCE, near)]
    return voxels.take(np.bincount(rims, minlength=len(places)) == 0)

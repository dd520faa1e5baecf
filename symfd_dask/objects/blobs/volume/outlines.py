"""A blob's outline in a volume: the voxels around its centre that rise to half of its height.

A voxel can only go to the blob that is nearest in its own widths, so touching ones are split, and none overlap.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from symfd_dask.objects.directions import mean_direction, principal_axes, products_of
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.tables import Columns
from symfd_dask.tiling import Window, corner_of, overlap, whole

_REACH, _CORE = 1.0, 0.3  # in a blob's widths: how far its outline may go, and where its own level is read
_GROUND = 0.25  # the quantile of its surroundings
_ROUND = 1.1  # a ratio of axes, below which only the voxels' grid would give a direction
_LEAST_CORE = 8  # voxels
_MOST_CHANGE = 3.0  # of a volume by the voxels on its rim, in roots of their count


def outline_reach(settings: Settings) -> float:
    return _REACH * 1.2 * settings.widths[1]


def smoothing_of(settings: Settings) -> np.ndarray:
    """σ along each axis, in voxels."""
    return max(settings.widths[0] / 10, 0.7) / np.array(settings.steps)


class Outline(NamedTuple):
    voxels: np.ndarray  # rows of (z, y, x) in the window
    volume: float  # in voxels, with parts of those on its rim


class Scene(NamedTuple):
    """A window of the image, and all blobs that may reach into it."""

    image: np.ndarray
    smooth: np.ndarray
    allowed: np.ndarray
    places: np.ndarray
    widths: np.ndarray
    settings: Settings

    def outline(self, blob: int, sign: float) -> Outline:
        box, apart, own = self._cell(blob)
        smooth, image = sign * self.smooth[box], sign * self.image[box]
        centre = np.unravel_index(np.where(own, apart, np.inf).argmin(), apart.shape)
        own[centre] = True
        core = own & (apart <= max(_CORE, apart[centre]))
        level = (np.median(smooth[core]) + np.quantile(smooth[own], _GROUND)) / 2
        above = own & (smooth >= level)
        above[centre] = True
        pieces = ndimage.label(above)[0]
        mask = _filled(np.isin(pieces, pieces[core & above])) & own
        return Outline(np.argwhere(mask) + corner_of(box), _partial_volume(image, mask, own, core))

    def _cell(self, blob: int) -> tuple[Window, np.ndarray, np.ndarray]:
        """A box around a blob, each voxel's distance from it in its widths, and the voxels that it may have."""
        steps, place = np.array(self.settings.steps), self.places[blob]
        reaches = np.minimum(_REACH * self.widths, outline_reach(self.settings))
        spans = zip(place - reaches[blob] / steps, place + reaches[blob] / steps, strict=True)
        box = overlap(
            tuple(slice(math.floor(low), math.ceil(high) + 1) for low, high in spans), whole(self.image.shape)
        )

        def squared(other: int) -> np.ndarray:
            offsets = zip(np.ogrid[box], self.places[other], steps / self.widths[other], strict=True)
            return np.asarray(sum(((at - middle) * step).astype(np.float32) ** 2 for at, middle, step in offsets))

        apart = squared(blob)
        own = self.allowed[box] & (apart <= (reaches[blob] / self.widths[blob]) ** 2)
        is_near = np.linalg.norm((self.places - place) * steps, axis=1) < reaches + reaches[blob]
        for other in np.flatnonzero(is_near).tolist():
            own &= apart <= squared(other) if other >= blob else apart < squared(other)
        return box, np.sqrt(apart), own


def _filled(mask: np.ndarray) -> np.ndarray:
    """Without cavities, such as nucleoli."""
    outside = ndimage.label(~np.pad(mask, 1))[0]
    return outside[1:-1, 1:-1, 1:-1] != outside[0, 0, 0]


def _partial_volume(image: np.ndarray, mask: np.ndarray, own: np.ndarray, core: np.ndarray) -> float:
    """Voxels beside the outline count by their intensity, since a coarse z would lose or gain a plane."""
    inner = ndimage.minimum_filter(mask, 3, mode="nearest")
    outer, count = ndimage.maximum_filter(mask, 3) & own, int(mask.sum())
    if not (own & ~outer).any():
        return count
    ground = np.median(image[own & ~outer])
    height = np.median(image[inner if np.count_nonzero(inner) >= _LEAST_CORE else core]) - ground
    if height <= 0:
        return count
    volume = np.count_nonzero(inner) + (image[outer & ~inner] - ground).sum(dtype=float) / height
    most = min(_MOST_CHANGE * math.sqrt(count), 0.65 * count)  # more would be texture, and not the grid
    return float(np.clip(volume, count - most, count + most))


def shape_columns(outlines: list[Outline], settings: Settings) -> Columns:
    """The axes are those of the ellipsoid with the same second moments and volume."""
    steps, moments = np.array(settings.steps), np.zeros((len(outlines), 6))
    for row, outline in zip(moments, outlines, strict=True):
        offsets = (outline.voxels - outline.voxels.mean(0)) * steps
        lacking = np.sqrt((steps**2 / 12 - offsets.var(0)).clip(0))  # none is thinner than a voxel
        row[:] = products_of(offsets).mean(0) + products_of(np.diag(lacking)).sum(0)
    counts, volumes = (
        np.array([len(outline.voxels) for outline in outlines], np.int64),
        np.array([outline.volume for outline in outlines], float),
    )
    axes = 2 * np.sqrt(5 * principal_axes(moments)[0]) * np.cbrt(volumes / counts)[:, None]
    direction, is_long = mean_direction(moments), axes[:, 2] > _ROUND * axes[:, 1]
    return {
        "voxels": counts,
        "volume": volumes * steps.prod(),
        **dict(zip(("major_axis", "middle_axis", "minor_axis"), axes.T[::-1], strict=True)),
        **{name: np.where(is_long, direction[name], np.nan) for name in ("orientation", "elevation")},
    }

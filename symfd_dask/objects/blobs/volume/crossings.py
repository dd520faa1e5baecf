"""False blobs where filaments end or cross. The image tells them: in some direction, it goes on level."""

import math

import numpy as np

from symfd_dask.compiled import helper, kernel
from symfd_dask.objects.settings import Settings

_REACH, _LONGEST_REACH = 1.6, 1.4  # of a ray, in the blob's width and in the widest
_PATCH = 0.12  # half the side over which the image is averaged, in widths
_SAMPLES = 6  # along a ray
_MOST_DIP, _MOST_RISE = 0.25, 0.3  # of the blob's height; a brighter neighbour is no such line


def _spiral(count: int) -> np.ndarray:
    """Directions that are spread evenly over the sphere."""
    z, turns = np.linspace(-1, 1, count), np.arange(count) * np.pi * (3 - math.sqrt(5))
    return np.column_stack([z, np.sqrt(1 - z**2) * np.sin(turns), np.sqrt(1 - z**2) * np.cos(turns)])


_RAYS, _SPARSE = _spiral(1100), 11  # every so many of them give the level around a blob


def crossing_margins(settings: Settings) -> tuple[int, ...]:
    return settings.margins((_LONGEST_REACH + _PATCH) * settings.widths[1] + 1)


def are_crossings(
    image: np.ndarray, places: np.ndarray, widths: np.ndarray, heights: np.ndarray, settings: Settings
) -> np.ndarray:
    """`places` index the image, which has no holes."""
    steps, widths = np.array(settings.steps), widths.astype(float)
    reaches = np.minimum(_REACH * widths, _LONGEST_REACH * settings.widths[1])
    patches = np.maximum(_PATCH * np.minimum(widths, settings.widths[1]), 1)[:, None] / steps
    return _crossed(image, places.astype(float), reaches[:, None] / steps, patches, heights.astype(float))


@kernel
def _crossed(
    image: np.ndarray, places: np.ndarray, reaches: np.ndarray, patches: np.ndarray, heights: np.ndarray
) -> np.ndarray:
    crossed = np.zeros(len(places), np.bool_)
    for blob, height in enumerate(heights):
        own = _level(image, places[blob], _RAYS[0], reaches[blob], 0.0, patches[blob])
        around = 0.0
        for ray in _RAYS[::_SPARSE]:
            around += _level(image, places[blob], ray, reaches[blob], 1.0, patches[blob]) * _SPARSE / len(_RAYS)
        height *= max((own - around) / height, 1)  # a thin line's tip passes for a faint, wide blob
        for ray in _RAYS:
            for sample in range(_SAMPLES, 0, -1):
                level = _level(image, places[blob], ray, reaches[blob], sample / _SAMPLES, patches[blob])
                if not -_MOST_DIP < (level - own) / height < _MOST_RISE:
                    break
            else:
                crossed[blob] = True
                break
    return crossed


@helper
def _level(
    image: np.ndarray, place: np.ndarray, ray: np.ndarray, reach: np.ndarray, share: float, patch: np.ndarray
) -> float:
    """The mean of 27 voxels about a point of a ray. Beyond the image lies its mirror."""
    total = 0.0
    for dz in (-1, 0, 1):
        z = _mirrored(place[0] + share * reach[0] * ray[0] + dz * patch[0], image.shape[0])
        for dy in (-1, 0, 1):
            y = _mirrored(place[1] + share * reach[1] * ray[1] + dy * patch[1], image.shape[1])
            for dx in (-1, 0, 1):
                total += image[
                    z, y, _mirrored(place[2] + share * reach[2] * ray[2] + dx * patch[2], image.shape[2])
                ]
    return total / 27


@helper
def _mirrored(place: float, size: int) -> int:
    folded = math.floor(place + 0.5) % (2 * size)
    return min(folded, 2 * size - 1 - folded)

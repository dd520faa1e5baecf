"""Small copies of large images, and the tissue that they show."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from symfd_dask.sources.channels import STACKED
from symfd_dask.sources.image import Image
from symfd_dask.tiling import Plane, Tiling, Window, shifted, some_planes

_READ, _SUMMED_ROWS = 2048, 128  # the latter become float64 at a time
SIDE = 1024
_GROWTH = 3  # coarse pixels added around the tissue, so that its rim is measured
_MAX_PLANES = 8
_MIN_CONTRAST = 0.06  # of the range: paler tissue counts as glass


class Patch(NamedTuple):
    plane: Plane
    window: Window
    step: int  # the side of the blocks that it is averaged over


ReadAll = Callable[[Image, list[Patch]], Iterable[tuple[Patch, np.ndarray]]]


def _one_by_one(image: Image, patches: list[Patch]) -> Iterable[tuple[Patch, np.ndarray]]:
    return ((patch, patch_means(image, patch)) for patch in patches)


def overview(
    image: Image, plane: Plane, window: Window, side: int, read_all: ReadAll = _one_by_one
) -> tuple[np.ndarray, list[float]]:
    """Block means of a window, at most about `side` pixels a side.

    Also returns their extent (top, bottom, left, right) in the image's pixel indices.
    """
    place = image.placement
    corners = [
        [place.to_full(at - 0.5, axis) - place.shift for at in (span.start, span.stop)]
        for axis, span in enumerate(window)
    ]
    longest = max(stop - start for start, stop in corners)
    alike, levels = image.layout.levels_with_planes_of(image.level), image.layout.levels
    usable = [index for index in alike if longest / levels[index].downsample[0] >= side / 2]
    source = image.whole_level(max([image.level, *usable]))
    factors = source.placement.downsample
    bounds = [
        (math.floor(start / factor + 1e-6), min(math.ceil(stop / factor - 1e-6), size))
        for (start, stop), factor, size in zip(corners, factors, source.shape[-2:], strict=True)
    ]
    shape = tuple(stop - start for start, stop in bounds)
    step = math.ceil(max(shape) / side)

    bands = [len(image.mixture.samples)] if image.mixture.name == STACKED else []
    small = np.empty([*bands, *(-(-size // step) for size in shape)], np.float32)
    tiles, corner = Tiling.regular(shape, step * max(_READ // step, 1)), [start for start, _ in bounds]
    patches = [Patch(plane, shifted(tile.window, corner), step) for tile in tiles]
    for patch, means in read_all(source, patches):
        top, left = ((span.start - at) // step for span, (at, _) in zip(patch.window, bounds, strict=True))
        small[..., top : top + means.shape[-2], left : left + means.shape[-1]] = means
    extent = [
        (at * factors[axis] + source.placement.shift - place.shift) / place.downsample[axis]
        - place.offset[axis]
        - 0.5
        for axis, (start, _) in enumerate(bounds)
        for at in (start, start + small.shape[axis - 2] * step)
    ]
    return small, extent


def patch_means(image: Image, patch: Patch) -> np.ndarray:
    pixels, rows = image.read(patch.plane, patch.window), patch.step * max(_SUMMED_ROWS // patch.step, 1)
    bands = np.split(pixels, range(rows, pixels.shape[-2], rows), -2)
    return np.concatenate([_block_means(band, patch.step) for band in bands], -2)


def _block_means(pixels: np.ndarray, step: int) -> np.ndarray:
    def sums(values: np.ndarray) -> np.ndarray:
        for axis in (-2, -1):
            values = np.add.reduceat(values, np.arange(0, values.shape[axis], step), axis, np.float64)
        return values

    known = np.isfinite(pixels)
    if step == 1:
        return np.where(known, pixels, np.nan)
    with np.errstate(invalid="ignore"):
        return sums(np.where(known, pixels, 0)) / sums(known)


def find_tissue(image: Image, read_all: ReadAll) -> np.ndarray:
    """A coarse mask over the whole source: what differs from the background, in any sampled plane."""
    whole = image.whole_level(image.level)
    whole = whole.with_channel("luminance") if whole.layout.colour else whole
    height, width = whole.shape[-2:]
    found = []
    for plane in some_planes(whole.shape[:-2], _MAX_PLANES):
        small, (_, bottom, _, right) = overview(whole, plane, (slice(0, height), slice(0, width)), SIDE, read_all)
        found.append(_foreground(small))
    mask = ndimage.binary_dilation(np.any(found, 0), np.ones((3, 3)), _GROWTH)
    # The last blocks overhang the image; resample, so that the mask has exactly its extent.
    rows, columns = (
        ((np.arange(blocks) + 0.5) * min(size / (end + 0.5), 1)).astype(int)
        for blocks, size, end in zip(mask.shape, (height, width), (bottom, right), strict=True)
    )
    return mask[np.ix_(rows, columns)]


def _foreground(small: np.ndarray) -> np.ndarray:
    known = np.isfinite(small)
    if not known.any():
        return known
    smooth = ndimage.uniform_filter(np.where(known, small, np.median(small[known])), 3)
    low, high = np.quantile(smooth[known], [0.0005, 0.9995])
    # Background is flat and lies at one end of the range: bright on a slide, dark in fluorescence.
    roughness = ndimage.maximum_filter(smooth, 5) - ndimage.minimum_filter(smooth, 5)
    flattest = known & (roughness <= np.quantile(roughness[known], 0.1))
    background = np.median(smooth[flattest])
    bright = high - background < background - low
    departure = background - smooth if bright else smooth - background
    noise = 3 * np.median(roughness[flattest])
    mask = known & (departure > max(_MIN_CONTRAST * (high - low), noise))
    return ndimage.binary_fill_holes(mask) if mask.any() else known

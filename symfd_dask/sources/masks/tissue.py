"""Telling tissue from background on a coarse level."""

import numpy as np
from scipy import ndimage

from symfd_dask.sources.image import Image
from symfd_dask.sources.overview import ReadAll, overview

SIDE = 1024
_GROWTH = 3  # coarse pixels added around the tissue, so that its rim is measured
_MAX_PLANES = 8
_MIN_CONTRAST = 0.06  # of the range: paler tissue counts as glass


def find_tissue(image: Image, read_all: ReadAll) -> np.ndarray:
    """A coarse mask over the whole source: what differs from the background, in any sampled plane."""
    whole = image.whole_level(image.level)
    whole = whole.with_channel("luminance") if whole.layout.colour else whole
    height, width = whole.shape[-2:]
    count = int(np.prod(whole.shape[:-2]))
    found = []
    for number in np.unique(np.linspace(0, count - 1, _MAX_PLANES).round().astype(int)):
        plane = (
            tuple(map(int, np.unravel_index(number, whole.shape[:-2])))
            if count > 1
            else (0,) * len(whole.plane_axes)
        )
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

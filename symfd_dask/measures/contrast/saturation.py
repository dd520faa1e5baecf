"""Saturated areas that are too long to be blobs, such as a frame or a label. Their rim must not count."""

import numpy as np
from scipy import ndimage

from symfd_dask.arrays import without_mask
from symfd_dask.measures.detectors import SingleDetector
from symfd_dask.tiling import shape_of

_LONG = 1.5  # in widest widths
_RIM = 2  # pixels
_LEAST_LEVELS = 8  # of the rest; with fewer, the image is a drawing


def without_saturated(patches: list[np.ndarray], detector: SingleDetector) -> list[np.ndarray]:
    """With NaN there, on the side of the blobs' polarity. The other extreme may be their clipped background."""
    if detector.feature != "blobs":
        return patches
    values, polarity = np.stack([without_mask(patch) for patch in patches]), getattr(detector, "polarity", "both")
    known = values[np.isfinite(values)]
    unwanted, longest = np.zeros(values.shape, bool), _LONG * float(detector.max_width)
    for side, extreme in (("bright", np.max), ("dark", np.min)) if known.size else ():
        saturated = values == (level := extreme(known))
        if polarity not in (side, "both") or np.count_nonzero(saturated) < longest:
            continue
        rest = known[known != level][::7].astype(float)
        if len(np.unique(rest)) < _LEAST_LEVELS:
            continue
        low, middle, high = np.quantile(rest, [0.05, 0.5, 0.95])
        if polarity == side or abs(float(level) - middle) > high - low:
            for index in np.flatnonzero(saturated.any((1, 2))):
                areas = ndimage.label(saturated[index])[0]
                long = [max(shape_of(box)) > longest for box in ndimage.find_objects(areas)]
                unwanted[index] |= ndimage.maximum_filter(np.append(False, long)[areas], 2 * _RIM + 1)
    return list(np.where(unwanted, np.nan, values)) if unwanted.any() and not unwanted.all() else patches

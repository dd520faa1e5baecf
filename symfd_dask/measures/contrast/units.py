"""Whether an image's values are in the units that a detector was fitted to."""

import warnings
from collections.abc import Iterable

import numpy as np

from symfd_dask.arrays import without_mask
from symfd_dask.measures.detectors import Detector

_ALIKE = 1 / 10, 8  # an empty field is dim, but twelve bits are 16 times eight


def peak_of(patches: Iterable[np.ndarray]) -> float:
    """About the largest magnitude, or 0."""
    values = np.abs(np.hstack([without_mask(patch)[::2, ::2].ravel() for patch in patches]), dtype=float)
    return float(np.quantile(known, 0.999)) if (known := values[np.isfinite(values)]).size else 0.0


def fitted_peak(detector: Detector) -> float:
    """What `peak_of` gave on the marked images, scaled as min_contrast has been since; 0 if there is none."""
    first = detector.members[0]
    return first.model.peak * float(first.min_contrast) if first.model and first.min_contrast != "auto" else 0.0


def warn_of_other_units(detector: Detector, peak: float) -> None:
    if peak and not _ALIKE[0] < peak / fitted_peak(detector) < _ALIKE[1]:
        where = "" if detector.channel is None else f" in the channel {detector.channel!r}"
        warnings.warn(
            f"The detector was fitted to values up to about {fitted_peak(detector):.3g}{where}, but the image's "
            f"reach {peak:.3g}. For another bit depth, scale min_contrast, or set it to auto. If the image is "
            "not empty and of the same depth, check --channel.",
            stacklevel=3,
        )

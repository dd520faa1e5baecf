"""min_contrast="auto": one estimate for a whole image, from patches at fixed places."""

from symfd_dask.measures.contrast.estimate import (
    WholeImage,
    contrast_in_memory,
    contrast_windows,
    needs_estimate,
    resolve_contrast,
)
from symfd_dask.measures.contrast.patches import sample_windows

__all__ = [
    "WholeImage",
    "contrast_in_memory",
    "contrast_windows",
    "needs_estimate",
    "resolve_contrast",
    "sample_windows",
]

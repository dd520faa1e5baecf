"""min_contrast="auto": one estimate for a whole image, from patches at fixed places."""

from symfd_dask.measures.contrast.estimate import WholeImage, contrast_in_memory, needs_estimate, resolve_contrast
from symfd_dask.measures.contrast.patches import patch_side, sample_windows, windows_inside

__all__ = [
    "WholeImage",
    "contrast_in_memory",
    "needs_estimate",
    "patch_side",
    "resolve_contrast",
    "sample_windows",
    "windows_inside",
]

"""Which arrays can be images."""

import math

import numpy as np

from symfd_dask.errors import InputError


def check_pixels(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) < 2:
        raise InputError(f"An image needs two axes or more, but this one has shape {tuple(shape)}.")
    if any(math.isnan(size) for size in shape):
        raise InputError("The array's shape is unknown; call compute_chunk_sizes() on it first.")
    if 0 in shape:
        raise InputError(f"The image is empty: its shape is {tuple(shape)}.")
    if dtype.kind not in "buif":
        raise InputError(f"The image must hold real numbers, but its type is {dtype}.")


def without_mask(pixels: np.ndarray) -> np.ndarray:
    """A masked array as floats with NaN where it is masked; any other array as it is."""
    if isinstance(pixels, np.ma.MaskedArray):
        return np.ma.filled(pixels.astype(np.result_type(pixels.dtype, np.float32)), np.nan)
    return np.asarray(pixels)

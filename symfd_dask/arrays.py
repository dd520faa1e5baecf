"""Which arrays can be images, and how their axes are labelled."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from symfd_dask.errors import InputError


class Coordinates(NamedTuple):
    """As xarray takes them: each value is (its dimensions, its numbers, its attributes)."""

    dims: tuple[Hashable, ...]
    values: dict[Hashable, tuple[Hashable, np.ndarray, dict[str, str]]]


def check_pixels(shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) < 2:
        raise InputError(f"An image needs two axes or more, but this one has shape {tuple(shape)}.")
    if any(math.isnan(size) for size in shape):
        raise InputError("The array's shape is unknown; call compute_chunk_sizes() on it first.")
    if 0 in shape:
        raise InputError(f"The image is empty: its shape is {tuple(shape)}.")
    if dtype.kind not in "buif":
        raise InputError(f"The image must hold real numbers, but its type is {dtype}.")


def refuse_array_expressions() -> None:
    """Their graphs have no layers, which runs and lazy maps are built from."""
    import dask.array

    if dask.array.array_expr_enabled():
        raise InputError(
            "Dask's array expressions are not supported yet. Turn array.query-planning off before Dask is "
            "imported, as with DASK_ARRAY__QUERY_PLANNING=False."
        )


def without_mask(pixels: np.ndarray) -> np.ndarray:
    """A masked array as floats with NaN where it is masked; any other array as it is."""
    if isinstance(pixels, np.ma.MaskedArray):
        return np.ma.filled(pixels.astype(np.result_type(pixels.dtype, np.float32)), np.nan)
    return np.asarray(pixels)

"""Which arrays can be images, and how their axes are labelled."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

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


def without_mask(pixels: np.ndarray) -> np.ndarray:
    """A masked array as floats with NaN where it is masked; any other array as it is."""
    if isinstance(pixels, np.ma.MaskedArray):
        return np.ma.filled(pixels.astype(np.result_type(pixels.dtype, np.float32)), np.nan)
    return np.asarray(pixels)


def as_delayed(array: Any) -> Any:
    """A Dask array as one delayed value. With array expressions, Dask has no conversion of its own."""
    from dask.delayed import Delayed

    key = f"whole-{array.name}"
    return Delayed(key, {**array.__dask_graph__(), key: (np.block, array.__dask_keys__())})


def array_of_tasks(
    graph: dict[Any, Any], name: str, keys: list[Any], chunks: tuple[tuple[int, ...], ...], dtype: Any
) -> Any:
    """A Dask array whose blocks, in reading order, are the values of some keys of a graph."""
    import dask.array as da
    from dask.core import flatten
    from dask.task_spec import Alias

    template = da.empty(tuple(map(sum, chunks)), chunks=chunks, dtype=dtype).map_blocks(
        np.asarray, name=name, dtype=dtype
    )
    rebuild, arguments = template.__dask_postpersist__()
    pairs = zip(flatten(template.__dask_keys__()), keys, strict=True)
    return rebuild(graph | {block: Alias(block, key) for block, key in pairs}, *arguments)


def in_batches(function: Callable[..., np.ndarray], size: int, *arrays: np.ndarray) -> np.ndarray:
    """`function(*arrays)` for so many rows at a time, which bounds the memory that it takes."""
    starts = range(0, max(len(arrays[0]), 1), size)
    return np.concatenate([function(*(array[start : start + size] for array in arrays)) for start in starts])


def in_ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every number of some ranges: which range it is in, and the number."""
    counts = np.maximum(stops - starts, 0)
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (starts - (np.cumsum(counts) - counts))[which]


def cheapest_of_each(groups: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The index of each group's least cost, or of the first among equals. Groups count from 0."""
    order = np.lexsort((costs, groups))
    return order[np.diff(groups[order], prepend=-1) > 0]

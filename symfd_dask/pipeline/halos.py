"""Giving each chunk its halo: by `map_overlap` inside the image, and by numpy.pad's rules beyond its border."""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask.tiling import Window, overlap, whole

Chunks = Sequence[tuple[int, ...]]  # their sizes along each spatial axis
# numpy.pad's other modes fill with statistics of whole rows, which no tile can know.
BOUNDARIES = ("symmetric", "reflect", "wrap", "edge", "constant")


def source_indices(start: int, stop: int, size: int, boundary: str) -> np.ndarray:
    """The index inside the image of each position; "constant" is taken as "edge"."""
    positions = np.arange(start, stop)
    if boundary == "wrap":
        return positions % size
    if boundary in ("edge", "constant") or size == 1:
        return positions.clip(0, size - 1)
    repeated = int(boundary == "symmetric")
    period = 2 * (size - 1 + repeated)
    folded = positions % period
    return np.where(folded < size, folded, period - repeated - folded)


def read_padded(
    read: Callable[[Window], np.ndarray], extent: Sequence[int], window: Window, boundary: str
) -> np.ndarray:
    """A window that may reach past the image, from reads that do not."""
    inside = overlap(window, whole(extent))
    if inside == window:
        return read(inside)
    if boundary == "constant":
        pairs = zip(inside, window, strict=True)
        return np.pad(read(inside), [(kept.start - span.start, span.stop - kept.stop) for kept, span in pairs])

    def joined(chosen: Window) -> np.ndarray:
        """With the runs that are chosen along the first axes, and padded along the others."""
        if (axis := len(chosen)) == len(window):
            return read(chosen)
        runs, indices = _runs(source_indices(window[axis].start, window[axis].stop, extent[axis], boundary))
        return np.concatenate([joined((*chosen, run)) for run in runs], axis).take(indices, axis)

    return joined(())


def _runs(indices: np.ndarray) -> tuple[list[slice], np.ndarray]:
    """The contiguous ranges that hold the indices, and the indices into those ranges joined."""
    unique, inverse = np.unique(indices, return_inverse=True)
    runs = np.split(unique, np.flatnonzero(np.diff(unique) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs], inverse


def pad_lazily(image: da.Array, halos: Sequence[int], boundary: str) -> da.Array:
    """Pad the spatial axes. Dask's own pad and boundaries fail for images smaller than the halo."""
    for axis, halo in enumerate(halos, image.ndim - len(halos)):
        size = image.shape[axis]
        rims: list[Any] = []
        for start in (-halo, size):
            indices = source_indices(start, start + halo, size, boundary)
            low, high = int(indices.min()), int(indices.max()) + 1
            near = image[(slice(None),) * axis + (slice(low, high),)].rechunk({axis: -1})
            chunks = (*near.chunks[:axis], (halo,), *near.chunks[axis + 1 :])
            rim = near.map_blocks(np.take, indices - low, axis, chunks=chunks, meta=near._meta)
            rims.append(da.zeros_like(rim) if boundary == "constant" else rim)
        image = da.concatenate([rims[0], image, rims[1]], axis)
    return image


def chunked_and_padded(
    image: da.Array, sides: Sequence[int], halos: Sequence[int], boundary: str
) -> tuple[da.Array, Chunks]:
    """As `map_with_halo` takes it. A remainder that is thinner than the halo joins the last chunk."""
    planes, chunks = (1,) * (image.ndim - len(halos)), []
    for size, side, halo in zip(image.shape[len(planes) :], sides, halos, strict=True):
        count, rest = divmod(size, side)
        chunks.append(
            (side,) * (count - 1) + (side + rest,) if count and rest < halo else (side,) * count + (rest,)
        )
    padded = pad_lazily(image.rechunk((*planes, *chunks)), halos, boundary)
    return padded.rechunk((*planes, *padded_chunks(chunks, halos))), chunks


def padded_chunks(chunks: Chunks, halos: Sequence[int]) -> Chunks:
    """The outer chunks own the padding; `map_overlap` lends each chunk the rest of its halo."""
    return [
        tuple(np.add(sizes, halo * np.bincount([0, len(sizes) - 1])).tolist())
        for sizes, halo in zip(chunks, halos, strict=True)
    ]


def map_with_halo(
    function: Callable[..., np.ndarray],
    padded: Sequence[da.Array],
    chunks: Chunks,
    halos: Sequence[int],
    new_axes: Sequence[int],
    *others: da.Array,
    **options: Any,
) -> da.Array:
    """`function` turns a chunk of each array, with its halo, into float32 without it, behind these new axes.

    The arrays have the `padded_chunks` of `chunks`. Each of `others` is one block, which every call gets too.
    """
    planes = padded[0].chunks[: -len(halos)]
    return da.map_overlap(
        function,
        *padded,
        *others,
        depth=[*[(*[0] * len(planes), *halos)] * len(padded), *[0] * len(others)],
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        new_axis=list(range(len(new_axes))),
        chunks=(*((size,) for size in new_axes), *planes, *chunks),
        meta=np.empty((0,) * (len(new_axes) + padded[0].ndim), np.float32),
        **options,
    )

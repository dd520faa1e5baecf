"""Maps of a whole image: at once for NumPy, lazily through `map_overlap` for everything else."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from symfd_dask import validation as check
from symfd_dask.arrays import without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.contrast import (
    WholeImage,
    contrast_in_memory,
    needs_estimate,
    patch_side,
    resolve_contrast,
    sample_windows,
)
from symfd_dask.measures.contrast.units import fitted_peak, peak_of, warn_of_other_units
from symfd_dask.measures.detectors import Detector, require_detector
from symfd_dask.measures.maps import Maps, unmeasured_maps
from symfd_dask.measures.planar.cells import cell_size, is_blank
from symfd_dask.measures.tile import ENGINES, check_bank_fits, measure_tile
from symfd_dask.pipeline.given import pixels_and_geometry
from symfd_dask.pipeline.padding import BOUNDARIES, pad_lazily
from symfd_dask.pipeline.resources import available_memory

Chunks = Sequence[tuple[int, ...]]
_MAX_CHUNK = 4096  # larger input chunks are split, since their maps take 16 bytes a pixel


def detect(image: Any, detector: Detector, *, boundary: str = "symmetric", engine: str = "fast") -> Maps:
    """Compute a detector's maps.

    Parameters
    ----------
    image : (..., M, N) NumPy, Dask or zarr array, xarray DataArray, or Image
        The last two axes are the image, and leading axes are planes. NaN, infinity and masked
        entries count as missing. A DataArray's axes named y and x are the image wherever they
        stand, and coordinates whose `units` are lengths give the pixel size. If the detector has a
        `channel`, a last axis of 3 or 4 is colour.
    detector : Edges, Ridges, Blobs or Strongest
    boundary : {"symmetric", "reflect", "wrap", "edge", "constant"}
        What lies beyond the border, as in `numpy.pad`.
    engine : {"fast", "numpy"}
        The NumPy engine is the slow float64 reference. `support=None` always uses it.

    Returns
    -------
    Maps
        NumPy arrays for NumPy input; otherwise lazy Dask arrays that share one pass. They do not
        depend on the input's chunks.

    Examples
    --------
    >>> import numpy as np, symfd_dask as sfd
    >>> image = np.zeros((64, 64))
    >>> image[30:35] = 100
    >>> maps = sfd.detect(image, sfd.Ridges(min_width=3, max_width=10, min_contrast=10))
    >>> round(float(maps.width[32, 32]))
    5
    """
    boundary, engine = check.choice("boundary", boundary, BOUNDARIES), check.choice("engine", engine, ENGINES)
    require_detector(detector)
    image, geometry = pixels_and_geometry(image, detector)
    detector = detector.in_pixels(geometry.get("pixel_size"), geometry.get("unit"))
    outlined = getattr(detector.parts[0], "outlines", False)
    untruncated = detector.parts[0].support is None
    if not untruncated:
        check_bank_fits(detector, engine, available_memory())

    if isinstance(image, da.Array):
        if untruncated:
            raise InputError("support=None is for in-memory images only: no halo holds untruncated molecules.")
        pending = _resolved_lazily(image, detector)
        geometry["pending_detector"] = pending if outlined else None
        stack = _detect_lazily(image, detector, detector if pending is None else pending, boundary, engine)
    else:
        if needs_estimate(detector):
            detector = contrast_in_memory(image, detector)
        elif fitted_peak(detector):
            warn_of_other_units(detector, peak_of(image[window] for window in sample_windows(image.shape)))
        stack = _detect_in_memory(image, detector, boundary, "numpy" if untruncated else engine)
    return Maps(**{name: stack[i] for i, name in enumerate(detector.map_names)}, detector=detector, **geometry)


def _detect_in_memory(image: np.ndarray, detector: Detector, boundary: str, engine: str) -> np.ndarray:
    if detector.parts[0].support is None:
        # Untruncated molecules see a periodic image, so other boundaries are padded on first.
        margin = 0 if boundary == "wrap" else detector.replace(support="auto").halo
        trim = slice(margin, -margin or None)
    else:
        margin, trim = detector.halo, slice(None)
    mode: Any = boundary
    planes = (np.pad(image[plane], margin, mode) for plane in np.ndindex(image.shape[:-2]))
    if image.ndim == 2:
        return measure_tile(next(planes), detector, engine)[:, trim, trim]
    stack = np.empty((len(detector.map_names), *image.shape), np.float32)
    for index, plane in zip(np.ndindex(image.shape[:-2]), planes, strict=True):
        stack[:, *index] = measure_tile(plane, detector, engine)[:, trim, trim]
    return stack


def _resolved_lazily(image: da.Array, detector: Detector) -> Delayed | None:
    if not needs_estimate(detector):
        return None
    token = dask.base.tokenize(image, repr(detector))
    samples = [image[window] for window in sample_windows(image.shape, patch_side(detector))]
    whole = WholeImage(image.shape, partial(image.compute, scheduler="synchronous"))
    return dask.delayed(resolve_contrast)(
        dask.delayed(detector, traverse=False), samples, whole, dask_key_name=f"contrast-{token}"
    )


def _detect_lazily(
    image: da.Array, detector: Detector, resolved: Detector | Delayed, boundary: str, engine: str
) -> da.Array:
    cell, halo = cell_size(detector, engine), detector.halo
    # Whole cells make the result independent of the chunks; none may be thinner than the halo.
    sides = [cell * math.ceil(max(min(max(sizes), _MAX_CHUNK), halo) / cell) for sizes in image.chunks[-2:]]
    aligned, tiles = aligned_to_cells(image, sides, halo)
    return measure_overlapped(pad_lazily(aligned, detector.halos, boundary), tiles, detector, engine, resolved)


def aligned_to_cells(image: da.Array, sides: list[int], halo: int) -> tuple[da.Array, Chunks]:
    tiles = [_split(size, side, halo) for size, side in zip(image.shape[-2:], sides, strict=True)]
    return image.rechunk((*[1] * (image.ndim - 2), *tiles)), tiles


def _split(size: int, side: int, halo: int) -> tuple[int, ...]:
    """Chunks of `side`; a remainder thinner than the halo joins the last one."""
    count, rest = divmod(size, side)
    if count and rest < halo:
        return (side,) * (count - 1) + (side + rest,)
    return (side,) * count + (rest,)


def padded_chunks(tiles: Chunks, halo: int) -> Chunks:
    """The outer chunks own the padding; map_overlap lends each chunk the rest of its halo."""
    return [tuple(np.add(sizes, halo * np.bincount([0, len(sizes) - 1])).tolist()) for sizes in tiles]


def measure_overlapped(
    padded: da.Array,
    tiles: Chunks,
    detector: Detector,
    engine: str,
    resolved: Detector | Delayed,
    *wanted: da.Array,
) -> da.Array:
    """The stacked maps of an image that is padded by the halo, in chunks of `tiles`.

    `resolved` is the detector with numbers for its contrasts. An array of `wanted` pixels limits the work.
    """
    halo, planes = detector.halo, padded.chunks[:-2]
    return da.map_overlap(
        _measure_chunk,
        padded.rechunk((*planes, *padded_chunks(tiles, halo))),
        *wanted,
        depth=[(*[0] * len(planes), halo, halo), *[0] * len(wanted)],
        boundary="none",
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        new_axis=0,
        chunks=((len(detector.map_names),), *planes, *tiles),
        meta=np.empty((0,) * (padded.ndim + 1), np.float32),
        token="measure",
        detector=resolved,
        engine=engine,
    )


def _measure_chunk(
    chunk: np.ndarray, wanted: np.ndarray | None = None, *, detector: Detector, engine: str
) -> np.ndarray:
    block = without_mask(chunk).reshape(chunk.shape[-2:])
    height, width = chunk.shape[-2:]
    shape = (*chunk.shape[:-2], height - 2 * detector.halo, width - 2 * detector.halo)
    if (wanted is not None and not wanted.any()) or is_blank(block, detector):
        return unmeasured_maps(detector.map_names, shape)
    stack = measure_tile(block, detector, engine, None if wanted is None else wanted.reshape(shape[-2:]))
    return stack.reshape(len(stack), *shape)

"""A whole image's coefficients, a cell and a scale at a time, so that they depend on no chunking."""

from typing import Any

import dask.array as da
import numpy as np

from symfd_dask import validation as check
from symfd_dask.arrays import refuse_array_expressions, without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.coefficients import Coefficients, cell_coefficients, tangent_angles
from symfd_dask.measures.detectors import Detector, SingleDetector, require_detector
from symfd_dask.pipeline.detect import aligned_to_cells, padded_chunks
from symfd_dask.pipeline.given import pixels_and_geometry
from symfd_dask.pipeline.padding import BOUNDARIES, pad_lazily
from symfd_dask.pipeline.resources import available_memory
from symfd_dask.units import format_bytes

_CELL = 256  # or the multiple of it that holds the halo


def coefficients(image: Any, detector: Detector, *, boundary: str = "symmetric") -> Coefficients:
    """The even and odd coefficients of a detector's molecules, at every scale, direction and pixel.

    Parameters
    ----------
    image, boundary
        As for `detect`.
    detector : Edges, Ridges or Blobs

    Returns
    -------
    Coefficients
        NumPy arrays for NumPy input, and otherwise lazy ones, of which any part can be computed alone.

    Examples
    --------
    >>> import numpy as np, symfd_dask as sfd
    >>> image = np.zeros((64, 64))
    >>> image[30:35] = 100
    >>> found = sfd.coefficients(image, sfd.Ridges(min_width=2.5, max_width=10, scales_per_octave=1))
    >>> float(found.widths[found.even[:, 0, 32, 32].argmax()])
    5.0
    """
    boundary, (single, *others) = check.choice("boundary", boundary, BOUNDARIES), require_detector(detector).parts
    if others or single.support is None:
        raise InputError("coefficients takes a single detector with a finite support, such as detector.parts[0].")
    pixels, geometry = pixels_and_geometry(image, single)
    single = single.in_pixels(geometry.get("pixel_size"), geometry.get("unit"))
    both = _lazily(da.asarray(pixels), single, boundary)
    if isinstance(pixels, np.ndarray):
        if 2 * both.nbytes > available_memory():
            raise InputError(
                f"The coefficients would take {format_bytes(both.nbytes)}. Pass a Dask array or an Image, and "
                "compute only a part."
            )
        both = both.compute(scheduler="threads")
    return Coefficients(both[0], both[1], single)


def _lazily(image: da.Array, detector: SingleDetector, boundary: str) -> da.Array:
    refuse_array_expressions()
    bank, halo = detector.bank, detector.bank.halo
    aligned, tiles = aligned_to_cells(image, [_CELL * -(-halo // _CELL)] * 2, halo)
    planes = aligned.chunks[:-2]
    padded = pad_lazily(aligned, (halo, halo), boundary).rechunk((*planes, *padded_chunks(tiles, halo)))
    depth = {image.ndim - 2: halo, image.ndim - 1: halo}
    windows = da.overlap.overlap(padded, depth, "none", allow_rechunk=False)
    leading = (2,), (1,), (len(tangent_angles(bank)),)
    by_scale = [
        windows.map_blocks(
            _of_chunk, detector=detector, scale=scale, new_axis=(0, 1, 2), chunks=(*leading, *planes, *tiles),
            meta=np.empty((0,) * (image.ndim + 3), np.float32), token="coefficients",
        )
        for scale in range(bank.scales)
    ]  # fmt: skip
    return da.concatenate(by_scale, 1)


def _of_chunk(chunk: np.ndarray, detector: SingleDetector, scale: int) -> np.ndarray:
    both = cell_coefficients(without_mask(chunk).reshape(chunk.shape[-2:]), detector.bank, scale)
    return both.reshape(2, 1, -1, *chunk.shape[:-2], *both.shape[-2:])

"""A whole image's coefficients, a cell and a scale at a time, so that they depend on no chunking."""

import math
from typing import Any

import dask.array as da
import numpy as np

from symfd_dask import validation as check
from symfd_dask.arrays import without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.coefficients import Coefficients, cell_coefficients, tangent_angles
from symfd_dask.measures.detectors import Detector, SingleDetector, require_detector
from symfd_dask.pipeline.detect import pixels_and_geometry
from symfd_dask.pipeline.executors.resources import available_memory
from symfd_dask.pipeline.halos import BOUNDARIES, chunked_and_padded, map_with_halo
from symfd_dask.units import format_bytes

_CELL = 256  # or the multiple of it that holds the halo


def coefficients(image: Any, detector: Detector, *, boundary: str = "symmetric") -> Coefficients:
    """The even and odd coefficients of a detector's molecules, at every scale, direction and pixel.

    Parameters
    ----------
    image : array or Image
        As for `detect`.
    detector : Edges, Ridges or Blobs
        Whose molecules are taken.
    boundary : str
        As for `detect`.

    Returns
    -------
    Coefficients
        NumPy arrays for NumPy input, and otherwise lazy ones, of which any piece can be computed alone.

    Examples
    --------
    >>> import numpy as np, symfd_dask as sfd
    >>> image = np.zeros((64, 64))
    >>> image[30:35] = 100
    >>> found = sfd.coefficients(image, sfd.Ridges(min_width=2.5, max_width=10, scales_per_octave=1))
    >>> float(found.widths[found.even[:, 0, 32, 32].argmax()])
    5.0
    """
    boundary = check.choice("boundary", boundary, BOUNDARIES)
    single, *others = require_detector(detector).members
    if others or single.support is None:
        raise InputError(
            "coefficients takes a single detector with a finite support, such as detector.detectors[0]."
        )
    if single.dimensions == 3:
        raise InputError("Only a detector for planes has a bank of coefficients; a volume's are steered.")
    pixels, geometry = pixels_and_geometry(image, single)
    single = single.in_pixels(geometry.get("pixel_size"), geometry.get("unit"))
    both = _lazily(da.asarray(pixels), single, boundary)
    if isinstance(pixels, np.ndarray):
        if 2 * (size := 4 * math.prod(both.shape)) > available_memory():
            raise InputError(
                f"The coefficients would take {format_bytes(size)}. Pass a Dask array or an Image, and "
                "compute only a piece."
            )
        both = both.compute(scheduler="threads")
    return Coefficients(both[0], both[1], single)


def _lazily(image: da.Array, detector: SingleDetector, boundary: str) -> da.Array:
    halos, sizes = (detector.bank.halo,) * 2, (2, 1, len(tangent_angles(detector.bank)))
    padded, chunks = chunked_and_padded(image, [_CELL * -(-halo // _CELL) for halo in halos], halos, boundary)
    by_scale = [
        map_with_halo(_coefficients, [padded], chunks, halos, sizes, detector=detector, scale=scale)
        for scale in range(detector.bank.scales)
    ]
    return da.concatenate(by_scale, 1)


def _coefficients(chunk: np.ndarray, detector: SingleDetector, scale: int) -> np.ndarray:
    both = cell_coefficients(without_mask(chunk).reshape(chunk.shape[-2:]), detector.bank, scale)
    return both.reshape(2, 1, -1, *chunk.shape[:-2], *both.shape[-2:])

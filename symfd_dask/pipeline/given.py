"""Whatever `detect` and `coefficients` are given, as an array and what is known of its geometry."""

import warnings
from typing import Any

import dask
import dask.array as da
import numpy as np

from symfd_dask.arrays import check_pixels, without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.sources import labelled
from symfd_dask.sources.formats.arrays import guess_axes
from symfd_dask.sources.image import Image, open_image
from symfd_dask.storage.stored_array import anchored


def pixels_and_geometry(image: Any, detector: Detector) -> tuple[Any, dict[str, Any]]:
    """A NumPy or Dask array, and the keywords of its `Maps`."""
    geometry: dict[str, Any] = {}
    outlined = getattr(detector.parts[0], "outlines", False)
    if _is_colour_array(image):
        if detector.channel is not None:
            pixels, geometry = pixels_and_geometry(open_image(image), detector)
            if isinstance(image, np.ndarray):
                pixels, geometry["intensities"] = dask.compute(pixels, geometry["intensities"])
            return pixels, geometry
        warnings.warn(
            f"The array's last two axes are taken for the image, which is then {image.shape[-1]} pixels wide. "
            "If that axis is colour, pass open_image(array).",
            stacklevel=3,
        )
    if isinstance(image, Image):
        geometry = {"pixel_size": image.pixel_size, "unit": image.unit, "plane_axes": image.plane_axes}
        geometry |= {"coordinates": image.placement.labels(image.shape), "compass": image.placement.compass}
        image = image.preferring(detector.channel)
        geometry["intensities"], image = image.intensities() if outlined else None, image.data
    elif hasattr(image, "data_vars"):
        raise InputError("detect takes one variable of an xarray Dataset, such as dataset['image'].")
    elif hasattr(image, "dims"):
        image = labelled.image_last(image)
        size, unit = labelled.pixel_size_of(image) if image.ndim >= 2 else (None, None)
        geometry = {"pixel_size": size, "unit": unit, "coordinates": labelled.coordinates_of(image)}
        geometry["plane_axes"], image = tuple(map(str, image.dims[:-2])), image.data
    image = _as_array(image)
    check_pixels(image.shape, image.dtype)
    if outlined:
        geometry.setdefault("intensities", {"intensity": image})
    return image, geometry


def _is_colour_array(image: Any) -> bool:
    is_bare = isinstance(image, np.ndarray | da.Array)
    return is_bare and image.shape[2:] in ((3,), (4,)) and "c" in guess_axes(image.shape)


def _as_array(image: Any) -> Any:
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise InputError("detect takes an array; open a file with open_image(path) first.")
    if isinstance(image, da.Array):
        return anchored(image)
    if getattr(image, "chunks", None):  # zarr, HDF5 and their like
        check_pixels(image.shape, np.dtype(image.dtype))
        return anchored(da.from_array(image, chunks=image.chunks))
    return without_mask(image)

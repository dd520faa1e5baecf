"""Maps of a whole image: at once for NumPy, lazily through `map_overlap` for everything else."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from symfd_dask import validation as check
from symfd_dask.arrays import as_delayed, check_pixels, without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.cells import Others
from symfd_dask.measures.contrast import (
    WholeImage,
    contrast_in_memory,
    contrast_windows,
    needs_estimate,
    resolve_contrast,
    sample_windows,
)
from symfd_dask.measures.contrast.units import fitted_peak, peak_of, warn_of_other_units
from symfd_dask.measures.detectors import Detector, require_detector
from symfd_dask.measures.maps import Maps
from symfd_dask.measures.tile import ENGINES, check_bank_fits, measure_tile, method_of
from symfd_dask.objects.settings import outlines_wanted, reads_image
from symfd_dask.pipeline.channels import other_channels, warn_of_lacking_channels
from symfd_dask.pipeline.executors.resources import available_memory
from symfd_dask.pipeline.halos import BOUNDARIES, chunked_and_padded, map_with_halo
from symfd_dask.pipeline.volumes import suited
from symfd_dask.sources import labelled
from symfd_dask.sources.formats.arrays import guess_axes
from symfd_dask.sources.image import Image, open_image
from symfd_dask.storage.stored_array import anchored
from symfd_dask.tiling import Plane

_MAX_CHUNK = {2: 4096, 3: 256}  # larger input chunks are split, since their maps take 16 bytes a pixel or more


def detect(
    image: Any,
    detector: Detector,
    *,
    boundary: str = "symmetric",
    engine: str = "fast",
    z_step: float | str | None = None,
) -> Maps:
    """Compute a detector's maps.

    Parameters
    ----------
    image : (..., M, N) NumPy, Dask or zarr array, xarray DataArray, or Image
        The last two axes are the image, and leading axes are planes. NaN, infinity and masked
        entries count as missing. A DataArray's axes named y and x are the image wherever they
        stand, and coordinates whose `units` are lengths give the pixel size. If the detector has a
        `channel`, a last axis of 3 or 4 is colour.
    detector : Edges, Ridges, Blobs, Sheets or Strongest
        What to find. With `dimensions=3`, the last three axes are a volume.
    boundary : {"symmetric", "reflect", "wrap", "edge", "constant"}
        What lies beyond the border, as in `numpy.pad`. Its other modes need whole rows, which no tile has.
    engine : {"fast", "numpy"}
        The NumPy engine is the slow float64 reference. `support=None` always uses it.
    z_step : float or str, optional
        The distance between a volume's planes, as for `open_image`.

    Returns
    -------
    Maps
        NumPy arrays for NumPy input; otherwise lazy Dask arrays that share one pass. They do not
        depend on the input's chunks. A lazy graph grows with the image, so use `run` for a very large one.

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
    others = _other_channels(image, detector)
    if detector.dimensions == 3:
        image, geometry, detector = _volume(image, detector if z_step is None else detector.replace(z_step=z_step))
    else:
        image, geometry = pixels_and_geometry(image, detector)
    detector = detector.in_pixels(geometry.get("pixel_size"), geometry.get("unit"))
    untruncated = detector.members[0].support is None
    if not untruncated:
        check_bank_fits(detector, engine, available_memory())

    if isinstance(image, da.Array):
        if untruncated:
            raise InputError("support=None is for in-memory images only: no halo holds untruncated molecules.")
        estimated = _estimated_lazily(image, detector) if needs_estimate(detector) else None
        if estimated is not None and outlines_wanted(detector):
            geometry["pending_detector"] = as_delayed(estimated)[0]
        stack = _detect_lazily(image, others, detector, estimated, boundary, engine)
    else:
        if needs_estimate(detector):
            detector = contrast_in_memory(image, detector)
        elif fitted_peak(detector):
            warn_of_other_units(detector, peak_of(image[window] for window in sample_windows(image.shape)))
        stack = detect_in_memory(
            image, dask.compute(others)[0], detector, boundary, "numpy" if untruncated else engine
        )
    return Maps(**{name: stack[i] for i, name in enumerate(detector.map_names)}, detector=detector, **geometry)


def _volume(image: Any, detector: Detector) -> tuple[Any, dict[str, Any], Detector]:
    """As `pixels_and_geometry`, with the detector in its voxels."""
    if isinstance(image, Image):
        image, detector = suited(image, detector)
        return *pixels_and_geometry(image, detector), detector
    steps: dict[str, Any] = {}
    if hasattr(image, "dims") and not hasattr(image, "data_vars"):
        image = labelled.volume_last(image)
        steps = labelled.steps_of(image, detector.members[0].z_step)
    if len(shape := np.shape(image) if not hasattr(image, "shape") else image.shape) in (1, 2):
        raise InputError(f"Detection in three dimensions needs a volume, but the array's shape is {shape}.")
    voxels, geometry = pixels_and_geometry(image, detector)
    # An image that has only the planes tells what they mean, whatever its last axis looks like.
    return voxels, geometry, suited(open_image(np.empty((*voxels.shape[:-2], 1, 1)), **steps), detector)[1]


def _other_channels(image: Any, detector: Detector) -> dict[str | int, da.Array]:
    if _is_colour_array(image) and detector.channel is not None and any(one.unet for one in detector.members):
        image = open_image(image)
    opened = image.preferring(detector.channel) if isinstance(image, Image) and image.channel_names else None
    warn_of_lacking_channels(opened, detector)
    return {name: other.data for name, other in other_channels(opened, detector).items()}


def detect_in_memory(
    image: np.ndarray, others: Others, detector: Detector, boundary: Any = "symmetric", engine: str = "fast"
) -> np.ndarray:
    """The stacked maps. Each length must be in pixels, and each contrast a number."""
    halos, inner = _margins(detector, boundary)

    def measured(plane: Plane) -> np.ndarray:
        pixels, *seen = (
            np.pad(array[plane], [(halo, halo) for halo in halos], boundary) for array in (image, *others.values())
        )
        return measure_tile(pixels, detector, engine, None, dict(zip(others, seen, strict=True)))[inner]

    if image.ndim == detector.dimensions:
        return measured(())
    stack = np.empty((len(detector.map_names), *image.shape), np.float32)
    for plane in np.ndindex(image.shape[: -detector.dimensions]):
        stack[:, *plane] = measured(plane)
    return stack


def _margins(detector: Detector, boundary: str) -> tuple[tuple[int, ...], Any]:
    """What is padded on, and the index that takes off what `measure_tile` leaves of that."""
    if detector.members[0].support is not None:
        return detector.halos, ...
    # Untruncated molecules see a periodic image, so other boundaries are padded on first.
    margin = 0 if boundary == "wrap" else detector.replace(support="auto").halo
    return (margin, margin), np.s_[:, margin : -margin or None, margin : -margin or None]


@dataclass(frozen=True)
class _Estimate:
    image: da.Array
    detector: Detector

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.image.name, repr(self.detector)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        whole = WholeImage(self.image.shape, partial(self.image.compute, scheduler="synchronous"))
        return np.array([resolve_contrast(self.detector, list(samples), whole)], object)


def _estimated_lazily(image: da.Array, detector: Detector) -> da.Array:
    """An array whose one item is the detector with numbers for its contrasts."""
    samples = da.stack([image[window] for window in contrast_windows(image.shape, detector)]).rechunk(-1)
    return samples.map_blocks(
        _Estimate(image, detector),
        drop_axis=tuple(range(1, samples.ndim)),
        chunks=((1,),),
        meta=np.empty(0, object),
    )


def _detect_lazily(
    image: da.Array,
    others: dict[str | int, da.Array],
    detector: Detector,
    estimated: da.Array | None,
    boundary: str,
    engine: str,
) -> da.Array:
    cell, halos = method_of(detector).cell_size(detector, engine), detector.halos
    # Whole cells make the result independent of the chunks; none may be thinner than the halo.
    largest = [min(max(sizes), _MAX_CHUNK[len(halos)]) for sizes in image.chunks[-len(halos) :]]
    sides = [cell * math.ceil(max(side, halo) / cell) for side, halo in zip(largest, halos, strict=True)]
    padded, chunks = chunked_and_padded(image, sides, halos, boundary)
    arrays = [padded, *(chunked_and_padded(other, sides, halos, boundary)[0] for other in others.values())]
    pending, count = [] if estimated is None else [estimated], len(detector.map_names)
    options: dict[str, Any] = {"others": tuple(others), "detector": detector, "engine": engine}
    return map_with_halo(measure, arrays, chunks, halos, [count], *pending, **options)


def measure(*blocks: np.ndarray, others: tuple[str | int, ...], detector: Detector, engine: str) -> np.ndarray:
    """`blocks` are a chunk, the same of the other channels, and the estimated detector if there is one."""
    planes = blocks[0].shape[: -detector.dimensions]  # each of size 1
    pixels, *seen = (without_mask(chunk)[(0,) * len(planes)] for chunk in blocks[: 1 + len(others)])
    detector = blocks[-1].item() if len(blocks) > 1 + len(others) else detector
    stack = measure_tile(pixels, detector, engine, None, dict(zip(others, seen, strict=True)))
    return stack.reshape(len(stack), *planes, *stack.shape[1:])


def pixels_and_geometry(image: Any, detector: Detector) -> tuple[Any, dict[str, Any]]:
    """A NumPy or Dask array, and the keywords of its `Maps`."""
    geometry: dict[str, Any] = {}
    if _is_colour_array(image):
        if detector.channel is not None:
            pixels, geometry = pixels_and_geometry(open_image(image), detector)
            if isinstance(image, np.ndarray):
                lazy = {name: geometry.get(name) for name in ("intensities", "excluded")}
                pixels, computed = dask.compute(pixels, lazy)
                geometry |= computed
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
        geometry["intensities"], image = image.intensities() if outlines_wanted(detector) else None, image.data
    elif hasattr(image, "data_vars"):
        raise InputError("detect takes one variable of an xarray Dataset, such as dataset['image'].")
    elif hasattr(image, "dims"):
        image = labelled.image_last(image)
        size, unit = labelled.pixel_size_of(image) if image.ndim >= 2 else (None, None)
        geometry = {"pixel_size": size, "unit": unit, "coordinates": labelled.coordinates_of(image)}
        geometry["plane_axes"], image = tuple(map(str, image.dims[:-2])), image.data
    image = _as_array(image)
    check_pixels(image.shape, image.dtype)
    if reads_image(detector) and not geometry.get("intensities"):
        geometry["intensities"] = {"intensity": image}
    if isinstance(image, da.Array) and (image.dtype.kind == "f" or isinstance(image._meta, np.ma.MaskedArray)):
        geometry["excluded"] = image.map_blocks(_is_missing, meta=np.empty((0,) * image.ndim, bool))
    elif image.dtype.kind == "f" and (missing := _is_missing(image)).any():
        geometry["excluded"] = missing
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


def _is_missing(pixels: np.ndarray) -> np.ndarray:
    return ~np.isfinite(without_mask(pixels))

"""What a run learns of the whole image at a coarse scale: its contrast and its tissue."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from symfd_dask.errors import DamagedResultError
from symfd_dask.measures.contrast import WholeImage, contrast_windows, resolve_contrast, sample_windows
from symfd_dask.measures.contrast.units import peak_of
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.executors.schedulers import Scheduler
from symfd_dask.pipeline.job import Job
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.opening import Mask
from symfd_dask.sources.overview import Patch, find_tissue, patch_means
from symfd_dask.storage.checksums import read_sealed, write_sealed
from symfd_dask.tiling import Plane, Tiling, whole


def estimate_contrast(image: Image, detector: Detector, mask: Mask | None) -> Detector:
    windows, (height, width) = (
        contrast_windows(image.shape, detector, partial(_probe, mask) if mask else None),
        image.shape[-2:],
    )
    places = [(window[: -detector.dimensions], window[-detector.dimensions :]) for window in windows]
    if len(image.shape) == 2 and height * width <= 2**20:  # the patches cover most of it
        pixels = image.read((), whole(image.shape))
        patches = [pixels[window] for window in windows]
    else:
        patches = [image.read(*place) for place in places]
    if mask:
        insides = (mask.inside(*place) for place in places)
        patches = [np.where(inside, patch, np.nan) for patch, inside in zip(patches, insides, strict=True)]
    return resolve_contrast(detector, patches, WholeImage(image.shape, partial(_all_pixels, image, mask)))


def sample_peak(image: Image) -> float:
    return peak_of(image.read(window[:-2], window[-2:]) for window in sample_windows(image.shape))


def _probe(mask: Mask, plane: Plane, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return mask.inside_at(plane, mask.placement.to_full(rows, 0), mask.placement.to_full(columns, 1))


def _all_pixels(image: Image, mask: Mask | None) -> np.ndarray:
    return np.concatenate(
        [
            image.read(tile.plane, tile.window)[mask.inside(tile.plane, tile.window) if mask else ...].ravel()
            for tile in Tiling.regular(image.shape, 2048)
        ]
    )


def tissue_of(image: Image, scheduler: Scheduler) -> np.ndarray:
    def read_all(level: Image, patches: list[Patch]) -> Iterator[tuple[Patch, np.ndarray]]:
        return scheduler.map(patch_means, patches, lambda _: "finding the tissue", scheduler.share(level))

    tissue = find_tissue(image, read_all)
    if tissue.all():
        warnings.warn("The tissue mask found no background, so it masks nothing.", stacklevel=2)
    return tissue


def stored_tissue(job: Job, find: Callable[[], np.ndarray]) -> np.ndarray:
    """The tissue mask, found once for all parts and resumed runs."""
    name = f"{job.folder}/tissue.npy"
    with contextlib.suppress(DamagedResultError):  # or not there yet
        return np.load(io.BytesIO(read_sealed(job.store.folder, name)))
    mask, buffer = find(), io.BytesIO()
    np.save(buffer, mask)
    write_sealed(job.store.folder, name, bytearray(buffer.getvalue()))
    return mask

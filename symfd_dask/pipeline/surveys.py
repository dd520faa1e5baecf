"""What a run learns of the whole image at a coarse scale: its contrast, its tissue and its range of heights."""

import io
from collections.abc import Iterator
from functools import partial

import numpy as np

from symfd_dask.measures.contrast import WholeImage, resolve_contrast, sample_windows
from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.schedulers import Scheduler
from symfd_dask.pipeline.stages import Job
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.tissue import find_tissue
from symfd_dask.sources.overview import Patch, patch_means
from symfd_dask.tiling import Tiling


def estimate_contrast(image: Image, detector: Detector) -> Detector:
    windows, height, width = sample_windows(image.shape), *image.shape[-2:]
    if len(image.shape) == 2 and height * width <= 2**20:  # the patches cover most of it
        pixels = image.read((), slice(0, height), slice(0, width))
        return resolve_contrast(
            detector, [pixels[window] for window in windows], WholeImage(image.shape, pixels.view)
        )
    patches = [image.read(window[:-2], *window[-2:]) for window in windows]
    return resolve_contrast(detector, patches, WholeImage(image.shape, partial(_all_pixels, image)))


def _all_pixels(image: Image) -> np.ndarray:
    return np.concatenate([image.read(tile.plane, *tile.window).ravel() for tile in Tiling(image.shape, 2048)])


def stored_tissue(job: Job, scheduler: Scheduler) -> np.ndarray:
    """The tissue mask, found once for all parts and resumed runs."""
    assert job.image
    name = f"{job.progress}/tissue.npy"
    if content := job.store.folder.read(name):
        return np.load(io.BytesIO(content))

    def read_all(level: Image, patches: list[Patch]) -> Iterator[tuple[Patch, np.ndarray]]:
        return scheduler.map(patch_means, patches, lambda _: "finding the tissue", scheduler.share(level))

    mask, buffer = find_tissue(job.image, read_all), io.BytesIO()
    np.save(buffer, mask)
    job.store.folder.write(name, buffer.getvalue())
    return mask


def display_range(job: Job) -> dict[str, float]:
    """From the coarsest level, which keeps the strongest pixels, of some planes."""
    maps, names, tallest = job.store.maps, job.store.map_names, 0.0
    if "height" in names:
        tiling = maps.tiling(maps.levels - 1)
        for index in np.unique(np.linspace(0, len(tiling) - 1, 64).round().astype(int)).tolist():
            heights = np.abs(
                maps.read(maps.levels - 1, tiling[index].plane, tiling[index].window, names.index("height"))
            )
            if (known := heights[np.isfinite(heights)]).size:
                tallest = max(tallest, float(np.quantile(known, 0.99)))
    return {"display_height": tallest}

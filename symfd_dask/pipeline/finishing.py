"""The steps of a run that complete its stored images: the reduced levels, and the area that was left out."""

import math
from functools import partial

import numpy as np

from symfd_dask.objects.steps import EXCLUDED, Step
from symfd_dask.pipeline.job import Job
from symfd_dask.results.multiscale import Multiscale, reduce_tile
from symfd_dask.results.store import AREA_STAGE, Store, level_stage

_QUICK_LEVEL, _QUICK_TILES = 3, 4  # from this level on, so few tiles are not worth tasks of their own


def pyramid_steps(store: Store, of: str, repairing: bool = False) -> list[Step]:
    """For the "maps", or all "labels" side by side. A repair cannot leave level 1 to the tiles of level 0."""
    steps, pyramids = [], _pyramids(store, of)
    for level in range(1, pyramids[0].levels if pyramids else 0):
        tiling, above = pyramids[0].tiling(level), pyramids[0].tiling(level - 1)
        if level > 1 or repairing or not pyramids[0].tiles_write_level_1:
            quick = level >= _QUICK_LEVEL and len(tiling) <= _QUICK_TILES
            follows = len(tiling) == len(above) == math.prod(tiling.planes)
            steps.append(
                Step.over(
                    tiling, level_stage(of, level), partial(reduce_level, of, level), quick=quick, follows=follows
                )
            )
    return steps


def _pyramids(store: Store, of: str) -> list[Multiscale]:
    if of == "labels":
        return list(store.labels.values())
    return [store.maps] if store.map_names else []


def reduce_level(of: str, level: int, job: Job, index: int) -> None:
    for pyramid in _pyramids(job.store, of):
        reduce_tile(pyramid, level, pyramid.tiling(level)[index])


def label_steps(store: Store, repairing: bool = False) -> list[Step]:
    """They come after an extractor's steps, of which the last writes the labels of each tile."""
    area = (
        [Step.over(store.excluded.tiling(0), AREA_STAGE, store_excluded, follows=True)] if store.excluded else []
    )
    return area + pyramid_steps(store, "labels", repairing)


def store_excluded(job: Job, index: int) -> None:
    """The maps do not tell a pixel that is missing or masked from one in which nothing was found."""
    assert job.store.excluded
    tile = job.store.excluded.tiling(0)[index]
    job.store.excluded.write(0, tile, job.read(EXCLUDED, tile.plane, tile.window).view(np.uint8)[None])


def display_range(store: Store) -> dict[str, float]:
    """From the coarsest level, which keeps the strongest pixels, of some planes."""
    maps, names, tallest = store.maps, store.map_names, 0.0
    if "height" in names:
        tiling = maps.tiling(maps.levels - 1)
        for index in np.unique(np.linspace(0, len(tiling) - 1, 64).round().astype(int)).tolist():
            heights = np.abs(
                maps.read(maps.levels - 1, tiling[index].plane, tiling[index].window, names.index("height"))
            )
            if (known := heights[np.isfinite(heights)]).size:
                tallest = max(tallest, float(np.quantile(known, 0.99)))
    return {"display_height": tallest}

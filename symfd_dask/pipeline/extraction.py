"""The objects' stages of a run, which keep what they hand on in the store."""

from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from symfd_dask.objects.curves import Columns
from symfd_dask.objects.figures import Figures
from symfd_dask.objects.steps import all_steps
from symfd_dask.objects.tables import TABLES
from symfd_dask.objects.workspace import Step, Workspace
from symfd_dask.pipeline import intermediate
from symfd_dask.pipeline.resources import reserving
from symfd_dask.pipeline.stages import Job, Stages
from symfd_dask.results.pyramid import write_tile
from symfd_dask.results.store import AREA_STAGE
from symfd_dask.tiling import Plane, Tile, Window


class _Stored(Workspace):
    def __init__(self, job: Job) -> None:
        assert job.settings
        super().__init__(job.store.labels["centres"].tiling(0), job.settings)
        self._job = job

    def read_map(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        return self._job.store.exact.read(0, plane, window, self.settings.map_names.index(name))

    def read_image(self, plane: Plane, window: Window) -> np.ndarray:
        assert self._job.image
        return self._job.image.read(plane, window)

    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        assert self._job.image
        return self._job.image.read_channels(plane, window)

    def read_wanted(self, plane: Plane, window: Window) -> np.ndarray | None:
        return self._job.mask.inside(plane, window) if self._job.mask else None

    def reserving(self, size: int) -> AbstractContextManager[object]:
        return reserving(size, self._job.room)

    def save(self, name: str, columns: Columns) -> None:
        intermediate.save(self._job, name, columns)

    def load(self, name: str) -> Columns:
        return intermediate.load(self._job, name)

    def names(self, folder: str) -> list[str]:
        return intermediate.names(self._job, folder)

    def write_table(self, table: str, columns: Columns, first_row: int) -> None:
        self._job.store.table(table).write(first_row, columns, self._job.store.revising)

    def write_labels(self, name: str, tile: Tile, pixels: np.ndarray) -> None:
        write_tile(self._job.store.labels[name], tile, pixels[None])


def extract_objects(stages: Stages) -> tuple[Figures, dict[str, int]]:
    """Write the labels and tables. Returns their figures, and each table's number of rows."""
    workspace = _Stored(stages.job)
    tiling = workspace.tiling
    for step in all_steps(tiling, workspace.settings):
        describe = tiling.describe if step.by_tile else "band {}".format
        stages.each(step.stage, _take_step, step.tasks, describe, step.function.__name__, step=step)
    finish_labels(stages)
    totals = workspace.load("totals")
    rows = {table: int(totals.pop(table)) for table in TABLES}
    return Figures(**totals), rows


def finish_labels(stages: Stages) -> None:
    """The stages that need nothing of the steps but their labels."""
    if excluded := stages.job.store.excluded:
        stages.each(AREA_STAGE, _mark_excluded, len(excluded.tiling(0)), excluded.tiling(0).describe)
    stages.build_pyramids("labels")


def _take_step(job: Job, index: int, step: Step) -> None:
    step.function(_Stored(job), index, *step.options)


def _mark_excluded(job: Job, index: int) -> None:
    """The maps do not tell a pixel that is missing or masked from one in which nothing was found."""
    assert job.image and job.store.excluded
    tile = job.store.excluded.tiling(0)[index]
    excluded = ~job.mask.inside(tile.plane, tile.window) if job.mask else np.zeros(tile.shape, bool)
    if job.image.may_miss_pixels and not excluded.all():
        excluded |= ~np.isfinite(job.image.read(tile.plane, tile.window))
    job.store.excluded.write(0, tile, excluded.view(np.uint8)[None])

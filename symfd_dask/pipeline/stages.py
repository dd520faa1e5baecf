"""Stages that can be resumed: a task leaves a mark once all of its output is written."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from symfd_dask.errors import RunError
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects.settings import Settings
from symfd_dask.pipeline.schedulers import Scheduler
from symfd_dask.results.pyramid import reduce_tile
from symfd_dask.results.store import WORK, Store, read_manifest
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.opening import Mask

REUSED = "reused"


@dataclass(frozen=True)
class Job:
    """All that a task needs. It holds no pixels, unless the source is an array in memory."""

    store: Store
    detector: Detector
    image: Image | None = None
    mask: Mask | None = None
    settings: Settings | None = None

    @property
    def progress(self) -> str:
        """The folder of this job's marks and intermediate files."""
        manifest = self.store.manifest
        return f"{WORK}/progress/{manifest['objects']['id'] if self.settings else manifest['run_id']}"

    def check_current(self) -> None:
        """Stop a task that has outlived its run, on a cluster or where there are no locks."""
        stored, own = read_manifest(self.store.location), self.store.manifest
        if stored is None:
            raise RunError(
                "The result is gone, or this worker cannot see it. Workers must share the output's storage."
            )
        same_objects = not self.settings or (stored["objects"] or {}).get("id") == own["objects"]["id"]
        if stored["run_id"] != own["run_id"] or not same_objects:
            raise RunError("Another run, with other parameters, has taken over the output.")


class Stages:
    """Runs the stages of one job, skipping the tasks that an earlier run finished."""

    def __init__(self, job: Job, scheduler: Scheduler, show_progress: bool) -> None:
        self.job, self.scheduler, self._show_progress = job, scheduler, show_progress
        scheduler.begin(job)

    def run(
        self,
        stage: str,
        task: Callable[..., Any],
        indices: Iterable[int],
        name: Callable[[int], str],
        *arguments: Any,
    ) -> Counter[Any]:
        """Run `task(job, index, *arguments)` where it is not done. Returns a count of the outcomes."""
        done = set(self.job.store.folder.names(f"{self.job.progress}/{stage}"))
        wanted = list(indices)
        todo = [index for index in wanted if str(index) not in done]
        outcomes = Counter({REUSED: len(wanted) - len(todo)})
        with tqdm(
            desc=stage,
            total=len(wanted),
            initial=outcomes[REUSED],
            unit="tile",
            disable=not self._show_progress or not todo or (len(wanted) < 16 and stage != "maps"),
            leave=stage == "maps",
            mininterval=0.1 if sys.stderr.isatty() else 30,  # a log file needs few lines
        ) as bar:
            tasks = self.scheduler.map(
                lambda index: f"{name(index)}, in stage {stage!r}", _marked, todo, stage, task, *arguments
            )
            for outcome in tasks:
                outcomes[outcome] += 1
                bar.update()
        return outcomes

    def build_pyramid(self, label: str | None = None) -> None:
        pyramid = self.job.store.labels[label] if label else self.job.store.maps
        for level in range(1 + (not label and pyramid.tiles_own_level_1), pyramid.levels):
            tiling = pyramid.tiling(level)
            stage = f"{label or 'maps'} level {level}"
            self.run(stage, _reduce, range(len(tiling)), tiling.describe, label, level)


def _marked(job: Job, index: int, stage: str, task: Callable[..., Any], *arguments: Any) -> Any:
    job.check_current()
    outcome = task(job, index, *arguments)
    job.store.folder.write(f"{job.progress}/{stage}/{index}")
    return outcome


def _reduce(job: Job, index: int, label: str | None, level: int) -> None:
    pyramid = job.store.labels[label] if label else job.store.maps
    reduce_tile(pyramid, level, pyramid.tiling(level)[index])

"""Stages that can be resumed: a task leaves a mark once all of its output is written."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.task_spec import Task
from tqdm import tqdm

from symfd_dask.errors import RunError
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects.curves import Columns
from symfd_dask.objects.settings import Settings
from symfd_dask.pipeline.schedulers import Scheduler, Work, task_name
from symfd_dask.pipeline.verify import Redo
from symfd_dask.results.manifest import read_manifest
from symfd_dask.results.multiscale import Multiscale
from symfd_dask.results.pyramid import reduce_tile
from symfd_dask.results.store import PROGRESS, Store, level_stage
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.opening import Mask

REUSED = "reused"
Progress = bool | Callable[[str, int, int], Any]  # bars on stderr; or called with a stage, its tasks done, and all


@dataclass(frozen=True)
class Job:
    """All that a task needs. It holds no pixels, unless the source is an array in memory."""

    store: Store
    detector: Detector
    image: Image | None = None
    mask: Mask | None = None
    settings: Settings | None = None
    room: int = 0  # bytes for the objects' tasks of one process
    # A small image's run is a single task. It leaves no marks for its objects, and holds their files here.
    held: dict[str, Columns] | None = None

    @property
    def progress(self) -> str:
        """The folder of this job's marks and intermediate files."""
        manifest = self.store.manifest
        return f"{PROGRESS}/{manifest.objects.id if self.settings and manifest.objects else manifest.run_id}"

    def mark(self, stage: str, index: int) -> None:
        if self.held is None:
            self.store.folder.write(f"{self.progress}/{stage}/{index}")

    def check_current(self) -> None:
        """Stop a task that has outlived its run, on a cluster or where there are no locks."""
        stored, own = read_manifest(self.store.location), self.store.manifest
        if stored is None:
            raise RunError(
                "The result is gone, or this worker cannot see it. Workers must share the output's storage."
            )
        stored_id, own_id = (manifest.objects and manifest.objects.id for manifest in (stored, own))
        if stored.run_id != own.run_id or (self.settings and stored_id != own_id):
            raise RunError("Another run, with other parameters, has taken over the output.")


class Stages:
    """Runs the stages of one job, skipping the tasks that an earlier run finished.

    Those are the marked ones or, if it is `finished`, all; except for those to `redo`.
    """

    def __init__(
        self, job: Job, scheduler: Scheduler, progress: Progress, redo: Redo | None = None, finished: bool = False
    ) -> None:
        self.job, self.scheduler, self._progress = job, scheduler, progress
        self._redo, self.finished = redo or {}, finished
        self.shared = scheduler.share(job)  # stands for the job in a task's arguments

    def run(
        self, stage: str, indices: Sequence[int], work_for: Callable[[list[int]], list[Work]], main: bool = False
    ) -> Counter[str | None]:
        """Do the work that is not done; it must leave a mark. Returns a count of the outcomes."""
        marks, redo = set(self.job.store.folder.names(f"{self.job.progress}/{stage}")), self._redo.get(stage, ())
        todo = [index for index in indices if index in redo or not (self.finished or str(index) in marks)]
        outcomes = Counter[str | None]({REUSED: len(indices) - len(todo)})
        bar = tqdm(
            desc=stage,
            total=len(indices),
            initial=outcomes[REUSED],
            unit="tile",
            disable=not self._progress or callable(self._progress) or not todo or (len(indices) < 16 and not main),
            leave=main,
            mininterval=0.1 if sys.stderr.isatty() else 30,  # a log file needs few lines
        )
        with bar, closing(self.scheduler.stream(todo, work_for)) as stream:  # at once, if `progress` cancels
            for _, outcome in stream:
                outcomes[outcome] += 1
                bar.update()
                if callable(self._progress):
                    self._progress(stage, outcomes.total(), len(indices))
        return outcomes

    def each(
        self,
        stage: str,
        function: Callable[..., None],
        count: int,
        describe: Callable[[int], str],
        purpose: str | None = None,
        **options: object,
    ) -> None:
        """A stage of `function(job, index, **options)`. Its tasks are named after that, or their `purpose`."""
        name, marked = (
            task_name(purpose or function.__name__),
            partial(_marked, partial(function, **options), stage),
        )

        def work(index: int) -> Work:
            return Work(
                f"{describe(index)}, in stage {stage!r}", [Task((name, index), marked, self.shared, index)]
            )

        self.run(stage, range(count), lambda batch: list(map(work, batch)))

    def build_pyramids(self, of: str) -> None:
        """The reduced levels of the "maps", or of all "labels" side by side."""
        pyramids = _pyramids(self.job, of)
        for level in range(
            1 + (pyramids[0].tiles_write_level_1 and not (self.finished and of == "labels")), pyramids[0].levels
        ):
            count = len(pyramids[0].tiling(level)) * len(pyramids)
            self.each(level_stage(of, level), _reduce_level, count, "block {}".format, of=of, level=level)


def _marked(function: Callable[[Job, int], None], stage: str, job: Job, index: int) -> None:
    job.check_current()
    function(job, index)
    job.mark(stage, index)


def _pyramids(job: Job, of: str) -> list[Multiscale]:
    return [job.store.maps] if of == "maps" else list(job.store.labels.values())


def _reduce_level(job: Job, index: int, of: str, level: int) -> None:
    block, which = divmod(index, len(pyramids := _pyramids(job, of)))
    reduce_tile(pyramids[which], level, pyramids[which].tiling(level)[block])

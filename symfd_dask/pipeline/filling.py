"""Filling an open result: the maps and then the objects, wherever they are missing or damaged."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from symfd_dask.errors import DamagedResultError, RunError
from symfd_dask.objects.settings import Settings
from symfd_dask.pipeline.diagnosis import explain_nothing_found
from symfd_dask.pipeline.extraction import extract_objects, finish_labels
from symfd_dask.pipeline.mapping import MapsGraph
from symfd_dask.pipeline.preparation import reopen_objects
from symfd_dask.pipeline.schedulers import Scheduler
from symfd_dask.pipeline.stages import REUSED, Job, Progress, Stages
from symfd_dask.pipeline.surveys import display_range, stored_tissue
from symfd_dask.pipeline.verify import Redo, tasks_to_redo
from symfd_dask.results.checks import OBJECTS, checks_of_maps, checks_of_objects
from symfd_dask.results.store import MAPS_STAGE, ROUNDED_STAGE, Store
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.masks.opening import TISSUE
from symfd_dask.storage.locations import redact


class Filling:
    """`piece` is the side in which tiles are measured. `settings` are those of the objects, if there are any.

    Attributes
    ----------
    job : Job
        Its store has the latest manifest.
    tiles : Counter
        How many were computed, skipped and reused.
    """

    def __init__(
        self,
        job: Job,
        settings: Settings | None,
        piece: int,
        scheduler: Scheduler,
        progress: Progress,
        find_tissue: Callable[[], np.ndarray],
    ) -> None:
        self.job, self._settings, self._piece = job, settings, piece
        self._scheduler, self._progress, self._find_tissue = scheduler, progress, find_tissue
        self.tiles, self.seconds_for_objects = Counter[str | None](), 0.0

    def make_part(self, tiles: Sequence[int], objects_follow: bool) -> None:
        exact = objects_follow and not self.job.store.manifest.maps_complete
        self._make_maps(tiles, exact, self._damaged_maps(tiles))

    def make_whole(self) -> None:
        """Objects that this run does not make from their start are checked once they are finished."""
        state, tiles = self.job.store.manifest.objects, range(len(self.job.store.maps.tiling(0)))
        is_resumed = bool(state and (state.complete or self.job.store.folder.exists(self._objects_job().progress)))
        self._finish_maps(tiles, bool(state and not state.complete), self._damaged_maps(tiles))
        started = time.perf_counter()
        if state and not is_resumed:
            self._make_objects()
        elif state and not self._resume_objects():
            reopen_objects(self._revising())
            if not self.job.store.manifest.stores_exact_maps:
                self._finish_maps(tiles, True, {})
            self._make_objects()
        self.seconds_for_objects = time.perf_counter() - started
        self.job.store.tidy()

    def _revising(self) -> Store:
        self.job = replace(self.job, store=Store(self.job.store.location, self.job.store.manifest, revising=True))
        return self.job.store

    def _masked_job(self) -> Job:
        """The tissue is found only once some work needs it."""
        store = self.job.store
        if store.manifest.options.mask == TISSUE and self.job.mask is None:
            tissue = stored_tissue(self.job, self._find_tissue)
            self.job = replace(self.job, mask=ImageMask(tissue, store.placement, store.shape))
        return self.job

    def _damaged_maps(self, tiles: Sequence[int]) -> Redo:
        store = self.job.store
        checks = () if store.is_new else checks_of_maps(store, tiles)
        if redo := tasks_to_redo(store, checks, self._scheduler, self._progress is True):
            self._revising()
        return redo

    def _make_maps(self, tiles: Sequence[int], for_objects: bool, redo: Redo) -> Stages | None:
        """Returns its stages, unless there was nothing to do. The objects need exact maps."""
        store, image = self.job.store, self.job.image
        manifest, stage = store.manifest, MAPS_STAGE
        finished = manifest.maps_complete and (manifest.stores_exact_maps or not for_objects)
        if finished and not redo:
            self.tiles = Counter({REUSED: len(tiles)})
            return None
        if not manifest.stores_exact_maps and for_objects:
            store.create_exact()
        elif not manifest.stores_exact_maps:
            stage, redo = ROUNDED_STAGE, redo | {ROUNDED_STAGE: redo.get(MAPS_STAGE, set())}
        stages = Stages(self._masked_job(), self._scheduler, self._progress, redo, finished)
        self.tiles = stages.run(
            stage, tiles, MapsGraph(self.job, stages.shared, self._piece, stage).work_for, main=True
        )
        assert image
        if image.source.location and image.source.container.identity() != manifest.source.identity:
            raise RunError(
                f"{redact(image.source.location)} changed during the run. Start again with --overwrite."
            )
        return stages

    def _finish_maps(self, tiles: Sequence[int], for_objects: bool, redo: Redo) -> None:
        """With their pyramid."""
        if not (stages := self._make_maps(tiles, for_objects, redo)):
            return
        store = self.job.store
        stages.finished = store.manifest.maps_complete
        if store.map_names:
            stages.build_pyramids("maps")
        if not store.manifest.maps_complete:
            store.save(
                maps_complete=True, **self._scheduler.call("the display range", display_range, stages.shared)
            )

    def _objects_job(self) -> Job:
        return replace(self.job, settings=self._settings)

    def _resume_objects(self) -> bool:
        """Finish them, and mend what can be mended alone. False if they must be made again."""
        try:
            if not self.job.store.manifest.complete:
                self._make_objects()
        except DamagedResultError:
            self._scheduler.settle()
            return False
        store = self.job.store
        redo = tasks_to_redo(store, checks_of_objects(store), self._scheduler, self._progress is True)
        if redo and OBJECTS not in redo:
            self._revising()
            self._masked_job()
            finish_labels(Stages(self._objects_job(), self._scheduler, self._progress, redo, finished=True))
        return OBJECTS not in redo

    def _make_objects(self) -> None:
        store, settings, scheduler = self._masked_job().store, self._settings, self._scheduler
        assert settings and store.manifest.objects
        job = replace(self._objects_job(), held={} if scheduler.within_a_task else None)
        if not (settings.outlines or store.excluded):  # an array in memory would travel to the workers once more
            job = replace(job, image=None)
        figures, rows = extract_objects(Stages(job, scheduler, self._progress))
        summary = figures.summary(settings) | ({"fibres": rows["fibres"]} if settings.curves else {})
        if not summary["objects"]:
            what = "looking for why nothing was found"
            summary["hint"] = scheduler.call(what, explain_nothing_found, scheduler.share(self.job), figures.peak)
        if not store.is_new:
            for name, count in rows.items():
                store.table(name).remove_strays(count)
        parts = {name: len(store.table(name).listed()) for name in rows}
        store.save(objects=replace(store.manifest.objects, complete=True, summary=summary, parts=parts))

"""The course of a run: its contrast, its maps and then its objects, wherever they are missing or damaged."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from symfd_dask.errors import DamagedResultError, RunError
from symfd_dask.measures.contrast.estimate import needs_estimate
from symfd_dask.measures.contrast.units import fitted_peak, warn_of_other_units
from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.objects.numbering import load_totals
from symfd_dask.objects.steps import Step
from symfd_dask.pipeline.arguments import Run
from symfd_dask.pipeline.executors.executor import Executor, Progress
from symfd_dask.pipeline.executors.schedulers import Scheduler
from symfd_dask.pipeline.finishing import display_range, label_steps, pyramid_steps
from symfd_dask.pipeline.hints import advise_on_widths, explain_nothing_found
from symfd_dask.pipeline.job import Job
from symfd_dask.pipeline.maps import COMPUTED, SKIPPED, maps_step
from symfd_dask.pipeline.parts import Part, take_shares
from symfd_dask.pipeline.plan import Plan, make_plan, room_for_objects
from symfd_dask.pipeline.resume import earlier_contrast, open_store, reopen_objects
from symfd_dask.pipeline.surveys import estimate_contrast, sample_peak, stored_tissue, tissue_of
from symfd_dask.pipeline.verify import OBJECTS, Redo, checks_of_maps, checks_of_objects, tasks_to_redo
from symfd_dask.pipeline.volumes import planes_hint
from symfd_dask.results.claim import claim
from symfd_dask.results.result import Result
from symfd_dask.results.store import MAPS_STAGE, ROUNDED_STAGE, Store
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.masks.opening import TISSUE
from symfd_dask.storage.locations import redact

_REUSED = "reused"


def execute(
    run: Run, location: str, plan: Plan, scheduler: Scheduler, progress: Progress, started: float
) -> Result:
    with scheduler:
        tissue = cache(partial(tissue_of, run.image, scheduler))
        detector = _with_contrast(run, location, scheduler, tissue)
        # Running tasks end before the output is let go.
        with claim(location, run.part) as (setting_up, locked), scheduler:
            try:
                with setting_up:
                    store, extractor, has_objects = open_store(run, location, detector, plan.tile, locked)
                if not store.maps.takes_pieces_of(plan.tile):  # another part has chosen the tile meanwhile
                    plan = make_plan(run, scheduler.client, stored_tile=store.manifest.tile)
                job = Job(store, detector, extractor, run.image, run.mask, room_for_objects(run, plan))
                course = _Course(job, plan.tile, scheduler, progress, tissue)
                if run.part:
                    course.make_part(run.part, run.objects, has_objects)
                else:
                    course.make_whole()
            except OSError as error:
                raise RunError(f"Cannot write to {redact(location)}: {error.strerror or error}.") from error

    store, tiles = course.job.store, course.tiles
    summary: dict[str, object] = {
        "tiles_total": len(store.maps.tiling(0)),
        "tiles_computed": tiles[COMPUTED],
        "tiles_reused": tiles[_REUSED],
        "tiles_skipped": tiles[SKIPPED],
        "projected_memory": plan.projected_memory,
        "seconds": round(time.perf_counter() - started, 3),
        "seconds_for_objects": round(course.seconds_for_objects, 3),
    }
    if hint := planes_hint(run.image, run.detector):
        summary["planes_hint"] = hint
    if store.revising:
        summary["repaired"] = True
    return Result(store, summary, None if run.image.source.location else run.image)


def _with_contrast(run: Run, location: str, scheduler: Scheduler, tissue: Callable[[], np.ndarray]) -> Detector:
    """The detector with a number for each contrast."""
    image, detector, mask = run.image, run.detector, run.mask
    if not needs_estimate(detector):
        if fitted_peak(detector):
            warn_of_other_units(
                detector, scheduler.call("sampling the image", sample_peak, scheduler.share(image))
            )
        return detector
    if earlier := earlier_contrast(run, location):
        return earlier
    if run.options.mask == TISSUE:
        mask = ImageMask(tissue(), image.placement, image.shape)
    what = "the sample of tiles for min_contrast"
    return scheduler.call(
        what, estimate_contrast, scheduler.share(image), detector, mask and scheduler.share(mask)
    )


class _Course:
    """`piece` is the side in which tiles are measured. The `job`'s store always has the latest manifest."""

    def __init__(
        self, job: Job, piece: int, scheduler: Scheduler, progress: Progress, find_tissue: Callable[[], np.ndarray]
    ) -> None:
        self.job, self._piece, self._scheduler, self._find_tissue = job, piece, scheduler, find_tissue
        self._tiling, self._shows_bars = job.store.maps.tiling(0), progress is True
        self._executor = Executor(scheduler, progress, self._tiling)
        self.tiles, self.seconds_for_objects = Counter[str](), 0.0  # how many were computed, skipped and reused

    def make_part(self, part: Part, objects_follow: bool, shares_objects: bool) -> None:
        manifest, tiles = self.job.store.manifest, part.tiles(self._tiling)
        shares_objects = shares_objects and not (manifest.objects and manifest.objects.complete)
        for_objects = shares_objects or (objects_follow and not manifest.maps_complete)
        self._make_maps(tiles, for_objects, self._damaged_maps(tiles))
        store, started = self.job.store, time.perf_counter()
        is_measured = manifest.maps_complete and manifest.stores_exact_maps
        measured = range(len(self._tiling)) if is_measured else store.checkpoints(MAPS_STAGE)
        if shares_objects:
            take_shares(self._executor, self._objects_job(), self._object_steps(), part, measured)
            self.seconds_for_objects = time.perf_counter() - started
        if not manifest.maps_complete:
            take_shares(
                self._executor, replace(self.job, image=None), pyramid_steps(store, "maps"), part, measured
            )

    def make_whole(self) -> None:
        """Objects that this run does not make from their start are checked once they are finished."""
        store, tiles = self.job.store, range(len(self._tiling))
        state = store.manifest.objects
        is_resumed = state and (state.complete or store.folder.exists(replace(self.job, of_objects=True).folder))
        self._finish_maps(bool(state and not state.complete), self._damaged_maps(tiles))
        started = time.perf_counter()
        if state and not is_resumed:
            self._make_objects()
        elif state and not self._resume_objects():
            reopen_objects(self._revising())
            if not store.manifest.stores_exact_maps:
                self._finish_maps(True, {})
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
        if redo := tasks_to_redo(store, checks, self._scheduler, self._shows_bars):
            self._revising()
        return redo

    def _todo(self, redo: Redo, is_finished: bool, step: Step) -> list[int]:
        return sorted(redo.get(step.name, set()).union(() if is_finished else self.job.unfinished(step)))

    def _make_maps(self, tiles: Sequence[int], for_objects: bool, redo: Redo) -> None:
        """The objects need exact maps, whatever is stored."""
        store, image, name = self.job.store, self.job.image, MAPS_STAGE
        manifest = store.manifest
        assert image
        is_finished = manifest.maps_complete and (manifest.stores_exact_maps or not for_objects)
        self.tiles = Counter({_REUSED: len(tiles)})
        if is_finished and not redo:
            return
        if not manifest.stores_exact_maps and for_objects:
            store.create_exact()
        elif not manifest.stores_exact_maps:
            name, redo = ROUNDED_STAGE, {ROUNDED_STAGE: redo.get(MAPS_STAGE, set())}
        step = maps_step(name, image, self.job.detector, manifest.options, manifest.tile, self._piece)
        todo = sorted(set(tiles).intersection(self._todo(redo, is_finished, step)))
        self.tiles = self._executor.run(replace(self._masked_job()), [step], lambda _: todo, len(tiles))
        self.tiles[_REUSED] = len(tiles) - len(todo)
        if image.source.location and image.source.container.identity() != manifest.source.identity:
            raise RunError(
                f"{redact(image.source.location)} changed during the run. Start again with --overwrite."
            )

    def _finish_maps(self, for_objects: bool, redo: Redo) -> None:
        """With their pyramid."""
        self._make_maps(range(len(self._tiling)), for_objects, redo)
        store, job = self.job.store, replace(self.job, image=None, mask=None)
        todo = partial(self._todo, redo, store.manifest.maps_complete)
        self._executor.run(job, pyramid_steps(store, "maps"), todo)
        if not store.manifest.maps_complete:
            store.save(maps_complete=True, **self._scheduler.call("the display range", display_range, store))

    def _objects_job(self) -> Job:
        job = replace(self._masked_job(), of_objects=True)
        # An array in memory would travel to the workers once more.
        return job if job.extractor.images or job.store.excluded else replace(job, image=None)

    def _object_steps(self) -> list[Step]:
        return self.job.extractor.steps() + label_steps(self.job.store)

    def _resume_objects(self) -> bool:
        """Finish them, and mend what can be mended alone. False if they must be made again."""
        try:
            if not self.job.store.manifest.complete:
                self._make_objects()
        except DamagedResultError:
            self._scheduler.settle()
            return False
        redo = tasks_to_redo(self.job.store, checks_of_objects(self.job.store), self._scheduler, self._shows_bars)
        if redo and OBJECTS not in redo:
            steps = label_steps(self._revising(), repairing=True)
            self._executor.run(self._objects_job(), steps, partial(self._todo, redo, True))
        return OBJECTS not in redo

    def _make_objects(self) -> None:
        job = replace(self._objects_job(), held={} if self._scheduler.is_inline else None)
        store, scheduler = job.store, self._scheduler
        assert store.manifest.objects
        self._executor.run(job, self._object_steps())
        statistics, rows = load_totals(job)
        summary = statistics.summary(rows, job.extractor.has_curves)
        if not summary["objects"]:
            what = "looking for why nothing was found"
            summary["hint"] = scheduler.call(
                what, explain_nothing_found, scheduler.share(self.job), statistics.peak
            )
        elif advice := advise_on_widths(job.detector, statistics):
            summary["width_hint"] = advice
        if not store.is_new:
            for name, count in rows.items():
                store.table(name).remove_strays(count)
        counts = {name: len(store.table(name).listed()) for name in rows}
        store.save(objects=replace(store.manifest.objects, complete=True, summary=summary, parts=counts))

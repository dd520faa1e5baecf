"""The course of a run: from a request to a stored result, resuming whatever is already there."""

import re
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from symfd_dask import validation as check
from symfd_dask.errors import InputError, RunError
from symfd_dask.measures.contrast import needs_estimate
from symfd_dask.measures.contrast.units import fitted_peak, warn_of_other_units
from symfd_dask.measures.detectors import Detector, combine
from symfd_dask.pipeline.filling import Filling
from symfd_dask.pipeline.mapping import COMPUTED, SKIPPED
from symfd_dask.pipeline.planning import Limits, Plan, room_for_objects
from symfd_dask.pipeline.preparation import open_store, prepare_objects
from symfd_dask.pipeline.request import Request
from symfd_dask.pipeline.sameness import check_same_run
from symfd_dask.pipeline.schedulers import Scheduler
from symfd_dask.pipeline.stages import REUSED, Job, Progress
from symfd_dask.pipeline.surveys import estimate_contrast, sample_peak, tissue_of
from symfd_dask.results.claim import check_output, claim
from symfd_dask.results.manifest import earlier_manifest
from symfd_dask.results.result import Result
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.masks.opening import TISSUE, Mask
from symfd_dask.storage.locations import redact

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Writing:
    """How a result is written."""

    objects: bool
    zarr_format: int
    share: tuple[int, int] | None  # (I, N), with I from 0
    overwrite: bool

    @classmethod
    def of(
        cls,
        objects: bool = True,
        zarr_format: int = 2,
        part: str | tuple[int, int] | None = None,
        overwrite: bool = False,
    ) -> "Writing":
        if part is not None and overwrite:
            raise InputError(
                "--overwrite cannot go with --part, as each part would erase the others. Delete the output first."
            )
        share = None if part is None else _share(part)
        return cls(objects, check.integer("zarr_format", zarr_format, 2, 3), share, overwrite)


def _share(part: str | tuple[int, int]) -> tuple[int, int]:
    """Part N is part 0, so that job arrays may count from 0 or 1."""
    text = "/".join(map(str, part)) if isinstance(part, tuple | list) else str(part)
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not int(match[2]) or int(match[1]) > int(match[2]):
        raise InputError(f"part must be I/N, with I from 1 to N (or from 0 to N - 1), not {part!r}.")
    return int(match[1]) % int(match[2]), int(match[2])


@dataclass(frozen=True)
class Run:
    request: Request
    location: str
    writing: Writing
    limits: Limits

    def __post_init__(self) -> None:
        if not (self.request.options.maps or self.writing.objects):
            raise InputError("--maps none with --no-objects would store nothing.")
        check_output(self.location, self.request.inputs)

    def plan(self, client: "Client | None", side_by_side: bool = False) -> Plan:
        earlier = None if self.writing.overwrite else earlier_manifest(self.location)
        if earlier and self.limits.tile not in (None, earlier.tile):
            warnings.warn(f"Keeping the tile of {earlier.tile} that the result was started with.", stacklevel=3)
        return self.request.plan(
            self.limits, client, stored_tile=earlier and earlier.tile, side_by_side=side_by_side
        )

    def execute(self, plan: Plan, scheduler: Scheduler, progress: Progress, started: float) -> Result:
        """The scheduler is closed afterwards."""
        request, writing, detector = self.request, self.writing, self.request.detector
        with scheduler:
            tissue = cache(partial(tissue_of, request.image, scheduler))
            if needs_estimate(detector):
                detector = self._earlier_contrast() or self._estimated_contrast(scheduler, tissue)
            elif fitted_peak(detector):
                peak = scheduler.call("sampling the image", sample_peak, scheduler.share(request.image))
                warn_of_other_units(detector, peak)
            wanted, settings = request.manifest(detector, plan.tile, writing.zarr_format), None
            # Running tasks end before the output is let go.
            with claim(self.location, writing.share) as (setting_up, locked), scheduler:
                try:
                    with setting_up:
                        store = open_store(
                            self.location, wanted, request.image, writing.overwrite, not writing.share, locked
                        )
                        if not writing.share:
                            settings = prepare_objects(store, request.image, detector, writing.objects)
                    if not store.maps.takes_pieces_of(plan.tile):  # another part has chosen the tile meanwhile
                        plan = request.plan(self.limits, scheduler.client, stored_tile=store.manifest.tile)
                    job = Job(store, detector, request.image, request.mask, room=room_for_objects(plan))
                    filling = Filling(job, settings, plan.tile, scheduler, progress, tissue)
                    if writing.share:
                        filling.make_part(_own_tiles(job, writing.share), writing.objects)
                    else:
                        filling.make_whole()
                except OSError as error:
                    raise RunError(
                        f"Cannot write to {redact(self.location)}: {error.strerror or error}."
                    ) from error

        store, tiles = filling.job.store, filling.tiles
        summary = {
            "tiles_total": len(store.maps.tiling(0)),
            "tiles_computed": tiles[COMPUTED],
            "tiles_reused": tiles[REUSED],
            "tiles_skipped": tiles[SKIPPED],
            "projected_memory": plan.projected_memory,
            "seconds": round(time.perf_counter() - started, 3),
            "seconds_for_objects": round(filling.seconds_for_objects, 3),
        }
        return Result(store, summary | ({"repaired": True} if store.revising else {}))

    def _earlier_contrast(self) -> Detector | None:
        """The detector with the contrast that the output was begun with, whichever release estimated it."""
        stored = None if self.writing.overwrite else earlier_manifest(self.location)
        asked = self.request.detector
        if not stored or stored.automatic_contrast is False or len(stored.parameters) != len(asked.parts):
            return None
        pairs = zip(asked.parts, (values["min_contrast"] for values in stored.parameters), strict=True)
        detector = combine(
            [part.replace(min_contrast=own) if needs_estimate(part) else part for part, own in pairs]
        )
        if stored.automatic_contrast is None:
            wanted = self.request.manifest(detector, stored.tile, self.writing.zarr_format)
            check_same_run(stored, wanted, self.request.image, self.location)
            warnings.warn(
                f"Keeping the min_contrast of {detector.parts[0].min_contrast:g} that the result was made with. "
                "Use --overwrite for this release's automatic one.",
                stacklevel=4,
            )
        return detector

    def _estimated_contrast(self, scheduler: Scheduler, tissue: Callable[[], np.ndarray]) -> Detector:
        image, mask = self.request.image, self.request.mask
        if self.request.options.mask == TISSUE:
            mask = ImageMask(tissue(), image.placement, image.shape)
        what, shared = (
            "the sample of tiles for min_contrast",
            scheduler.share((image, self.request.detector, mask)),
        )
        return scheduler.call(what, _estimate, shared)


def _own_tiles(job: Job, share: tuple[int, int]) -> Sequence[int]:
    tiling, image, (own, parts) = job.store.maps.tiling(0), job.image, share
    assert image
    # Strips span the image, so a part takes whole rows of tiles and decodes only its own.
    by_rows = image.layout.levels[image.level].cached and tiling.down >= 2 * parts
    return [index for index in range(len(tiling)) if index // (tiling.across if by_rows else 1) % parts == own]


def _estimate(shared: tuple[Image, Detector, Mask | None]) -> Detector:
    return estimate_contrast(*shared)

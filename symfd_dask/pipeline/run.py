"""A whole run: from a source to a stored result, resuming whatever is already there."""

import contextlib
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

from symfd_dask.errors import RunError
from symfd_dask.measures.contrast import needs_estimate
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects.settings import Settings
from symfd_dask.pipeline.diagnosis import explain_nothing_found
from symfd_dask.pipeline.extraction import extract_objects
from symfd_dask.pipeline.manifest import new_manifest
from symfd_dask.pipeline.mapping import (
    COMPUTED,
    SKIPPED,
    coarsest_statistics,
    estimate_contrast,
    measure_tile,
    stored_tissue,
)
from symfd_dask.pipeline.planning import Plan
from symfd_dask.pipeline.preparation import open_store, prepare_objects
from symfd_dask.pipeline.request import Request, check_writing
from symfd_dask.pipeline.schedulers import ClusterScheduler, LocalScheduler, Scheduler, connected
from symfd_dask.pipeline.stages import REUSED, Job, Stages
from symfd_dask.results.claim import check_output, claim
from symfd_dask.results.result import Result
from symfd_dask.results.store import read_manifest
from symfd_dask.results.tables import TABLES, part_names
from symfd_dask.sources.masks.image_mask import ImageMask
from symfd_dask.sources.masks.opening import TISSUE
from symfd_dask.sources.region import Region
from symfd_dask.storage.locations import PathLike, normalise, redact

_PLAN_PATIENCE = 15  # seconds that a plan alone waits for a cluster's first worker


def plan(
    source: Any,
    detector: Detector,
    *,
    client: Any = None,
    series: int | str | None = None,
    level: int | None = None,
    channel: int | str | None = None,
    region: Region | None = None,
    pixel_size: Any = None,
    mask: Any = None,
    maps: str | Sequence[str] | None = None,
    tile: int | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    boundary: str = "symmetric",
    engine: str = "fast",
) -> Plan:
    """What `run` would do with the same arguments. It reads no pixels, and refuses what cannot fit.

    Examples
    --------
    >>> import dask.array as da, symfd_dask as sfd
    >>> sfd.plan(da.zeros((4096, 4096), chunks=512), sfd.Ridges(), tile=1024).tiles_total
    16
    """
    opening = {"series": series, "level": level, "channel": channel, "region": region, "pixel_size": pixel_size}
    request = Request.of(source, detector, opening, mask, maps, boundary, engine)
    with connected(client) as cluster:
        return request.plan(tile, workers, memory, cluster, patience=_PLAN_PATIENCE)


def run(
    source: Any,
    output: PathLike,
    detector: Detector,
    *,
    client: Any = None,
    series: int | str | None = None,
    level: int | None = None,
    channel: int | str | None = None,
    region: Region | None = None,
    pixel_size: Any = None,
    mask: Any = None,
    maps: str | Sequence[str] | None = None,
    tile: int | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    boundary: str = "symmetric",
    engine: str = "fast",
    objects: bool = True,
    zarr_format: int = 2,
    part: str | tuple[int, int] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Detect features tile by tile into an OME-Zarr result. Calling it again resumes it.

    Parameters
    ----------
    source : path, URL, array or Image
    output : path or URL
    detector : Edges, Ridges, Blobs or Strongest
    client : distributed.Client or scheduler address, optional
        Run on this cluster, whose workers must reach both source and output. The default is
        threads of this process.
    series, level, channel, region, pixel_size
        As for `open_image`.
    mask : path, array or "tissue", optional
        Measure only where an image of any resolution is not zero, inside GeoJSON polygons, or on
        automatically found tissue.
    maps : sequence of str, optional
        The maps to store besides the measure. The default is all.
    tile, workers : int, optional
        Chosen to fit `memory` by default. Neither changes the result.
    memory : int or str, optional
        The budget of this process, such as "2GB". The default is 80 % of what the machine allows. On a
        cluster it stands for the limit of a worker that has none, or has not started.
    boundary, engine
        As for `detect`.
    objects : bool
        Whether to extract and store masks and tables.
    zarr_format : {2, 3}
        2 writes OME-Zarr 0.4, and 3 writes 0.5 with shards.
    part : "I/N" or (I, N), optional
        Compute only one of N shares of the tiles. A last call without it finishes the result.
    overwrite : bool
        Discard an earlier result at `output`. Nothing but a result is ever overwritten.
    progress : bool
        Show progress bars on stderr.

    Raises
    ------
    InputError
        For a mistake in the arguments, before any work.
    RunError
        If the work fails. What was finished is kept.
    """
    started = time.perf_counter()
    location, share = normalise(output), check_writing(part, overwrite, zarr_format)
    opening = {"series": series, "level": level, "channel": channel, "region": region, "pixel_size": pixel_size}
    request = Request.of(source, detector, opening, mask, maps, boundary, engine)
    check_output(location, request.inputs)

    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(connected(client))
        earlier = None if overwrite else read_manifest(location)
        if earlier and tile not in (None, earlier["tile"]):
            warnings.warn(f"Keeping the tile of {earlier['tile']} that the result was started with.", stacklevel=2)
        chosen = request.plan(tile, workers, memory, cluster, earlier["tile"] if earlier else None)
        scheduler = ClusterScheduler(cluster, chosen.workers) if cluster else LocalScheduler(chosen.workers)
        resolved = _resolve_contrast(request, scheduler)
        wanted = new_manifest(request, resolved, earlier["tile"] if earlier else chosen.tile, int(zarr_format))
        setting_up, locked = stack.enter_context(claim(location, share))
        stack.callback(scheduler.close)  # running tasks end before the output is let go
        try:
            with setting_up:
                store = open_store(location, wanted, overwrite, may_change=not share, locked=locked)
                if not share:
                    settings = prepare_objects(store, resolved, objects)
            job = Job(store, resolved, request.image, request.mask)
            tiles = _make_maps(job, scheduler, share, chosen.tile, progress)
            mapped = time.perf_counter()
            if not share and settings:
                _make_objects(job, settings, scheduler, progress)
            if not share:
                store.tidy()
        except OSError as error:
            raise RunError(f"Cannot write to {redact(location)}: {error.strerror or error}.") from error

    finished = time.perf_counter()
    summary = {
        "tiles_total": len(store.maps.tiling(0)),
        "tiles_computed": tiles[COMPUTED],
        "tiles_reused": tiles[REUSED],
        "tiles_skipped": tiles[SKIPPED],
        "projected_memory": chosen.projected_memory,
        "seconds": round(finished - started, 3),
        "seconds_for_objects": round(finished - mapped, 3),
    }
    return Result(store, summary)


def _resolve_contrast(request: Request, scheduler: Scheduler) -> Detector:
    if not needs_estimate(request.detector):
        return request.detector
    scheduler.begin(request.image)
    return scheduler.call("the sample of tiles for min_contrast", estimate_contrast, request.detector)


def _make_maps(
    job: Job, scheduler: Scheduler, share: tuple[int, int] | None, piece: int, progress: bool
) -> Counter[Any]:
    assert job.image
    store, tiling, source = job.store, job.store.maps.tiling(0), job.image.source
    indices: Sequence[int] = range(len(tiling))
    if share:
        # Strips span the image, so a part takes whole rows of tiles and decodes only its own.
        by_rows = job.image.layout.levels[job.image.level].cached and tiling.down >= 2 * share[1]
        indices = [index for index in indices if index // (tiling.across if by_rows else 1) % share[1] == share[0]]
    if store.manifest["maps_complete"]:
        return Counter({REUSED: len(indices)})
    if store.manifest["options"]["mask"] == TISSUE:
        scheduler.begin(job)
        tissue = scheduler.call("finding the tissue", stored_tissue)
        job = Job(store, job.detector, job.image, ImageMask(tissue, store.placement, store.shape))
    stages = Stages(job, scheduler, progress)
    tiles = stages.run("maps", measure_tile, indices, tiling.describe, piece)
    if source.location and source.container.identity() != store.manifest["source"]["identity"]:
        raise RunError(f"{redact(source.location)} changed during the run. Start again with --overwrite.")
    if not share:
        stages.build_pyramid()
        store.save(maps_complete=True, **scheduler.call("the display range", coarsest_statistics))
    return tiles


def _make_objects(job: Job, settings: Settings, scheduler: Scheduler, progress: bool) -> None:
    store = job.store
    summary = extract_objects(Stages(Job(store, job.detector, settings=settings), scheduler, progress))
    if not summary["objects"]:
        scheduler.begin(job)
        summary["hint"] = scheduler.call("looking for why nothing was found", explain_nothing_found)
    parts = {table: len(part_names(store, table)) for table in TABLES}
    store.save(objects=store.manifest["objects"] | {"complete": True, "summary": summary, "parts": parts})

"""The public calls that plan and run one image."""

import time
from collections.abc import Sequence
from typing import Any

from symfd_dask.measures.detectors import Detector
from symfd_dask.pipeline.arguments import Run
from symfd_dask.pipeline.execution import execute
from symfd_dask.pipeline.executors.cluster import ClientLike, connected
from symfd_dask.pipeline.executors.executor import Progress
from symfd_dask.pipeline.executors.schedulers import scheduler_for
from symfd_dask.pipeline.plan import Plan, make_plan, plan_for
from symfd_dask.results.claim import check_output
from symfd_dask.results.result import Result
from symfd_dask.sources.region import Region
from symfd_dask.storage.locations import PathLike, normalise

_PLAN_PATIENCE = 15  # seconds that a plan alone waits for a cluster's first worker


def plan(
    source: Any,
    detector: Detector,
    *,
    client: ClientLike = None,
    series: int | str | None = None,
    level: int | None = None,
    channel: int | str | None = None,
    region: Region | None = None,
    pixel_size: Any = None,
    z_step: float | str | None = None,
    planes: Any = None,
    project: str | None = None,
    slices: bool = False,
    mask: Any = None,
    maps: str | Sequence[str] | None = None,
    compact: bool = False,
    tile: int | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    boundary: str = "symmetric",
    engine: str = "fast",
    objects: bool = True,
) -> Plan:
    """What `run` would do with the same arguments. It reads no pixels, and refuses what cannot fit.

    Parameters
    ----------
    source, detector, client, series, level, channel, region, pixel_size, z_step, planes, project, slices : any
        As for `run`.
    mask, maps, compact, tile, workers, memory, boundary, engine, objects : any
        As for `run`.

    Returns
    -------
    Plan
        The tiles, the memory and the size of the output.

    Examples
    --------
    >>> import dask.array as da, symfd_dask as sfd
    >>> sfd.plan(da.zeros((4096, 4096), chunks=512), sfd.Ridges(), tile=1024).tiles_total
    16
    """
    asked = Run.of(
        source, detector, series=series, level=level, channel=channel, region=region, pixel_size=pixel_size,
        z_step=z_step, planes=planes, project=project, slices=slices,
        mask=mask, maps=maps, compact=compact, tile=tile, workers=workers, memory=memory, boundary=boundary,
        engine=engine, objects=objects,
    )  # fmt: skip
    with connected(client, asked.workers, asked.memory) as cluster:
        return make_plan(asked, cluster, patience=_PLAN_PATIENCE)


def run(
    source: Any,
    output: PathLike,
    detector: Detector,
    *,
    client: ClientLike = None,
    series: int | str | None = None,
    level: int | None = None,
    channel: int | str | None = None,
    region: Region | None = None,
    pixel_size: Any = None,
    z_step: float | str | None = None,
    planes: Any = None,
    project: str | None = None,
    slices: bool = False,
    mask: Any = None,
    maps: str | Sequence[str] | None = None,
    compact: bool = False,
    tile: int | None = None,
    workers: int | None = None,
    memory: int | str | None = None,
    boundary: str = "symmetric",
    engine: str = "fast",
    objects: bool = True,
    zarr_format: int = 2,
    part: str | tuple[int, int] | None = None,
    overwrite: bool = False,
    progress: Progress = False,
) -> Result:
    """Detect features tile by tile into an OME-Zarr result. Calling it again resumes it.

    Parameters
    ----------
    source : path, URL, array or Image
        The image.
    output : path or URL
        A new or empty folder, or an earlier result.
    detector : Edges, Ridges, Blobs, Sheets or Strongest
        What to find.
    client : distributed.Client, a cluster, a scheduler's address or file, or "local", optional
        Run on this cluster, whose workers must reach both source and output. "local" starts one on
        this machine, within `workers` and `memory`. The default is Dask's threads in this process.
    series, level, channel, region, pixel_size, z_step, planes, project, slices : optional
        As for `open_image`.
    mask : path, array, Result or "tissue", optional
        Measure only where an image of any resolution is not zero; inside the polygons of GeoJSON, ImageJ
        ROIs, a shapefile or a GeoPackage; inside another result's outlines; or on automatically found tissue.
    maps : sequence of str or "none", optional
        The maps to store besides the measure. The default is all. "none" keeps only the objects.
    compact : bool
        Round the stored maps: the measure and orientation by under 0.002, and width and height by
        under 0.4 %. The objects are made from the exact values.
    tile, workers : int, optional
        Chosen to fit `memory` by default. Neither changes the result.
    memory : int or str, optional
        The budget of this process, such as "2GB". The default is 80 % of what the machine allows. On a
        cluster it stands for the limit of a worker that has none, or has not started.
    boundary, engine : str
        As for `detect`.
    objects : bool
        Whether to extract and store masks and tables.
    zarr_format : {2, 3}
        2 writes OME-Zarr 0.4, and 3 writes 0.5 with shards.
    part : "I/N" or (I, N), optional
        Do only one of N shares of the work. A last call without it finishes the result.
    overwrite : bool
        Discard an earlier result at `output`. Nothing but a result is ever overwritten.
    progress : bool or callable
        Show progress bars on stderr; or call `progress(stage, done, total)` after each task. An exception
        that this raises cancels the run, which can then be resumed.

    Returns
    -------
    Result
        Unfinished if `part` was given.

    Raises
    ------
    InputError
        For a mistake in the arguments, before any work.
    RunError
        If the work fails. What was finished is kept.
    """
    started = time.perf_counter()
    asked = Run.of(
        source, detector, series=series, level=level, channel=channel, region=region, pixel_size=pixel_size,
        z_step=z_step, planes=planes, project=project, slices=slices,
        mask=mask, maps=maps, compact=compact, tile=tile, workers=workers, memory=memory, boundary=boundary,
        engine=engine, objects=objects, zarr_format=zarr_format, part=part, overwrite=overwrite,
    )  # fmt: skip
    check_output(location := normalise(output), asked.inputs)
    with connected(client, asked.workers, asked.memory, bool(progress) and not callable(progress)) as cluster:
        chosen = plan_for(asked, location, cluster)
        return execute(asked, location, chosen, scheduler_for(cluster, chosen.workers), progress, started)

"""Choosing the tile and the number of workers, and refusing what cannot fit, before any work."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

from symfd_dask.errors import InputError
from symfd_dask.measures.cells import Footprint
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.holes import FILLING_BYTES
from symfd_dask.measures.tile import chunk_side, method_of
from symfd_dask.objects.extract import extractor_for
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.steps import IMAGE, TASK_BYTES, Step
from symfd_dask.pipeline.arguments import Run
from symfd_dask.pipeline.executors.cluster import tightest_worker
from symfd_dask.pipeline.executors.resources import available_cores, local_budget
from symfd_dask.pipeline.maps import decoding_bytes, maps_step
from symfd_dask.results.manifest import earlier_manifest
from symfd_dask.results.store import MAPS_STAGE
from symfd_dask.sources.formats.container import RECENT_BYTES, SLAB_BYTES
from symfd_dask.sources.image import Image
from symfd_dask.storage.locations import is_url
from symfd_dask.tiling import Tiling
from symfd_dask.units import counted, enough_bytes, format_bytes

if TYPE_CHECKING:
    from distributed import Client

MAX_TILES = 4_000_000
# By the number of spatial axes. The third is the usual one.
_TILE_SIDES = {2: (256, 512, 1024, 2048, 4096), 3: (32, 64, 128, 256, 512)}
_MANY = {2: 4096, 3: 2**17}  # tiles; beyond these, they grow
_PROCESS_BYTES = 440 * 10**6  # Python and the libraries, with about 100 MB that a first run's compiling leaves
_LIBRARY_BYTES = 60 * 10**6  # more, for those of map projections, or of remote files
_UNRETURNED = 1.25  # what the objects' many small arrays take, since freed ones do not all go back to the system
_WORKER_SHARE = 0.8  # of a cluster worker's limit; there it pauses, and at 95 % it is killed
_FOUND_SHARE = 0.2  # of pixels with a positive measure, for the output's size
_COMPACT_SHARE = 0.45


@dataclass(frozen=True)
class Plan:
    """How a run would go, from `plan`.

    Attributes
    ----------
    shape : tuple of int
        Of the image.
    tile, tiles_total, halo : int
        The tiles' side, their number, and the margin that each is read with.
    overlap_overhead : float
        Pixels read for each pixel of the image, less one.
    workers : int
        Tasks at a time: in this process, or in each cluster worker.
    projected_memory, memory_budget : int
        Bytes for that process: an upper estimate of its peak, and what it may use.
    estimated_output : int
        Bytes on disk if a fifth of the pixels hold features, as in dense tissue.
    dimensions : int
        3 if the tiles are cubes.
    """

    shape: tuple[int, ...]
    tile: int
    tiles_total: int
    halo: int
    overlap_overhead: float
    workers: int
    projected_memory: int
    memory_budget: int
    estimated_output: int
    dimensions: int = 2

    def __str__(self) -> str:
        return "\n".join([
            f"Image     {' × '.join(map(str, self.shape))} pixels",
            f"Tiles     {self.tiles_total:,} of {' × '.join([str(self.tile)] * self.dimensions)}",
            f"Halo      {self.halo} pixels; overlap overhead {self.overlap_overhead:.0%}",
            f"Workers   {self.workers}",
            f"Memory    {format_bytes(self.projected_memory)} projected, of {format_bytes(self.memory_budget)}",
            f"Output    about {format_bytes(self.estimated_output)} if the image is full of structure",
        ])  # fmt: skip


def room_for_objects(run: Run, plan: Plan) -> int:
    """The bytes that the objects' tasks of one process may reserve together, and stay within the projection."""
    return int(_objects_bytes(run, _object_steps(run), plan.workers, True) / _UNRETURNED)


def make_plan(
    run: Run,
    client: "Client | None",
    *,
    stored_tile: int | None = None,
    patience: float | None = None,
    side_by_side: bool = False,
) -> Plan:
    """`side_by_side` says that each worker runs an image of its own, such as this one."""
    image, detector, budget = run.image, run.detector, local_budget(run.memory)
    counts = [run.workers] if run.workers else list(range(available_cores(), 0, -1))
    has, dimensions = format_bytes(budget), detector.dimensions
    if client is not None:
        limit, threads = tightest_worker(client, run.memory, run.workers, patience)
        budget, counts = int(_WORKER_SHARE * limit), list(range(threads, 0, -1))
        has = f"{format_bytes(limit)} on a worker, which pauses at {format_bytes(budget)}"
    cell = method_of(detector).cell_size(detector, run.options.engine)
    sides = [run.tile] if run.tile else _sides_by_preference(image, detector, cell, side_by_side)
    if stored_tile:  # a resumed run may work through its tiles in pieces of whole chunks
        sides = [stored_tile, *(side for side in _TILE_SIDES[dimensions][3:0:-1] if stored_tile % side == 0)]

    # More workers help more than a larger tile does.
    steps = _object_steps(run) if run.objects else []
    projected = {
        (side, count): _project(run, steps, side, count, side_by_side) for count in counts for side in sides
    }
    fitting = [choice for choice, needed in projected.items() if needed <= budget]
    if not fitting:
        needed, workers = enough_bytes(min(projected.values())), counted(min(counts), "worker")
        remedies = _remedies(run, budget, client is not None, None if stored_tile else run.tile, min(counts))
        if _project(run, [], sides[-1], min(counts), side_by_side) <= budget:
            remedies.append("keep to the maps with --no-objects")
        raise InputError(
            f"The run needs about {needed} of memory with {workers}, but has {has}. "
            f"To make it fit: {'; or '.join(remedies)}."
        )
    side, count = fitting[0]
    tiling = Tiling.regular(image.shape, side, dimensions)
    if len(tiling) > MAX_TILES:
        raise InputError(
            f"The run would have {len(tiling):,} tiles; the limit is {MAX_TILES:,}. Use a larger --tile."
        )

    axes = zip(tiling.extent, detector.halos, strict=True)
    read = math.prod(_read_length(size, side, cell, halo) / size for size, halo in axes)
    map_bytes = 4 / 3 * 4 * (_FOUND_SHARE + 0.08) * (_COMPACT_SHARE if run.options.compact else 1)
    output = math.prod(image.shape) * (len(run.options.maps) * map_bytes + 2)
    return Plan(
        image.shape,
        side,
        len(tiling),
        detector.halo,
        read - 1,
        count,
        projected[side, count],
        budget,
        int(output),
        dimensions,
    )


def plan_for(run: Run, location: str, client: "Client | None", side_by_side: bool = False) -> Plan:
    """With the tile that the output was begun with, if any."""
    earlier = None if run.overwrite else earlier_manifest(location)
    if earlier and run.tile not in (None, earlier.tile):
        warnings.warn(f"Keeping the tile of {earlier.tile} that the result was started with.", stacklevel=3)
    return make_plan(run, client, stored_tile=earlier.tile if earlier else None, side_by_side=side_by_side)


def _sides_by_preference(image: Image, detector: Detector, cell: int, alone: bool) -> list[int]:
    """The best tile, then ever smaller ones. Each is a whole number of cells. One worker may be `alone` on it."""
    level, sides = image.layout.levels[image.level], _TILE_SIDES[detector.dimensions]
    best, extent = sides[2], image.shape[-detector.dimensions :]
    least = max(8 * detector.halo, 0 if level.cached else 2 * min(level.chunk))  # cached pieces are decoded once
    if len(extent) == 3:  # a cube of twice the side takes eight times the memory
        least = 3 * detector.halo
    while best < sides[-1] and (
        best < least or len(Tiling.regular(extent, best, len(extent))) > _MANY[len(extent)]
    ):
        best *= 2
    while best > max(sides[1], cell) and best >= max(extent) and extent == image.shape and not alone:
        best //= 2  # work for several cores
    return [side for side in reversed(sides) if cell <= side <= best]


def _object_steps(run: Run) -> list[Step]:
    return extractor_for(Settings.for_detector(run.detector, run.detector.map_names), run.image.shape).steps()


def _objects_bytes(run: Run, steps: list[Step], workers: int, side_by_side: bool) -> int:
    image, peak = run.image, 0
    for step in steps:
        task = step.memory
        if step.tiling and IMAGE in step.reads:  # holes are filled before the step holds much else
            window = step.tiling.largest_window(step.reads[IMAGE])
            each = image.layout.dtype.itemsize + FILLING_BYTES // 2 * image.may_miss_pixels
            task += each * math.prod(window) + decoding_bytes(image, window)
        at_once = workers if side_by_side else min(workers, step.count)
        peak = max(peak, int(_UNRETURNED * at_once * task), step.reserved)
    return peak


def _project(run: Run, later: list[Step], side: int, workers: int, side_by_side: bool) -> int:
    """Bytes at the peak of one process, from what the maps' step and the `later` ones declare."""
    image, detector, engine = run.image, run.detector, run.options.engine
    bank = _footprint(run)
    first = maps_step(MAPS_STAGE, image, detector, run.options, side, side)
    task, at_once = max(first.memory, TASK_BYTES), workers if side_by_side else min(workers, first.count)
    measuring = at_once * task + max(at_once * bank.each_thread, bank.building)
    extracting = _objects_bytes(run, later, workers, side_by_side)

    # The source's caches and the bank last through all steps.
    chunk = chunk_side(detector, engine, side)
    rows = min(side + (2 * chunk if side % chunk else 0), image.shape[-2]) + 2 * detector.halo
    source = _cache_bytes(image, rows) + _slab_bytes(image, detector, workers) + image.source.container.held_bytes
    cached = source * (workers if side_by_side else 1)
    libraries = _LIBRARY_BYTES * (bool(image.layout.georeference) + is_url(image.source.location or ""))
    return _PROCESS_BYTES + libraries + cached + bank.shared + max(measuring, extracting)


def _footprint(run: Run) -> Footprint:
    return method_of(run.detector).footprint(run.detector, run.options.engine, run.image.may_miss_pixels)


def _read_length(size: int, side: int, cell: int, halo: int) -> int:
    spans = (min(-(-(start + side) // cell) * cell, size) - start // cell * cell for start in range(0, size, side))
    return sum(span + 2 * halo for span in spans)


def _cache_bytes(image: Image, rows: int) -> int:
    """Decoded tiles, strips or a whole picture, which the source keeps between reads."""
    layout = image.layout
    level, (*planes, height, width) = layout.levels[image.level], layout.shape(image.level)
    row_bytes = width * layout.dtype.itemsize * (len(layout.channels) + (layout.alpha is not None))
    if not level.cached:
        return min(RECENT_BYTES, math.prod(planes) * height * row_bytes)
    held = min(max(2 * (rows + 2 * level.chunk[0]) * row_bytes, 2**26), height * math.prod(planes) * row_bytes)
    return held + 3 * level.chunk[0] * row_bytes  # and one piece while it is decoded


def _slab_bytes(image: Image, detector: Detector, workers: int) -> int:
    """The planes that the source keeps together, and one slab more while it is read; or while it is projected."""
    layout, is_projected = image.layout, image.is_projection
    level, is_deep = layout.levels[image.level], is_projected or detector.dimensions == 3
    slabs = (3 if (level.cached if is_deep else level.deep) else 0) + 4 * workers * is_projected
    return slabs * min(SLAB_BYTES, math.prod(level.shape) * layout.dtype.itemsize)


def _remedies(run: Run, budget: int, on_cluster: bool, tile: int | None, workers: int) -> list[str]:
    image, detector, has_room = run.image, run.detector, budget > _PROCESS_BYTES + TASK_BYTES
    remedies = ["give the workers more memory" if on_cluster else "raise --memory, or the job's own limit"]
    if has_room and tile and tile > _TILE_SIDES[detector.dimensions][1]:
        remedies.append("use a smaller --tile")
    if has_room and _cache_bytes(image, 2 * detector.halo + 256) > budget / 4:
        remedies.append("save the image as a tiled TIFF")
    if float(getattr(detector.members[0], "min_length", 0)) > 1000:
        remedies.append("lower --min-length")
    if image.layout.levels[image.level].chunk_values > 2**24:
        remedies.append("store the image in smaller chunks")
    if workers > 1:
        remedies.append("use fewer --workers")
    if has_room and _footprint(run).least > budget / 10:
        remedies.append("use a coarser --level with a smaller --max-width")
        if any(float(member.max_width) > 8 * float(member.min_width) for member in detector.members):
            remedies.append("raise --min-width")
    return remedies

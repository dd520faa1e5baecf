"""Choosing the tile and the number of workers, and refusing what cannot fit, before any work."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import Detector
from symfd_dask.measures.planar.cells import cell_size
from symfd_dask.measures.planar.footprint import footprint
from symfd_dask.measures.tile import chunk_side
from symfd_dask.objects.network.sorting import END_BYTES, ends_at_once
from symfd_dask.objects.settings import TILE as OBJECT_TILE
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.thinning import MAX_STEPS
from symfd_dask.pipeline.cluster import tightest_worker
from symfd_dask.pipeline.resources import available_cores, available_memory
from symfd_dask.results.manifest import Options
from symfd_dask.sources.image import Image
from symfd_dask.tiling import Tiling
from symfd_dask.units import format_bytes, parse_bytes

if TYPE_CHECKING:
    from distributed import Client

MIN_TILE, MAX_TILE = 16, 16384
MAX_TILES = 4_000_000
_PROCESS_BYTES = 520 * 10**6  # Python and the libraries, while numba compiles
_LATER_STAGE_BYTES = 130 * OBJECT_TILE**2  # a task of the pyramid or the objects, on dense structure
_SEAM_BYTES_PER_COLUMN, _SEAM_BATCH_BYTES = 1500, 60 * 10**6
_PROPOSAL_BYTES = 15_000  # a model's outlines in pure noise, for each square of the typical width
_MESH_DENSITY = 1 / 32  # curves' ends to a pixel, over ten times as many as in dense tissue
_CONCURRENT_CHUNKS = 10  # that zarr decodes at a time
_DEFAULT_SHARE = 0.8  # of the machine's memory
_WORKER_SHARE = 0.8  # of a cluster worker's limit; there it pauses, and at 95 % it is killed
_FOUND_SHARE = 0.2  # of pixels with a positive measure, for the output's size
_COMPACT_SHARE = 0.45


@dataclass(frozen=True)
class Plan:
    """How a run would go, from `plan`.

    Attributes
    ----------
    shape : tuple of int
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

    def __str__(self) -> str:
        return "\n".join([
            f"Image     {' × '.join(map(str, self.shape))} pixels",
            f"Tiles     {self.tiles_total:,} of {self.tile} × {self.tile}",
            f"Halo      {self.halo} pixels; overlap overhead {self.overlap_overhead:.0%}",
            f"Workers   {self.workers}",
            f"Memory    {format_bytes(self.projected_memory)} projected, of {format_bytes(self.memory_budget)}",
            f"Output    about {format_bytes(self.estimated_output)} if the image is full of structure",
        ])  # fmt: skip


class Limits(NamedTuple):
    """What the caller has fixed."""

    tile: int | None
    workers: int | None
    memory: int | None

    @classmethod
    def of(cls, tile: int | None = None, workers: int | None = None, memory: int | str | None = None) -> "Limits":
        return cls(
            None if tile is None else check.integer("tile", tile, MIN_TILE, MAX_TILE),
            None if workers is None else check.integer("workers", workers, 1, 4096),
            None if memory is None else max(parse_bytes(memory), 1),
        )


def room_for_objects(plan: Plan) -> int:
    """The bytes that the objects' tasks of one process may hold together."""
    return plan.workers * _LATER_STAGE_BYTES + plan.memory_budget - plan.projected_memory


def local_budget(asked: int | None) -> int:
    available = available_memory()
    return min(asked or int(_DEFAULT_SHARE * available), available)


def make_plan(
    image: Image,
    detector: Detector,
    options: Options,
    limits: Limits,
    client: "Client | None",
    *,
    stored_tile: int | None = None,
    patience: float | None = None,
    side_by_side: bool = False,
) -> Plan:
    """`side_by_side` says that each worker runs an image of its own, such as this one."""
    (tile, workers, asked), engine, budget = limits, options.engine, local_budget(limits.memory)
    counts = [workers] if workers else list(range(available_cores(), 0, -1))
    has = format_bytes(budget)
    if client is not None:
        limit, threads = tightest_worker(client, asked, workers, patience)
        budget, counts = int(_WORKER_SHARE * limit), list(range(threads, 0, -1))
        has = f"{format_bytes(limit)} on a worker, which pauses at {format_bytes(budget)}"
    tiles = [tile] if tile else _tiles_by_preference(image, detector, engine, side_by_side)
    if stored_tile:  # a resumed run may work through its tiles in pieces of whole chunks
        tiles, tile = [stored_tile, *(side for side in (2048, 1024, 512) if stored_tile % side == 0)], None

    # More workers help more than a larger tile does.
    projected = {
        (side, count): _project(image, detector, engine, side, count, side_by_side)
        for count in counts
        for side in tiles
    }
    fitting = [choice for choice, needed in projected.items() if needed <= budget]
    if not fitting:
        raise _too_large(image, detector, engine, min(projected.values()), budget, has, tile, min(counts))
    side, count = fitting[0]
    tiling = Tiling.regular(image.shape, side)
    if len(tiling) > MAX_TILES:
        raise InputError(
            f"The run would have {len(tiling):,} tiles; the limit is {MAX_TILES:,}. Use a larger --tile."
        )

    cell = cell_size(detector, engine)
    read = math.prod(_read_length(size, side, cell, detector.halo) / size for size in image.shape[-2:])
    map_bytes = 4 / 3 * 4 * (_FOUND_SHARE + 0.08) * (_COMPACT_SHARE if options.compact else 1)
    output = math.prod(image.shape) * (len(options.maps) * map_bytes + 2)
    return Plan(
        image.shape, side, len(tiling), detector.halo, read - 1, count, projected[side, count], budget, int(output)
    )


def _tiles_by_preference(image: Image, detector: Detector, engine: str, alone: bool) -> list[int]:
    """The best tile, then ever smaller ones. Each is a whole number of cells. One worker may be `alone` on it."""
    level = image.layout.levels[image.level]
    best = 1024
    chunk = 0 if level.cached else min(level.chunk)  # cached pieces are not decoded twice
    while best < 4096 and (
        best < 8 * detector.halo or best < 2 * chunk or len(Tiling.regular(image.shape[-2:], best)) > 4096
    ):
        best *= 2
    cell = cell_size(detector, engine)
    while best > max(512, cell) and best >= max(image.shape[-2:]) and len(image.shape) == 2 and not alone:
        best //= 2  # work for several cores
    return [side for side in (4096, 2048, 1024, 512, 256) if cell <= side <= best]


def _read_length(size: int, side: int, cell: int, halo: int) -> int:
    spans = (min(-(-(start + side) // cell) * cell, size) - start // cell * cell for start in range(0, size, side))
    return sum(span + 2 * halo for span in spans)


def _project(image: Image, detector: Detector, engine: str, side: int, workers: int, side_by_side: bool) -> int:
    """Bytes at the peak of one process."""
    chunk, layout = chunk_side(detector, engine, side), image.layout
    rows, columns = (min(side + (2 * chunk if side % chunk else 0), size) for size in image.shape[-2:])
    window = (rows + 2 * detector.halo) * (columns + 2 * detector.halo)
    level = layout.levels[image.level]
    touched = math.prod(
        -(-(size + 2 * detector.halo) // side) + 1 for size, side in zip((rows, columns), level.chunk, strict=True)
    )
    decoding = (
        0 if level.cached else 2 * min(touched, _CONCURRENT_CHUNKS) * level.chunk_values * layout.dtype.itemsize
    )
    reading = (
        window * (3 * layout.dtype.itemsize * len(image.mixture.samples) + 5 * image.dtype.itemsize) + decoding
    )
    mapping = reading + 3 * 4 * len(detector.map_names) * rows * columns  # the maps, and their chunks as encoded

    margin = MAX_STEPS + float(getattr(detector.parts[0], "min_length", 0))
    tracing = 12 * math.prod(min(OBJECT_TILE + 2 * int(margin), size) for size in image.shape[-2:])

    if getattr(detector.parts[0], "outlines", False):  # each pixel in several forms, and the rays' wedges
        reach = 1.3 * max(float(part.max_width) for part in detector.parts) + 4
        outlined = math.prod(min(OBJECT_TILE + 8 * reach, size) + 2 * reach for size in image.shape[-2:])
        first, each = detector.parts[0], 40.0 + 4 * layout.dtype.itemsize
        if first.model:
            each += _PROPOSAL_BYTES / (float(first.min_width) * float(first.max_width))
        tracing = int(outlined * each + 400 * reach**2) + decoding

    bank = footprint(detector, engine)
    seams = _SEAM_BATCH_BYTES + _SEAM_BYTES_PER_COLUMN * image.shape[-1]
    following = 0  # such tasks wait for each other's memory
    if detector.feature != "blobs":
        settings = Settings.for_detector(detector, detector.map_names, (), None, None, None, ())
        following = int(END_BYTES * ends_at_once(image.shape, settings, _MESH_DENSITY))
    return (
        _PROCESS_BYTES
        + _cache_bytes(image, rows + 2 * detector.halo) * (workers if side_by_side else 1)
        + bank.shared
        + bank.building
        + workers * bank.each_thread
        + max(workers * max(mapping, tracing, seams, _LATER_STAGE_BYTES), following)
    )


def _cache_bytes(image: Image, rows: int) -> int:
    """Decoded strips or a whole picture, which the source keeps between reads."""
    layout = image.layout
    level, (*planes, height, width) = layout.levels[image.level], layout.shape(image.level)
    if not level.cached:
        return 0
    row_bytes = width * layout.dtype.itemsize * (len(layout.channels) + (layout.alpha is not None))
    held = min(max(2 * (rows + 2 * level.chunk[0]) * row_bytes, 2**26), height * math.prod(planes) * row_bytes)
    return held + 3 * level.chunk[0] * row_bytes  # and one piece while it is decoded


def _too_large(
    image: Image,
    detector: Detector,
    engine: str,
    needed: int,
    budget: int,
    has: str,
    tile: int | None,
    workers: int,
) -> InputError:
    remedies = ["give the workers more memory" if "worker" in has else "raise --memory, or the job's own limit"]
    if budget > _PROCESS_BYTES + _LATER_STAGE_BYTES:
        remedies += ["use a smaller --tile"] * bool(tile and tile > 512)
        remedies += ["save the image as a tiled TIFF"] * (
            _cache_bytes(image, 2 * detector.halo + 256) > budget / 4
        )
    remedies += ["lower --min-length"] * (float(getattr(detector.parts[0], "min_length", 0)) > 1000)
    remedies += ["store the image in smaller chunks"] * (image.layout.levels[image.level].chunk_values > 2**24)
    remedies += ["use fewer --workers"] * (workers > 1)
    if footprint(detector, engine).least > budget / 10 or len(remedies) == 1:
        remedies += ["use a coarser --level with a smaller --max-width"]
        remedies += ["raise --min-width"] * any(
            float(own.max_width) > 8 * float(own.min_width) for own in detector.parts
        )
    return InputError(
        f"The run needs about {format_bytes(needed)} of memory with {workers} worker{'s' * (workers > 1)}, "
        f"but has {has}. To make it fit: {'; or '.join(remedies)}."
    )

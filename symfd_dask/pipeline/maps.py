"""The first step of a run: `map_overlap` measures the image's chunks, and each tile of the maps is stored.

Exchanging pixels between chunks would hold rows of them in memory, and cost a scheduler about 14 tasks a tile.
So the array that `map_overlap` is given holds `Unread` boxes, which it cuts and joins like pixels. A chunk is
read only when it has its halo, in one piece. Its part of the graph thus needs no other chunk's data, and
runs within the tile's one task.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import dask.local
import dask.optimization
import numpy as np

from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.measures.maps import blanked
from symfd_dask.measures.tile import chunk_side, measure_tile, method_of
from symfd_dask.objects.steps import IMAGE, Step
from symfd_dask.pipeline.channels import other_channels
from symfd_dask.pipeline.halos import map_with_halo, padded_chunks, read_padded
from symfd_dask.pipeline.job import Job
from symfd_dask.results.manifest import Options
from symfd_dask.results.multiscale import write_tile
from symfd_dask.results.store import MAPS_STAGE
from symfd_dask.sources.image import Image
from symfd_dask.tiling import (
    Tiling,
    Window,
    assembled,
    box_at,
    corner_of,
    overlap,
    shape_of,
    shifted,
    whole,
    widened,
)

COMPUTED, SKIPPED = "computed", "skipped"
_GRAPH_CHUNKS = 256  # in one call of map_overlap; a graph of the whole image would grow with it
_CONCURRENT_CHUNKS = 10  # that zarr decodes at a time
_STORING_STACKS = 1.4  # a tile's maps, their next level, and their chunks as encoded
_MEASURE_STEP, _ANGLE_STEP = np.float32(2**-9), np.float32(2**-8)
_DROPPED_BITS = 16  # of a float32's 23, which leaves a relative error of up to 2⁻⁸


def maps_step(name: str, image: Image, detector: Detector, options: Options, tile: int, piece: int) -> Step:
    """`piece` is less than `tile` if the run was resumed with too little memory for whole tiles."""
    chunk = chunk_side(detector, options.engine, piece)
    memory = _task_bytes(image, detector, options, piece, chunk)
    tiling = Tiling.regular(image.shape, tile, detector.dimensions)
    chunks = Tiling.regular(image.shape, chunk, detector.dimensions)
    return Step.over(tiling, name, partial(measure_and_store, name == MAPS_STAGE, piece, chunks), memory=memory)


def _task_bytes(image: Image, detector: Detector, options: Options, piece: int, chunk: int) -> int:
    """While a window is read, or while its maps are held; without the engine's."""

    def cut(side: int) -> list[int]:
        return [min(side, size) for size in image.shape[-detector.dimensions :]]

    window = shape_of(widened(whole(cut(chunk)), detector.halos))
    channels = [image, *other_channels(image, detector).values()]
    held = sum(channel.dtype.itemsize for channel in channels) * math.prod(window)
    each = 3 * image.layout.dtype.itemsize * len(image.mixture.samples) + 4 * image.dtype.itemsize
    reading = each * math.prod(window) + decoding_bytes(image, window)

    pixel, copies = 4 * len(detector.map_names), (tuple(options.maps) != detector.map_names) + 2 * options.compact
    if piece != chunk:  # it is put together from the chunks that it touches
        held += pixel * math.prod(cut(piece + 2 * chunk))
    return held + max(reading, int((_STORING_STACKS + copies) * pixel * math.prod(cut(piece))))


def decoding_bytes(image: Image, window: Sequence[int]) -> int:
    """Of the source's chunks, while a window of this shape is read."""
    level = image.layout.levels[image.level]
    touched = math.prod(-(-size // side) + 1 for size, side in zip(window[-2:], level.chunk, strict=True))
    touched *= -(-window[0] // (level.deep.planes if level.deep else 1)) + 1 if len(window) == 3 else 1
    return (
        0
        if level.cached
        else 2 * min(touched, _CONCURRENT_CHUNKS) * level.chunk_values * image.layout.dtype.itemsize
    )


@dataclass(frozen=True, eq=False)
class Unread:
    """A box of a job's image, along all axes, which may reach past its border. It slices and joins as an array."""

    job: Job
    box: Window
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.box)

    @property
    def ndim(self) -> int:
        return len(self.box)

    def __dask_tokenize__(self) -> str:
        return f"{id(self.job)} {self.box}"

    def __getitem__(self, index: Window) -> "Unread":
        spans = (range(span.start, span.stop)[cut] for span, cut in zip(self.box, index, strict=True))
        return Unread(self.job, tuple(slice(span.start, span.stop) for span in spans))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.concatenate:
            return NotImplemented
        corners = zip(arguments[0][0].box, arguments[0][-1].box, strict=True)
        return Unread(self.job, tuple(slice(first.start, last.stop) for first, last in corners))


class Unmeasured(np.ndarray):
    """The blank maps of a chunk that needed no work, as a view that takes no memory."""


def measure(unread: Unread) -> np.ndarray:
    """The stacked maps of a chunk, from its box with the halo."""
    job, detector, options = unread.job, unread.job.detector, unread.job.store.manifest.options
    plane, window = corner_of(unread.box[: -detector.dimensions]), unread.box[-detector.dimensions :]
    inner = widened(window, [-halo for halo in detector.halos])
    shape = (len(detector.map_names), *[1] * len(plane), *shape_of(inner))
    wanted = job.mask.inside(plane, inner) if job.mask else None
    if wanted is None or wanted.any():
        padded = partial(read_padded, extent=job.tiling.extent, window=window, boundary=options.boundary)
        pixels = padded(partial(job.read, IMAGE, plane))
        if not method_of(detector).is_blank(pixels, detector):
            images = other_channels(job.image, detector)
            others = {name: padded(partial(image.read, plane)) for name, image in images.items()}
            return measure_tile(pixels, detector, options.engine, wanted, others).reshape(shape)
    return np.broadcast_to(blanked(np.empty((shape[0], *[1] * unread.ndim), np.float32)), shape).view(Unmeasured)


def _graph(job: Job, chunks: Tiling, positions: Window) -> tuple[dict[Any, Any], list[Any]]:
    """Of `map_overlap` over a box of the grid of chunks; with the nested keys of their maps."""
    halos, leading = job.detector.halos, len(chunks.planes)
    sizes = [along[span] for along, span in zip(chunks.chunks, positions, strict=True)]
    corner = np.multiply(corner_of(positions), (*[1] * leading, *chunks.sides)).tolist()
    box = widened(shifted(whole(map(sum, sizes)), corner), (*[0] * leading, *halos))
    padded = da.from_array(
        Unread(job, box),
        (*sizes[:leading], *padded_chunks(sizes[leading:], halos)),
        asarray=False,
        meta=np.empty((0,) * len(box), Unread.dtype),
    )
    maps = map_with_halo(measure, [padded], sizes[leading:], halos, [len(job.detector.map_names)])
    return dict(maps.__dask_graph__()), maps.__dask_keys__()[0]


def _measured(job: Job, chunks: Tiling, index: int) -> np.ndarray:
    """One chunk's maps, from the graph of the chunks around it."""
    sides: list[int] = []
    for count in reversed(chunks.grid):
        sides.insert(0, min(count, _GRAPH_CHUNKS // math.prod(sides)))
    which, position = np.divmod(chunks.position_of(index), sides)
    positions = overlap(box_at(which.tolist(), sides), whole(chunks.grid))
    graph, key = job.cached((chunks, *which), partial(_graph, job, chunks, positions))
    for at in position:
        key = key[at]
    stack = dask.local.get_sync(dask.optimization.cull(graph, [key])[0], key, callbacks=[])
    return stack[:, *[0] * len(chunks.planes)]


def measure_and_store(for_objects: bool, side: int, chunks: Tiling, job: Job, index: int) -> str:
    """Measure and write a tile, in pieces of a side. Returns whether it needed any work."""
    store, outcome = job.store, SKIPPED
    for piece in store.maps.tiling(0)[index].pieces(side):
        stacks = [(chunks[at].window, _measured(job, chunks, at)) for at in chunks.near(piece)]
        if all(isinstance(stack, Unmeasured) for _, stack in stacks):
            stack = np.zeros((1, *piece.shape), np.float32)  # the other maps are NaN where nothing is written
        else:
            stack = stacks[0][1] if stacks[0][0] == piece.window else assembled(piece.window, stacks)
            outcome = COMPUTED
            if (names := store.manifest.measured_maps) != job.detector.map_names:
                stack = stack[[job.detector.map_names.index(name) for name in names]]
        job.check_current()
        if for_objects and not store.manifest.stores_exact_maps:
            store.exact.write(0, piece, stack)
        if store.map_names:
            if len(stack) > len(store.map_names):  # a volume's objects need them all
                stack = stack[[store.manifest.measured_maps.index(name) for name in store.map_names]]
            write_tile(
                store.maps,
                piece,
                _compact(stack, store.map_names, job) if store.manifest.options.compact else stack,
            )
    return outcome


def _compact(stack: np.ndarray, names: tuple[str, ...], job: Job) -> np.ndarray:
    compact = rounded(stack, names)
    if job.settings.learned and job.settings.outlines:  # its last bits part touching blobs
        compact[0] = stack[0]
    return compact


def rounded(stack: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """The measure stays positive wherever it was, and the other maps stay NaN."""
    return np.stack([_ROUNDERS[name](values) for name, values in zip(names, stack, strict=False)])


def _measure(values: np.ndarray) -> np.ndarray:
    return np.ceil(values / _MEASURE_STEP) * _MEASURE_STEP


def _angle(values: np.ndarray) -> np.ndarray:
    return np.rint(values / _ANGLE_STEP) * _ANGLE_STEP  # π/2 is 402.1 steps, so the range holds


def _relative(values: np.ndarray) -> np.ndarray:
    bits = values.view(np.uint32) + np.uint32(1 << _DROPPED_BITS - 1)
    short = (bits >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)
    return np.where(np.isfinite(short) & (np.abs(values) >= np.finfo(np.float32).tiny), short, values)


_ROUNDERS = {
    "measure": _measure,
    "orientation": _angle,
    "elevation": _angle,
    "width": _relative,
    "height": _relative,
}

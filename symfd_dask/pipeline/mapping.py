"""The first stage of a run: `detect`'s graph over the whole image, and a store for each tile.

As Dask builds it, `map_overlap` costs about 14 tasks a tile, and holds rows of chunks for their
neighbours' sake. So each batch of tiles is culled from it and optimised: a chunk's overlap becomes one
read of its window with the halo, which is fused with its measure and its store.
"""

from collections.abc import Hashable
from functools import partial

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef

from symfd_dask.measures.maps import was_measured
from symfd_dask.measures.tile import chunk_side
from symfd_dask.pipeline.detect import measure_overlapped, padded_chunks
from symfd_dask.pipeline.padding import read_padded
from symfd_dask.pipeline.schedulers import Work, task_name
from symfd_dask.pipeline.stages import Job
from symfd_dask.results.pyramid import write_tile
from symfd_dask.results.rounding import rounded
from symfd_dask.results.store import MAPS_STAGE
from symfd_dask.sources.windows import lazy_windows
from symfd_dask.tiling import Plane, Tile, Tiling, Window, overlap, shape_of, within

COMPUTED, SKIPPED = "computed", "skipped"


class MapsGraph:
    """`piece` is less than the tile if the run was resumed with too little memory for whole tiles."""

    def __init__(self, job: Job, shared: TaskRef, piece: int, stage: str) -> None:
        self._job, self._shared, self._piece, self._stage = job, shared, piece, stage
        engine, halo = job.store.manifest.options.engine, job.detector.halo
        self._tiles = job.store.maps.tiling(0)
        self._chunks = Tiling.regular(self._tiles.shape, chunk_side(job.detector, engine, piece))
        self._name, self._detector = task_name("measure_tile"), task_name("detector")

        assert job.image
        planes, sizes = self._chunks.chunks[:-2], self._chunks.chunks[-2:]
        padded = lazy_windows(
            partial(_read_padded, job), (*planes, *padded_chunks(sizes, halo)), job.image.dtype, task_name("read")
        )
        wanted = lazy_windows(partial(_inside, job), self._chunks.chunks, np.dtype(bool), task_name("mask"))
        resolved = Delayed(self._detector, {self._detector: DataNode(self._detector, job.detector)})
        self.maps: da.Array = measure_overlapped(padded, sizes, job.detector, engine, resolved, wanted)
        self._layer = self.maps.dask.layers[self.maps.name]
        self._overlapped = next(name for name, axes in self._layer.indices if axes)  # its first array

    def work_for(self, indices: list[int]) -> list[Work]:
        tiles = [self._tiles[index] for index in indices]
        keys = {
            self._key(chunk) for tile in tiles for chunk in [self._chunks[at] for at in self._chunks.near(tile)]
        }
        measures, _ = self._layer.cull(keys, keys)
        measures = dict(measures)
        return [Work(f"{tile}, in stage 'maps'", self._tasks(tile, measures)) for tile in tiles]

    def _key(self, chunk: Tile) -> Hashable:
        return (self.maps.name, 0, *chunk.plane, *(part.start // self._chunks.sides[0] for part in chunk.window))

    def _tasks(self, tile: Tile, measures: dict[Hashable, Task]) -> list[Task]:
        """One for each piece. Each waits for the one before, as they may share a shard."""
        tasks: list[Task] = []
        for number, piece in enumerate(tile.pieces(self._piece)):
            chunks, key = [self._chunks[at] for at in self._chunks.near(piece)], (self._name, tile.index, number)
            inner = [task for chunk in chunks for task in self._measured(chunk, piece, measures[self._key(chunk)])]
            stacks, before = (
                List(*(TaskRef(self._key(chunk)) for chunk in chunks)),
                tasks[-1].ref() if tasks else SKIPPED,
            )
            store = Task(("store", *key), _store, self._shared, self._stage, piece, chunks, stacks, before)
            detector = Task(self._detector, getattr, self._shared, "detector")
            tasks.append(Task.fuse(detector, *inner, store, key=key))
        return tasks

    def _measured(self, chunk: Tile, piece: Tile, measure: Task) -> list[Task]:
        """A chunk's task, with its two inputs made on the spot."""
        blocks = measure.dependencies - {self._detector}
        overlapped, wanted = sorted(blocks, key=lambda key: key[0] != self._overlapped)
        return [
            Task(wanted, _wanted, self._shared, chunk, piece),
            Task(overlapped, _read_with_halo, self._shared, chunk, TaskRef(wanted)),
            measure,
        ]


def _read_padded(job: Job, plane: Plane, window: Window) -> np.ndarray:
    """A window of the image that is padded by the halo."""
    assert job.image
    window = tuple(slice(part.start - job.detector.halo, part.stop - job.detector.halo) for part in window)
    boundary = job.store.manifest.options.boundary
    return read_padded(partial(job.image.read, plane), job.image.shape[-2:], window, boundary)


def _inside(job: Job, plane: Plane, window: Window) -> np.ndarray:
    return job.mask.inside(plane, window) if job.mask else np.ones(shape_of(window), bool)


def _wanted(job: Job, chunk: Tile, piece: Tile) -> np.ndarray | None:
    """The pixels of a chunk that lie in the mask and are to be stored; None for all."""
    own = overlap(chunk.window, piece.window)
    if own == chunk.window and not job.mask:
        return None
    wanted = np.zeros(chunk.shape, bool)
    wanted[within(own, chunk.window)] = _inside(job, chunk.plane, own)
    return wanted


def _read_with_halo(job: Job, chunk: Tile, wanted: np.ndarray | None) -> np.ndarray:
    margin, planes = 2 * job.detector.halo, (1,) * len(chunk.plane)
    if wanted is not None and not wanted.any():  # these pixels would not be looked at
        return np.broadcast_to(0, (*planes, *(size + margin for size in chunk.shape)))
    block = _read_padded(job, chunk.plane, tuple(slice(part.start, part.stop + margin) for part in chunk.window))
    return block.reshape(*planes, *block.shape)


def _store(job: Job, stage: str, piece: Tile, chunks: list[Tile], stacks: list[np.ndarray], before: str) -> str:
    """Write a piece, and after a tile's last one its mark. Returns the tile's outcome so far."""
    store, maps = job.store, job.store.maps
    measured = any(map(was_measured, stacks))
    if measured:
        stack = _assembled(piece.window, chunks, stacks)
        if (names := store.manifest.measured_maps) != job.detector.map_names:
            stack = stack[[job.detector.map_names.index(name) for name in names]]
    else:  # chunks that are never written read as NaN, which is right for the other maps
        stack = np.zeros((1, *piece.shape), np.float32)
    tile = maps.tiling(0)[piece.index]
    last = all(a.stop == b.stop for a, b in zip(piece.window, tile.window, strict=True))

    job.check_current()
    if stage == MAPS_STAGE and not store.manifest.stores_exact_maps:
        store.exact.write(0, piece, stack)
    if store.map_names:
        stack = rounded(stack, store.map_names) if store.manifest.options.compact else stack
        write_tile(maps, piece, stack)
    if last:
        job.mark(stage, tile.index)
    return COMPUTED if measured else before


def _assembled(window: Window, chunks: list[Tile], stacks: list[np.ndarray]) -> np.ndarray:
    flat = [stack.reshape(len(stack), *stack.shape[-2:]) for stack in stacks]
    if chunks[0].window == window:
        return flat[0]
    whole = np.empty((len(flat[0]), *(part.stop - part.start for part in window)), np.float32)
    for chunk, stack in zip(chunks, flat, strict=True):
        own = overlap(chunk.window, window)
        whole[:, *within(own, window)] = stack[:, *within(own, chunk.window)]
    return whole

"""The workspace of a run: its result's store, where steps also keep their files and leave their checkpoints."""

import json
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symfd_dask.errors import RunError
from symfd_dask.measures import scratch
from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace, numbers_among
from symfd_dask.objects.tables import Columns
from symfd_dask.pipeline.executors import resources
from symfd_dask.pipeline.executors.schedulers import attempt
from symfd_dask.results.manifest import read_manifest
from symfd_dask.results.multiscale import write_tile
from symfd_dask.results.store import PROGRESS, Store
from symfd_dask.sources.image import Image
from symfd_dask.sources.masks.opening import Mask
from symfd_dask.storage.checksums import read_sealed, write_sealed
from symfd_dask.storage.retries import Value
from symfd_dask.tiling import Plane, Tile, Window, shape_of

_CACHED, _ALIGNMENT = 3, 16
_caching = threading.Lock()


@dataclass(frozen=True, eq=False)
class Job(Workspace):
    """All that a task needs. It holds no pixels, unless the source is an array in memory."""

    store: Store
    detector: Detector
    extractor: Extractor
    image: Image | None
    mask: Mask | None
    room: int = 0  # bytes for the objects' tasks of one process
    of_objects: bool = False  # or else of the maps, whose checkpoints outlive a change of the objects' settings
    is_shared: bool = False  # whether other parts make the same calls meanwhile
    # A small image's run is a single task. It leaves no checkpoints for its objects, and holds their files here.
    held: dict[str, Columns] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_recent"}

    @cached_property
    def _recent(self) -> dict[Hashable, Any]:
        return {}

    def cached(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """What several tasks of a process need. Only the last few values are kept."""
        with _caching:
            if key not in self._recent:
                self._recent[key] = make()
                for old in list(self._recent)[:-_CACHED]:
                    del self._recent[old]
            return self._recent[key]

    @property
    def folder(self) -> str:
        """Of its checkpoints and files."""
        manifest = self.store.manifest
        return f"{PROGRESS}/{manifest.objects.id if self.of_objects and manifest.objects else manifest.run_id}"

    def unfinished(self, step: Step) -> Sequence[int]:
        finished = self.store.numbers_in(f"{self.folder}/{step.name}")
        return [index for index in range(step.count) if index not in finished]

    def ordered(self, step: Step, indices: list[int]) -> list[int]:
        """Planes that share the source's chunks go together, tile by tile, so that those are decoded once."""
        deep, tiling = self.image and self.image.deep_axis, step.tiling
        if not (self.image and deep and tiling and tiling.dimensions == 2):
            return indices
        position = list(np.unravel_index(indices, tiling.grid))
        planes = position[deep.axis] + self.image.placement.first_plane(self.image.plane_axes[deep.axis])
        position[deep.axis] = planes // deep.planes
        return np.take(indices, np.lexsort([planes, *position[::-1]])).tolist()

    def perform(self, step: Step, index: int) -> str | None:
        return attempt(step.describe(index), self._perform, step, index)

    def _perform(self, step: Step, index: int) -> str | None:
        checkpoint = f"{self.folder}/{step.name}/{index}"
        if self.is_shared and self.store.folder.exists(checkpoint):
            return None
        self.check_current()
        if self.of_objects:
            scratch.release()  # the engine's
            if not step.tiling and self.held is None:  # bands are few, so most threads may stand idle
                resources.return_freed_memory()
        outcome = step.function(self, index)
        if self.held is None:
            self.store.folder.write(checkpoint)
        return outcome

    def check_current(self) -> None:
        """Stop a task that has outlived its run, on a cluster or where there are no locks."""
        stored, ours = read_manifest(self.store.location), self.store.manifest
        if stored is None:
            raise RunError(
                "The result is gone, or this worker cannot see it. Workers must share the output's storage."
            )
        stored_id, our_id = (manifest.objects and manifest.objects.id for manifest in (stored, ours))
        if stored.run_id != ours.run_id or (self.of_objects and stored_id != our_id):
            raise RunError("Another run, with other parameters, has taken over the output.")

    def read(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        if name not in (IMAGE, EXCLUDED):
            return self.store.exact.read(0, plane, window, self.settings.map_names.index(name))
        assert self.image
        if name == IMAGE:
            return self.image.read(plane, window)
        excluded = ~self.mask.inside(plane, window) if self.mask else np.zeros(shape_of(window), bool)
        if self.image.may_miss_pixels and not excluded.all():
            excluded |= ~np.isfinite(self.image.read(plane, window))
        return excluded

    def has(self, name: str) -> bool:
        return bool(self.image if name == IMAGE else self.store.excluded)

    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        assert self.image
        return self.image.read_channels(plane, window)

    def reserving(self, size: int) -> AbstractContextManager[object]:
        return resources.reserving(size, self.room)

    def save(self, name: str, columns: Columns) -> None:
        if self.held is None:
            write_sealed(self.store.folder, f"{self.folder}/files/{name}", _to_bytes(columns))
        else:
            self.held[name] = columns

    def load(self, name: str) -> Columns:
        if self.held and name in self.held:
            return dict(self.held[name])
        return _from_bytes(read_sealed(self.store.folder, f"{self.folder}/files/{name}"))

    def numbers(self, folder: str) -> list[int]:
        return sorted(
            self.store.numbers_in(f"{self.folder}/files/{folder}") | numbers_among(self.held or (), folder)
        )

    def write_table(self, table: str, columns: Columns, first_row: int) -> None:
        self.store.table(table).write(first_row, columns, self.store.revising)

    def write_labels(self, name: str, tile: Tile, pixels: np.ndarray) -> None:
        write_tile(self.store.labels[name], tile, pixels[None])


def _to_bytes(columns: Columns) -> bytearray:
    """A line of JSON that describes the arrays, and their bytes, which are aligned."""
    described = [(name, values.dtype.str, values.shape) for name, values in columns.items()]
    content = bytearray(f"{json.dumps(described)}\n".encode())
    for values in columns.values():
        content += bytes(-len(content) % _ALIGNMENT)
        content += values.ravel().data
    return content


def _from_bytes(content: bytearray) -> Columns:
    columns, end = {}, content.index(b"\n") + 1
    for name, dtype, shape in json.loads(content[:end]):
        start = end + -end % _ALIGNMENT
        columns[name] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)
        end = start + columns[name].nbytes
    return columns

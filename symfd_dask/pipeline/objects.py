"""Objects from maps that are in memory, at once; or from lazy maps, as a graph of the same steps."""

import operator
import uuid
import warnings
from collections import ChainMap
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.core import flatten
from dask.delayed import Delayed
from dask.task_spec import List, Task, TaskRef
from dask.utils import funcname

from symfd_dask.arrays import array_of_tasks, check_pixels, without_mask
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors.strongest import Detector
from symfd_dask.measures.maps import Maps
from symfd_dask.objects.extract import Objects, extractor_for
from symfd_dask.objects.settings import Settings, least_contrast
from symfd_dask.objects.steps import EXCLUDED, IMAGE, Extractor, Step, Workspace, numbers_among
from symfd_dask.objects.tables import Columns, to_frame
from symfd_dask.pipeline.executors.executor import Executor
from symfd_dask.pipeline.executors.schedulers import Scheduler
from symfd_dask.tiling import Plane, Tile, Window, assembled

Found = tuple[dict[str, Any], dict[str, Any]]  # labels and tables
_Files = dict[str, Any]  # by name. A table's partition is TABLE/FIRST ROW, and a tile's labels are LABELS/INDEX


def extract(
    maps: Maps, *, threshold: float | None = None, min_length: float | str | None = None, image: Any = None
) -> Objects:
    """Threshold the measure, and turn it into traced curves and fibres, or into blobs.

    Parameters
    ----------
    maps : Maps
        From `detect` or `open_result`.
    threshold : float, optional
        Pixels with a larger measure count. The default is the detector's.
    min_length : float or str, optional
        Connected sets of curves with fewer pixels are dropped. The default is the detector's.
    image : array or Image, optional
        For outlines and the clean graph, if the maps are those of a result whose source has moved or was an array.

    Returns
    -------
    Objects
        Lazy if the maps are. Masks, tables and ids do not depend on the maps' chunks. Any piece of a lazy table
        may need much of the image.

    Examples
    --------
    >>> import numpy as np, symfd_dask as sfd
    >>> image = np.zeros((64, 64))
    >>> image[30:35] = 100
    >>> len(sfd.extract(sfd.detect(image, sfd.Ridges(polarity="bright"))).curves)
    1
    """
    if image is not None and isinstance(maps, Maps):
        given = image.intensities() if hasattr(image, "intensities") else {"intensity": image}
        maps = replace(maps, intensities=given)
    settings = Settings.for_maps(maps, threshold, min_length)
    arrays, shape = maps.as_dict(), maps.measure.shape
    check_pixels(shape, maps.measure.dtype)
    if any(array.shape != shape for array in arrays.values()):
        raise InputError("All maps must have the same shape.")
    extractor = extractor_for(settings, shape)
    images = dict(zip(extractor.images, (maps.intensities or {}).values(), strict=False))
    if settings.outlines and IMAGE not in images:
        raise InputError(f"Outlines need the image, of shape {shape}. Give it as image=.")
    if IMAGE in images and getattr(images[IMAGE], "shape", None) != shape:
        raise InputError(f"The image must be an array of the maps' shape, {shape}.")
    if extractor.images and not images:
        warnings.warn(
            "The image is not at hand, so gaps stay open, unlike in a run. Give it as image=.",
            stacklevel=2,
        )
    if maps.excluded is not None:
        images[EXCLUDED] = maps.excluded
    if all(isinstance(array, np.ndarray) for array in arrays.values()):
        return Objects.of(*extract_now(extractor, arrays | dask.compute(images)[0]))
    return Objects.of(*_extract_lazily(extractor, arrays | images, maps.pending_detector))


class InMemory(Workspace):
    """`names` are those that it can read. It can load from `earlier` files too."""

    def __init__(
        self,
        extractor: Extractor,
        read: Callable[[str, Plane, Window], np.ndarray],
        names: Container[str],
        *earlier: _Files,
    ) -> None:
        self.extractor, self._read, self._names, self.files = extractor, read, names, _Files()
        self._all = ChainMap(self.files, *earlier)

    def read(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        return self._read(name, plane, window)

    def has(self, name: str) -> bool:
        return name in self._names

    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        return (self.read(name, plane, window) for name in self.extractor.images[1:])

    def save(self, name: str, columns: Columns) -> None:
        self.files[name] = columns

    def load(self, name: str) -> Columns:
        return dict(self._all[name])

    def numbers(self, folder: str) -> list[int]:
        return sorted(numbers_among(self._all, folder))

    def write_table(self, table: str, columns: Columns, first_row: int) -> None:
        self.files[f"{table}/{first_row}"] = columns

    def write_labels(self, name: str, tile: Tile, pixels: np.ndarray) -> None:
        self.files[f"{name}/{tile.index}"] = pixels.astype(_dtype(name), copy=False)[(None,) * len(tile.plane)]


def _dtype(labels: str) -> type:
    return np.uint32 if labels == "outlines" else bool


def _frame(table: str, empty: Columns, files: _Files) -> pd.DataFrame:
    frames = [to_frame(files[f"{table}/{row}"], row) for row in sorted(numbers_among(files, table))]
    return pd.concat(frames or [to_frame(empty)])


def extract_now(extractor: Extractor, arrays: dict[str, Any], origin: tuple[int, ...] = (0, 0)) -> Found:
    """`arrays` are the maps, and any of the extractor's `images` and of what is `EXCLUDED`."""
    workspace = InMemory(
        extractor, lambda name, plane, window: without_mask(arrays[name][*plane, *window]), arrays
    )
    workspace.origin = origin
    Executor(Scheduler()).run(workspace, extractor.steps())
    labels: dict[str, Any] = {name: np.empty(extractor.tiling.shape, _dtype(name)) for name in extractor.labels}
    for name, array in labels.items():
        for tile in extractor.tiling:
            array[tile.place] = workspace.files.pop(f"{name}/{tile.index}")
    tables = extractor.empty_tables().items()
    return labels, {table: _frame(table, empty, workspace.files).reset_index(drop=True) for table, empty in tables}


def _extract_lazily(extractor: Extractor, arrays: dict[str, Any], detector: Delayed | None) -> Found:
    """Each call of a step is a task, which returns its files. `detector` is given if its contrast is pending.

    A step waits for all of the one before, but the bulk of a tile's files goes only to the tiles nearby.
    """
    import dask.dataframe as dd

    tiling, token = extractor.tiling, uuid.uuid4().hex
    graph: dict[Any, Any] = dict(detector.dask) if detector is not None else {}
    pending, blocks = None if detector is None else TaskRef(detector.key), {}
    for name, array in arrays.items():
        array = da.asarray(array).rechunk(tiling.chunks)
        graph |= array.__dask_graph__()
        blocks[name] = list(map(TaskRef, flatten(array.__dask_keys__())))

    def add(name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = (f"{name.replace('_', '-')}-{token}", len(graph))
        graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    common, by_tile, written = add("files", dict), list[list[TaskRef]](), dict[str, list[TaskRef]]()
    for step in extractor.steps():
        tasks = []
        for index in range(step.count):
            margins = {
                name: np.add(margin, name == EXCLUDED).tolist()
                for name, margin in step.reads.items()
                if name in arrays
            }
            read = [(name, at) for name, margin in margins.items() for at in tiling.near(tiling[index], margin)]
            near = tiling.near(tiling[index], step.margin) if step.tiling else []
            earlier = [files[at] for files in by_tile for at in near] + ([] if step.local else [common])
            call = partial(_perform, extractor, step, index, read)
            tasks.append(
                add(
                    funcname(step.function),
                    call,
                    List(*(blocks[name][at] for name, at in read)),
                    pending,
                    *earlier,
                )
            )
        if step.writes:
            written |= dict.fromkeys(step.writes, tasks)
            continue
        if step.bulky:
            by_tile.append(tasks)
            tasks = [add("files", partial(_without, step.bulky), task) for task in tasks]
        common = add("files", _merged, common, *tasks)

    labels, frames = {}, {}
    for name in extractor.labels:
        picks = [
            add(name, operator.getitem, task, f"{name}/{index}").key for index, task in enumerate(written[name])
        ]
        labels[name] = array_of_tasks(graph, f"{name}-{token}", picks, tiling.chunks, _dtype(name))
    for table, empty in extractor.empty_tables().items():
        partitions = [
            add(table, partial(_frame, table, empty), task) for task in [common, *written.get(table, [])]
        ]
        with dask.config.set({"dataframe.convert-string": False}):
            frames[table] = dd.from_delayed(
                [Delayed(task.key, graph) for task in partitions], to_frame(empty), verify_meta=False
            )
    return labels, frames


def _perform(
    extractor: Extractor,
    step: Step,
    index: int,
    places: list[tuple[str, int]],
    blocks: list[np.ndarray],
    detector: Detector | None,
    *earlier: _Files,
) -> _Files:
    """`places` has the array and the tile of each block."""
    tiling = extractor.tiling
    if detector:
        extractor = extractor_for(
            replace(extractor.settings, min_contrast=least_contrast(detector)), tiling.shape, tiling.sides[0]
        )

    def read(name: str, plane: Plane, window: Window) -> np.ndarray:
        tiles = [(tiling[at], block) for (array, at), block in zip(places, blocks, strict=True) if array == name]
        return assembled(window, ((tile.window, without_mask(block).reshape(tile.shape)) for tile, block in tiles))

    workspace = InMemory(extractor, read, {name for name, _ in places}, *earlier)
    workspace.perform(step, index)
    return workspace.files


def _without(endings: tuple[str, ...], files: _Files) -> _Files:
    return {name: content for name, content in files.items() if not name.endswith(endings)}


def _merged(*several: _Files) -> _Files:
    return {name: content for files in several for name, content in files.items()}

"""The steps of extraction without a store: at once, or as a Dask graph whose tasks hand on what they save."""

from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from symfd_dask.arrays import refuse_array_expressions, without_mask
from symfd_dask.measures.detectors import Detector
from symfd_dask.objects.curves import Columns
from symfd_dask.objects.hysteresis import find_seeds
from symfd_dask.objects.outlines.steps import image_margin, outline_tile, store_outlines
from symfd_dask.objects.scanning import greatest_margin
from symfd_dask.objects.settings import Settings, least_contrast
from symfd_dask.objects.steps import all_steps, empty_columns, paint_labels, trace_tile
from symfd_dask.objects.tables import TABLES, to_frame
from symfd_dask.objects.workspace import Step, Workspace
from symfd_dask.tiling import Plane, Tile, Tiling, Window, overlap, within

_Saved = dict[Any, Any]  # files by name; and what is written, by (table, first row) or (labels, tile)
_Found = tuple[dict[str, Any], dict[str, Any]]  # labels and tables


class _Held(Workspace):
    def __init__(self, tiling: Tiling, settings: Settings, arrays: dict[str, Any], *earlier: _Saved) -> None:
        super().__init__(tiling, settings)
        self._arrays, self.saved = arrays, ChainMap[Any, Any]({}, *earlier)

    def _read(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        return self._arrays[name][*plane, *window]

    def read_map(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        return self._read(name, plane, window)

    def read_image(self, plane: Plane, window: Window) -> np.ndarray:
        return self._read("image 0", plane, window)

    def read_channels(self, plane: Plane, window: Window) -> Iterator[np.ndarray]:
        return (self._read(f"image {1 + index}", plane, window) for index in range(len(self.settings.channels)))

    def save(self, name: str, columns: Columns) -> None:
        self.saved[name] = columns

    def load(self, name: str) -> Columns:
        return dict(self.saved[name])

    def names(self, folder: str) -> list[str]:
        start = f"{folder}/"
        return [
            name.removeprefix(start) for name in self.saved if isinstance(name, str) and name.startswith(start)
        ]

    def write_table(self, table: str, columns: Columns, first_row: int) -> None:
        self.saved[table, first_row] = columns

    def write_labels(self, name: str, tile: Tile, pixels: np.ndarray) -> None:
        self.saved[name, tile.index] = pixels if name == "outlines" else pixels > 0


class _Blocks(_Held):
    """Each of its arrays is only some tiles' blocks, by their indices."""

    def _read(self, name: str, plane: Plane, window: Window) -> np.ndarray:
        blocks = {index: without_mask(block) for index, block in self._arrays[name].items()}
        pixels = np.empty([part.stop - part.start for part in window], np.result_type(*blocks.values()))
        for index, block in blocks.items():
            tile = self.tiling[index]
            shared = overlap(tile.window, window)
            if all(part.start < part.stop for part in shared):
                pixels[within(shared, window)] = block.reshape(tile.shape)[within(shared, tile.window)]
        return pixels


def _named(maps: dict[str, Any], images: list[Any]) -> dict[str, Any]:
    return maps | {f"image {index}": image for index, image in enumerate(images)}


def _dtype(labels: str) -> np.dtype:
    return np.dtype(np.uint32 if labels == "outlines" else bool)


def _frame(table: str, saved: _Saved, empty: Columns) -> pd.DataFrame:
    rows = sorted(key[1] for key in saved if key[0] == table and isinstance(key, tuple))
    return pd.concat([to_frame(saved[table, row], row) for row in rows] or [to_frame(empty)])


def extract_now(
    maps: dict[str, Any],
    images: list[np.ndarray],
    tiling: Tiling,
    settings: Settings,
    origin: tuple[int, ...] = (0, 0),
) -> _Found:
    workspace = _Held(tiling, settings, _named(maps, images))
    workspace.origin = origin
    for step in all_steps(tiling, settings):
        for index in range(step.tasks):
            step.function(workspace, index, *step.options)
    saved, labels = (
        workspace.saved.maps[0],
        {name: np.empty(tiling.shape, _dtype(name)) for name in settings.labels},
    )
    for name, array in labels.items():
        for tile in tiling:
            array[tile.place] = saved.pop((name, tile.index))
    return labels, {table: _frame(table, dict(saved), {}).reset_index(drop=True) for table in TABLES}


def extract_lazily(
    maps: dict[str, Any], images: list[Any], tiling: Tiling, settings: Settings, detector: Any
) -> _Found:
    """`detector` is a delayed one, if its contrast is yet to be estimated."""
    import dask.dataframe as dd

    refuse_array_expressions()
    chunks = (*[1] * (len(tiling.shape) - 2), tiling.sides[0], tiling.sides[0])
    arrays = _named(maps, images)
    blocks = {name: da.asarray(array).rechunk(chunks).to_delayed(False).ravel() for name, array in arrays.items()}

    def near(index: int, margin: int) -> list[int]:
        return tiling.near(tiling[index], margin)

    def margins(step: Step) -> dict[str, int]:
        """Of the arrays that a step reads."""
        if step.function is trace_tile:
            return dict.fromkeys(maps, 0) | {"measure": greatest_margin(settings)}
        if step.function is find_seeds:
            return {"measure": 1}
        count = {outline_tile: 1, store_outlines: len(images)}.get(step.function, 0)
        return {f"image {index}": image_margin(settings) for index in range(count)}

    def task(step: Step, index: int, *earlier: Any) -> Any:
        own = {
            name: {at: blocks[name][at] for at in near(index, margin)} for name, margin in margins(step).items()
        }
        run = dask.delayed(_Task(step, tiling, settings).run, name=step.function.__name__.replace("_", "-"))
        return run(index, own, detector if step.function is outline_tile else None, *earlier)

    # Each step waits for all of the one before. The bulk of a tile's tracing goes only to the tiles nearby.
    steps, saved = all_steps(tiling, settings), dask.delayed(_merged)()
    while (step := steps.pop(0)).function is not trace_tile:
        saved = dask.delayed(_merged)(saved, *(task(step, index, saved) for index in range(step.tasks)))
    traced, (*between, storing) = [task(step, index, saved) for index in range(len(tiling))], steps
    saved = dask.delayed(_merged)(*map(dask.delayed(_without_bulk), traced))

    def nearby(index: int) -> list[Any]:
        return [
            traced[at] for at in near(index, image_margin(settings) if settings.outlines else settings.max_radius)
        ]

    for step in between:
        outputs = [
            task(step, index, saved, *(nearby(index) if step.by_tile else ())) for index in range(step.tasks)
        ]
        saved = dask.delayed(_merged)(saved, *outputs)
    painted = stored = [task(storing, index, saved, *nearby(index)) for index in range(len(tiling))]
    if settings.curves:
        painted = [task(Step("", paint_labels, 0), index, *nearby(index)) for index in range(len(tiling))]

    labels, frames = {name: _assembled(name, painted, tiling) for name in settings.labels}, {}
    for table, empty in empty_columns(settings).items():
        sources = [saved, *stored] if table == "points" else [saved]
        parts = [dask.delayed(partial(_frame, table, empty=empty))(source) for source in sources]
        with dask.config.set({"dataframe.convert-string": False}):
            frames[table] = dd.from_delayed(parts, meta=to_frame(empty), verify_meta=False)
    return labels, frames


class _Task:
    def __init__(self, step: Step, tiling: Tiling, settings: Settings) -> None:
        self._step, self._tiling, self._settings = step, tiling, settings

    def run(self, index: int, blocks: dict[str, Any], detector: Detector | None, *earlier: _Saved) -> _Saved:
        settings = replace(self._settings, min_contrast=least_contrast(detector)) if detector else self._settings
        workspace = _Blocks(self._tiling, settings, blocks, *earlier)
        self._step.function(workspace, index, *self._step.options)
        return dict(workspace.saved.maps[0])


def _without_bulk(saved: _Saved) -> _Saved:
    return {name: columns for name, columns in saved.items() if not name.endswith((".points", ".marks"))}


def _merged(*parts: _Saved) -> _Saved:
    return {name: columns for part in parts for name, columns in part.items()}


def _assembled(name: str, painted: list[Any], tiling: Tiling) -> da.Array:
    grid = np.empty(len(tiling), object)
    for tile, saved in zip(tiling, painted, strict=True):
        block = da.from_delayed(saved[name, tile.index], tile.shape, _dtype(name))
        grid[tile.index] = block[(None,) * len(tile.plane)]
    return da.block(grid.reshape(*tiling.shape[:-2], tiling.down, tiling.across).tolist())

"""Objects from maps that are in memory, or lazy."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from symfd_dask.arrays import check_pixels
from symfd_dask.errors import InputError
from symfd_dask.measures.maps import Maps
from symfd_dask.objects import settings as object_settings
from symfd_dask.objects.painting import Discs, paint
from symfd_dask.objects.seams import Fragments, Unfinished, batches_of_row, join
from symfd_dask.objects.settings import Settings
from symfd_dask.objects.stages import Part, Scan, finish_batch, greatest_margin, scan_tile
from symfd_dask.objects.tables import Tables, concatenated, empty_tables, to_frame
from symfd_dask.tiling import Tiling, Window, within

_Open = tuple[Fragments, dict[int, Unfinished]]  # and the pixels that they stand for, by tile


@dataclass(frozen=True, eq=False)
class Objects:
    """Curves or blobs, as NumPy arrays and pandas tables or as their lazy Dask counterparts.

    Attributes
    ----------
    mask : bool array
        Thinned curves, or blob centres.
    filled : bool array or None
        Ridges and blobs painted at their measured width. Edges have none.
    points : DataFrame
        A row for each curve pixel, in order along its curve, or for each blob.
    curves : DataFrame
        A row for each curve between two ends or junctions. It is empty for blobs.
    """

    mask: Any
    filled: Any
    points: Any
    curves: Any

    def compute(self, **options: Any) -> "Objects":
        """These objects in memory, computed in one pass; `options` go to `dask.compute`."""
        arrays = [item for item in (self.mask, self.filled) if item is not None]
        if not dask.is_dask_collection(self.points):
            return self
        # As delayed values, arrays and tables share their common tasks.
        grids = [array.to_delayed(optimize_graph=False).tolist() for array in arrays]
        tables = [table.to_delayed(optimize_graph=False) for table in (self.points, self.curves)]
        grids, tables = dask.compute(grids, tables, **options)
        mask, *filled = (np.block(grid) for grid in grids)
        return Objects(
            mask, filled[0] if filled else None, *(pd.concat(parts, ignore_index=True) for parts in tables)
        )


def extract(maps: Maps, *, threshold: float | None = None, min_length: float | str | None = None) -> Objects:
    """Threshold the measure, and turn it into traced curves or blob centres.

    Parameters
    ----------
    maps : Maps
        From `detect` or `open_result`.
    threshold : float, optional
        Pixels with a larger measure count. The default is the detector's.
    min_length : float or str, optional
        Connected sets of curves with fewer pixels are dropped. The default is the detector's.

    Returns
    -------
    Objects
        Lazy if the maps are. Masks, tables and ids do not depend on the maps' chunks.

    Examples
    --------
    >>> import numpy as np, symfd_dask as sfd
    >>> image = np.zeros((64, 64))
    >>> image[30:35] = 100
    >>> len(sfd.extract(sfd.detect(image, sfd.Ridges(polarity="bright"))).curves)
    1
    """
    settings = Settings.for_maps(maps, threshold, min_length)
    arrays = maps.as_dict()
    check_pixels(maps.measure.shape, maps.measure.dtype)
    if any(array.shape != maps.measure.shape for array in arrays.values()):
        raise InputError("All maps must have the same shape.")
    tiling = Tiling(tuple(maps.measure.shape), object_settings.TILE)
    if all(isinstance(array, np.ndarray) for array in arrays.values()):
        return _extract_now(arrays, tiling, settings)
    return _extract_lazily({name: da.asarray(array) for name, array in arrays.items()}, tiling, settings)


def _extract_now(arrays: dict[str, np.ndarray], tiling: Tiling, settings: Settings) -> Objects:
    blocks = {name: [array[tile.place] for tile in tiling] for name, array in arrays.items()}
    painted, *tables = _connect(blocks, tiling, settings, lambda function, *args: function(*args))
    masks = np.empty((2, *tiling.shape), bool)
    for tile, both in zip(tiling, painted, strict=True):
        masks[:, *tile.place] = both.reshape(2, *tile.shape)
    points, curves = (pd.concat(parts, ignore_index=True) for parts in tables)
    return Objects(masks[0], masks[1] if settings.painted else None, points, curves)


def _extract_lazily(arrays: dict[str, da.Array], tiling: Tiling, settings: Settings) -> Objects:
    import dask.dataframe as dd

    planes = len(tiling.shape) - 2
    arrays = {name: array.rechunk((*[1] * planes, tiling.side, tiling.side)) for name, array in arrays.items()}
    blocks = {name: list(array.to_delayed(optimize_graph=False).flat) for name, array in arrays.items()}
    painted, *tables = _connect(blocks, tiling, settings, _later)
    grid = np.empty(len(tiling), object)
    for tile, both in zip(tiling, painted, strict=True):
        grid[tile.index] = da.from_delayed(both, (2, *[1] * planes, *tile.shape), bool)
    masks = da.block(grid.reshape(*tiling.shape[:-2], tiling.down, tiling.across).tolist())
    with dask.config.set({"dataframe.convert-string": False}):
        points, curves = (
            dd.from_delayed(parts, meta=to_frame(empty), verify_meta=False)
            for parts, empty in zip(tables, empty_tables(settings), strict=True)
        )
    return Objects(masks[0], masks[1] if settings.painted else None, points, curves)


def _later(function: Callable[..., Any], *args: Any) -> Any:
    return dask.delayed(function)(*args)


def _connect(blocks: dict[str, list[Any]], tiling: Tiling, settings: Settings, call: Any) -> tuple[list[Any], ...]:
    """Chain the stages through `call`, which runs or delays a function.

    Rows are joined one after another, so that a part of a lazy table needs no row below it.
    Returns each tile's masks, and the parts of the points and curves tables.
    """
    context = _Context(tiling, settings)
    masks = [call(context.threshold, index, block) for index, block in enumerate(blocks["measure"])]
    discs, seam_discs, points, curves = [], [], [], []
    still_open, counts = None, (0, 0, 0)
    for first in range(0, len(tiling), tiling.across):
        scans = []
        for index in range(first, first + tiling.across):
            near = tiling.near(tiling[index], greatest_margin(settings))
            own = [block[index] for block in blocks.values()]
            scans.append(call(context.scan, index, [[masks[other] for other in row] for row in near], own))
        joined = call(context.join, first, [call(getitem, scan, slice(1, None)) for scan in scans], still_open)
        parts, seams = [call(getitem, scan, 0) for scan in scans], call(getitem, joined, 0)
        still_open = call(getitem, joined, 1)
        discs += [call(getattr, part, "discs") for part in parts]
        seam_discs.append(call(getattr, seams, "discs"))
        for part in (*parts, seams):
            tables = call(getattr, part, "tables")
            points.append(call(_frame, tables, 0, counts))
            curves.append(call(_frame, tables, 1, counts))
            counts = call(_counts_after, tables, counts)

    painted = []
    for tile in tiling:
        near = [discs[other] for row in tiling.near(tile, settings.max_radius) for other in row]
        if not settings.curves:  # a blob on a seam is complete in some row from its own on
            row = tile.index // tiling.across
            start = row - row % tiling.down + tiling.grown(tile, settings.max_radius)[0].start // tiling.side
            near += seam_discs[start : row - row % tiling.down + tiling.down]
        painted.append(call(context.paint, tile.index, near))
    return painted, points, curves


class _Context:
    """The stages, as functions of a tile's index and of blocks."""

    def __init__(self, tiling: Tiling, settings: Settings) -> None:
        self.tiling, self.settings = tiling, settings

    def threshold(self, index: int, measure: np.ndarray) -> np.ndarray:
        return measure.reshape(self.tiling[index].shape) > self.settings.threshold

    def scan(self, index: int, masks: list[list[np.ndarray]], blocks: list[np.ndarray]) -> Scan:
        tile, side = self.tiling[index], self.tiling.side
        rows, columns = self.tiling.grown(tile, greatest_margin(self.settings))
        held = slice(rows.start // side * side, None), slice(columns.start // side * side, None)
        mask, own = np.block(masks), dict(zip(self.settings.map_names, blocks, strict=True))

        def read_mask(window: Window) -> np.ndarray:
            return mask[within(window, held)]

        return scan_tile(self.tiling, tile, self.settings, read_mask, lambda name: own[name].reshape(tile.shape))

    def join(
        self, first: int, row: list[tuple[Unfinished, Fragments]], earlier: _Open | None
    ) -> tuple[Part, _Open]:
        fragments, held = earlier or (Fragments.none(), {})
        held = held | {index: unfinished for index, (unfinished, _) in enumerate(row, first)}
        closed, fragments = join([fragments, *(summary for _, summary in row)], self.tiling)
        batches = batches_of_row([closed], first // self.tiling.across)
        parts = [
            finish_batch(batch, held.__getitem__, self.settings, self.tiling[first].plane) for batch in batches
        ]
        seams = Part(concatenated([part.tables for part in parts]), Discs.joined([part.discs for part in parts]))
        return seams, (fragments, {index: held[index] for index in set(fragments.tiles.tolist())})

    def paint(self, index: int, near: list[Discs]) -> np.ndarray:
        tile = self.tiling[index]
        masks = np.stack(paint(tile, [(discs, None) for discs in near], self.settings.max_radius))
        return masks.view(bool).reshape(2, *[1] * len(tile.plane), *tile.shape)


def _frame(tables: Tables, which: int, counts: tuple[int, ...]) -> pd.DataFrame:
    return to_frame(tables[which], counts[0], counts[1 + which])


def _counts_after(tables: Tables, counts: tuple[int, ...]) -> tuple[int, ...]:
    """(objects, rows of points, rows of curves) so far."""
    return tuple(before + added for before, added in zip(counts, (tables.objects, *tables.rows), strict=True))
